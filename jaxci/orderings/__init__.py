"""Which causal orderings the data and the knowledge leave possible. Variables are indices here.

An ordering is a path through a *lattice* of sets, and each *step* places one more variable after a
set. Start with lattice.py, and then growth.py, which builds one from any score of a step.

- The likelihood ratio tests reject an ordering if its RSS is too large (the paper's Algorithm 2).
  rss_lattice.py grows the lattice, and `as_lattice` in lattice.py applies the test's limit. For few
  variables and no knowledge, all_subsets.py does both. plausible.py keeps the lattice of one
  sample, counting.py counts its orderings, and structures.py lists them.
- The two-stage methods need a p-value for each ordering, which an `OrderingFamily` (family.py)
  gives. There is one for each source of order: small_rss.py for equal Gaussian errors,
  bounded_variances.py for a bound on the variance ratio, and step_tests.py for any test of a step,
  such as that of entropies.py for non-Gaussian errors. intersection.py restricts any of them by a
  further test of each step, such as that of an experiment.
- adjustment_sets.py lists the adjustment sets that a partial order allows.

Every search obeys the limits on work and memory of limits.py.
"""
