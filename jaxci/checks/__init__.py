"""Tests of the methods' assumptions, and the warnings that follow from them.

Start with `diagnostics.py`, which runs the checks of the methods that assume Gaussian errors.

equal_variances.py    equal error variances
residuals.py          heavy tails and heteroscedasticity; residual_warnings.py words the warnings
dependent_rows.py     rows that are not independent, as in groups or in a time series
independence.py       errors that are independent of the earlier variables
curves.py             nonlinear relations that would move a region
group_slopes.py       slopes that differ between the levels of a categorical column
covariates.py         numeric covariates that are really codes for groups
few_rows.py           too few rows or clusters for an asymptotic method
scaling.py            standardised or binary columns
"""

# The significance level at which a test of an assumption leads to a warning.
STRICT_LEVEL = 0.001
# With very many rows, a correlation can be significant and yet too small to affect a region.
HARMLESS_CORRELATION = 0.03
