"""The lags of a time series, as further covariates.

In a structural vector autoregression, X_t = B X_t + Σ A_l X_{t−l} + ε_t. The earlier periods are
upstream of every variable of the present one. With them as covariates, every method finds the order
within a period as it does for independent rows.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from jaxci.errors import DataError
from jaxci.names import require_distinct
from jaxci.sample.design import Design
from jaxci.sample.table import Table

# Why each of these options of `fit` cannot be combined with lags.
_CONFLICTS = {
    "cluster": "the lags of one group's first rows would come from another group. For one series, "
    "the lags take the place of clusters. For a panel, make each unit's lags yourself, and pass "
    "them as covariates",
    "imputation": "the lags of one imputation's first rows would come from another imputation. "
    'Use missing="drop", or make the lags within each imputation, and pass them as covariates',
    "condition": "a row's lags and later outcomes could come from another condition. Make the "
    "lags within each condition, and pass them as covariates",
}


class Lags(NamedTuple):
    """How a table's rows and lags relate to the series that they were made from."""

    order: int  # the number of lags of each variable
    variable_of: Mapping[Hashable, Hashable]  # for the label of each lag, its variable
    series: np.ndarray  # (periods, variables): the variables in all periods
    periods: np.ndarray  # for each of the table's rows, its row in `series`


def refuse_conflicts(options: Mapping[str, bool]) -> None:
    """Refuse the options of `fit` that are in use, and under which the rows are not one series."""
    for option, reason in _CONFLICTS.items():
        if options[option]:
            raise ValueError(f"lags does not work with {option}, since {reason}.")


def add_lags(table: Table, design: Design, d: int, order: int) -> tuple[Table, Design, Lags]:
    """Add the lags of the last `d` columns as the last covariates.

    The first `order` rows then serve only as lags, and so does any row with a weight of 0.
    """
    n_periods, n_columns = table.values.shape
    n_covariates = n_columns - d
    periods = np.arange(order, n_periods)
    if design.weights is not None:
        periods = periods[design.weights[periods] != 0]
        design = design._replace(weightless=n_periods - order - len(periods))
    if len(periods) <= n_columns + order * d:
        raise DataError(
            f"Too few rows for lags={order}: {len(periods):,} of {n_periods:,} remain, and the "
            f"largest regression has {n_columns + order * d:,} coefficients. Use fewer lags or "
            "fewer variables."
        )

    variables = range(n_covariates, n_columns)
    lagged = [(k, lag) for lag in range(1, order + 1) for k in variables]
    columns = [*((k, 0) for k in range(n_covariates)), *lagged, *((k, 0) for k in variables)]
    labels = [f"{table.labels[k]} (lag {lag})" if lag else table.labels[k] for k, lag in columns]
    require_distinct(labels)
    # The lag of a category is a categorical covariate.
    categorical = [
        table.labels[k] in table.level_names if lag else table.categorical[k] for k, lag in columns
    ]
    with_lags = table._replace(
        labels=tuple(labels),
        values=np.array([table.values[periods - lag, k] for k, lag in columns]).T,
        rounding=table.rounding[[k for k, _ in columns]],
        categorical=np.array(categorical),
        index=table.index[periods],
    )
    variable_of = {
        label: table.labels[k] for label, (k, lag) in zip(labels, columns, strict=True) if lag
    }
    lags = Lags(order, variable_of, table.values[:, n_covariates:], periods)
    return with_lags, design.take(periods), lags
