"""The numerical tolerances of the analysis, which computes in float64.

The solvers in `fits/` work in the caller's precision, and derive their own tolerances from it.
"""

# The relative error that a long computation can accumulate: about 4,500 times machine epsilon.
ROUNDING = 1e-12
# Values with a smaller relative difference count as tied, so a search need not tell them apart.
TIE = 1e-9
# Two iterative solvers agree if the relative difference of their answers is smaller than this.
AGREEMENT = 1e-6
# A row or cluster counts as fitted exactly if 1 minus its leverage is below this, which is about
# the square root of machine epsilon.
MIN_RESIDUAL_SHARE = 1e-8
# Smaller p-values are near the end of a float's range, and are rounded up to this.
MIN_PVALUE = 1e-300
