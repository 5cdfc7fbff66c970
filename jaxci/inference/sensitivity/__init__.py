"""How the region for a total effect changes if an assumption is relaxed.

- confounding.py allows for hidden confounders of a stated strength. benchmarks.py derives such a
  strength from the observed columns.
- variance_ratio.py allows for ever more unequal error variances.

Both are computed by the method `Robust`, whichever method the model was fitted with.
robust_analyses.py sets up that analysis.
"""
