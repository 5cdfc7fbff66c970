"""Regions and p-values from likelihood ratio tests: the method of Strieder and Drton (2023).

With equal error variances the likelihood depends on a fit only through its RSS. So the LRT, the
split LRT and a user's own test all reject a fit whose RSS is above a limit. A method states its
limit as a `RatioTest` (ratio_test.py, or user_limit.py for a user's own), and choice.py picks the
analysis that inverts the test.

Start with complete_graphs.py, which is the paper's case. Its algorithms are found as follows:

- Algorithm 2, the plausible orderings: jaxci/orderings/rss_lattice.py.
- Algorithm 1, the region: `regions` in complete_graphs.py. search/endpoints.py finds the interval
  that each ordering accepts, and an effect size outside all of them is rejected. Zero is tested
  separately under the orderings with the effect first, in `_build_region`.
- Algorithm 3, the test of one effect size: `profile` in complete_graphs.py. search/profiles.py
  finds the least RSS with the effect fixed, and the `RatioTest` turns it into a p-value.

The other files go beyond that paper:

- analysis.py holds what the analyses on a lattice share. For targets other than a total effect, it
  lists the candidate models (candidates.py) and their fits (graph_fits.py, reduced_form.py), and
  hands them to jaxci/inference/targets.
- one_graph.py is for knowledge that admits a single graph, which lacks some edges.
- restricted_graphs.py is for all other knowledge of edges, and adds the second test of
  edge_tests.py. contradiction.py words the warning if no structure passes.
- without_lattice.py gives conservative regions if knowledge leaves a lattice too large for memory.
- influence.py and endpoint_gradients.py say how each row moves the endpoints.
- partial.py is the method of Strieder and Drton (2024), in which only the cause and the effect
  have equal error variances. It uses none of the above.
"""
