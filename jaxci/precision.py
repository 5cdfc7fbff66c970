"""The tolerances of the analysis, which computes in float64. Each has one name and one meaning.

The solvers in `fits/` follow the caller's precision, and derive their own from it.
"""

# The relative error that a long chain of arithmetic can leave, about 4,500 times the last digit.
ROUNDING = 1e-12
# A value that beats another by a smaller share ties with it, so a search need not tell them apart.
TIE = 1e-9
# Two iterative solvers whose answers differ by a smaller share are both right.
AGREEMENT = 1e-6
# A row or cluster whose leverage is nearer to 1 is fitted exactly: the root of the last digit.
MIN_RESIDUAL_SHARE = 1e-8
# Smaller p-values are near the end of a float's range, and are rounded up to this.
MIN_PVALUE = 1e-300
