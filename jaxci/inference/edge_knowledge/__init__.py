"""Knowledge of edges (forbidden edges, candidate graphs, constraints on weights) as a second test.

A structure accepts a value if two tests do. The first is the method's usual test, without that
knowledge. The second compares the constrained fit with the unrestricted fit of the same ordering.
It gets a tenth of alpha, and only where an edge is absent or a constraint is nearly binding. So
true knowledge widens a region very little. Start with two_tests.py, which defines both tests.

- constrained_fits.py finds each structure's fits under the constraints.
- region.py gives the region of the two tests, and pvalues.py their p-values.
- implied_range.py gives the values of a target that the bounds allow, whatever the data.
- analysis.py answers a model's questions with these. It also decides what is returned past the
  search limits, or if the data contradict the knowledge. Its two subclasses build the tests:
  ../likelihood_ratio/restricted_graphs.py and ../two_stage/constrained.py.

How to add a constraint
-----------------------
Any smooth constraint needs no new code: pass it as ``Knowledge(inequality=g)`` or
``Knowledge(equality=h)``. A new kind of knowledge takes the same way to the solver:

1. jaxci/knowledge/stated.py: `Knowledge` holds and checks what the user states, by name. If
   the new kind implies an order, add it to `stated_precedences` there.
2. jaxci/knowledge/by_index.py: `resolve` turns that into `Rules` (rules.py), by index, and leaves
   constraints out of the `weaker` knowledge that it builds. `_describe` lists them for the summary.
   They must also count in `Rules.has_constraints`, and be dropped by `Rules.without_constraints`.
3. jaxci/inference/constraints.py: `bind_constraints` turns the rules into `WeightConstraints`: an
   array of bounds, one equality function and one inequality function. It also records which
   weights they depend on. If the new kind can be written in these terms, the change ends here.
4. constrained_fits.py: `ConstrainedFits` counts the nearly binding constraints for the degrees of
   freedom, and passes all constraints on through ../targets/solving.py.
5. jaxci/fits/solver/solve.py solves under them. The bounds arrive as a `Box` (box.py there).
"""
