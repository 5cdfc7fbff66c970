"""Regions and p-values for any smooth function of the weights (a target), under any method.

A method lists the structures that it has not ruled out, and says how a fit on each is tested. That
list is a `CandidateModels`, so start with candidates.py. A value of the target is accepted if some
candidate has an accepted fit with that value. The target itself is a `Quantity` (../quantity.py).

- ranges.py gives the region: the union of the target's ranges over each candidate's accepted fits.
- pvalues.py gives the p-value of a value: the largest over the candidates. It takes each
  candidate's best fit under that null hypothesis from point_fits.py.
- joint.py gives the region for two targets, and ties.py finds the candidates on which one of the
  two is a linear function of the other.
- ratios.py handles a ratio whose denominator may be zero.
- fits.py is the interface to the fits of a list of structures. It calls the solver through
  solving.py, and evaluates targets through evaluation.py.
"""
