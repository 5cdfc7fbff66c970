"""Evidence on the order beyond a method's own: experiments, forbidden edges and a user's test.

A *step* places a variable after a set of others. In a true ordering, the variable's regression on
that set is its structural equation. So whatever is known of the equation can be tested at each
step, with no assumption on the errors. docs/two-stage.md has the derivations.

- source.py says what a source of evidence provides. Start there. The three sources are
  experiments.py, forbidden_edges.py and user_test.py.
- search.py keeps those of the method's orderings that pass all their tests. If none does, it leaves
  evidence out, and contradiction.py finds the tests to name in the warning.
"""
