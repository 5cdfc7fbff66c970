"""Regions and p-values for any smooth function of the weights, whatever the method.

A method supplies a `CandidateModels` (pool.py): the structures that it leaves open, each with a chart in which
the accepted fits are a ball. fits.py calls the solver on those charts. A target, with its names
resolved, is a `Quantity` (quantity.py).

- ranges.py gives the region: the union of the target's ranges over those balls.
- pvalues.py tests a value. contenders.py bounds each structure's cost of that value and replaces a
  bound by a fit, and ties.py finds where two targets move as one.
- ratios.py serves a ratio whose denominator may be zero.
- joint.py gives the region for two targets.
"""
