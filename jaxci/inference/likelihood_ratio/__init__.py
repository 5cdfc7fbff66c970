"""What the methods share whose test is a limit on the RSS: the LRT, the split LRT, a user's own.

Such a method supplies a `RatioTest` (likelihood_ratio.py), and choice.py picks the analysis that
inverts it:

- complete_graphs.py finds total effects by branch and bound, if no edge is removed;
- one_graph.py serves a single admissible graph that lacks some edges;
- restricted_graphs.py adds the second test of edge_tests.py, under other knowledge of edges, and
  contradiction.py words the warning if no structure passes;
- unlisted.py gives conservative regions, if knowledge leaves a lattice too large for memory.

Other targets go through on_lattice.py, lattice_pool.py and graph_fits.py to
the package any_target.
"""
