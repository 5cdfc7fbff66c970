"""Knowledge of edges, as a second test beside the method's own.

A structure accepts a value if two tests do: the method's own, without that knowledge, and the test
of the constrained fit against the same ordering's unrestricted fit. The second gets a tenth of
alpha, and only where some constraint is near its bound. So true knowledge costs little width.

- restrictions.py resolves the knowledge's constraints, and allowed.py says which values of a target
  the bounds alone allow.
- constrained_fits.py finds each structure's fits under the constraints.
- two_tests.py holds both tests. region.py gives their region, and pvalues.py their p-values.
- analysis.py answers a model's questions with these, and says what is done past the limits, or if
  the data contradict the knowledge. Each kind of method supplies its two tests in a subclass:
  rss_limit/restricted_graphs.py and engine/constrained.py.
"""
