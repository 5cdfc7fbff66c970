"""The two-stage methods: first test the orderings, then join the intervals of those that remain.

Start with combiner.py, which turns a first stage and an estimator into regions and p-values. It
does not depend on which method it serves. docs/two-stage.md has the derivations.

- first_stage.py says what a first stage provides. There is one for each method: equal_variances.py
  for `TwoStage`, variance_ratio.py for `Robust`, and independent_errors.py for `NonGaussian`.
- evidence/ rejects more orderings, by experiments, forbidden edges and a test of the user's own.
- total_effect/ is the second stage for a total effect, with one t interval for each adjustment set.
- wald.py is the second stage for any other target, with the regressions of equations.py.
- impulse_response.py is the second stage for a later outcome in a time series.
- constrained.py adds a second test, if the knowledge has bounds, inequalities or equalities.
- adjustments.py reports the regressions behind a total effect's region, and influence.py how each
  row or cluster moves it. regression_checks.py looks for curves and for unequal slopes.

The tests of the orderings are in jaxci/orderings, and the standard errors in jaxci/estimators.
"""
