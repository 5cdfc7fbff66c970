"""Turns a user's table or covariance matrix into one validated `Sample`.

Start with `sample.py`, which defines what every method receives: the Cholesky factor of the
covariance matrix, and the rows behind it. `from_table` in `building.py` calls the other steps:

imputations.py   separates stacked imputations
dates.py         checks that the rows of a time series are consecutive periods
design.py        takes out the columns of clusters, sampling weights and conditions
table.py         converts any type of table to float64 columns
lags.py          adds the lags of a time series as covariates
indicators.py    codes categorical covariates as indicators
columns.py       gives categorical variables their indicators, and curved columns their splines
requirements.py  refuses missing values, constant or collinear columns, and too few rows
identifiers.py   warns about columns that only number the rows

`conditions.py` then separates the control rows from the experiments.
`horizons.py` adds a later outcome to a time series, for an impulse response.
`repeated_rows.py` recognises stacked imputations that the user has not declared.
`heaps.py` recognises discrete or heaped columns, for the methods that assume independent errors.
"""
