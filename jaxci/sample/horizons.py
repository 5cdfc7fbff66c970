"""The sample of a local projection: a time series, with a later value of one variable added."""

import itertools
from dataclasses import replace

import numpy as np

from jaxci.errors import DataError
from jaxci.names import listing
from jaxci.sample.sample import Sample, checked_factor


def at_horizon(sample: Sample, effect: int, horizon: int) -> Sample:
    """Return the sample with one more variable: the effect, `horizon` periods later.

    `sample` must have lags, and one variable for each column. A row is left out if that later value
    is missing, or lies beyond the end of the series.
    """
    table = sample.rows()
    outcome, selection = _later_outcome(sample, effect, horizon)
    label = f"{sample.variables[effect]} at horizon {horizon}"
    columns = [*range(len(table.labels)), sample.covariate_columns + effect]
    table = table.take(columns)._replace(labels=(*table.labels, label))
    table.values[:, -1] = outcome
    n, shift = int(selection.sum()), sample.shift[columns]
    later = replace(sample, variables=(*sample.variables, label), table=table, shift=shift)
    try:
        weights = sample.design.weights_of(selection)
        joint = checked_factor(table, selection, shift, sample.center, n, weights)
    except DataError:  # a covariate can be an indicator of the last periods
        return _without_redundant_covariates(later, selection, horizon)
    return replace(later, n=n, joint=joint, selection=selection)


def _without_redundant_covariates(sample: Sample, selection: np.ndarray, horizon: int) -> Sample:
    try:
        return sample.subset(selection, drops_numeric_covariates=True)
    except DataError as error:
        ranges = np.ptp(sample.rows().values[selection, -sample.d :], axis=0)
        constant = dict.fromkeys(itertools.compress(sample.variables, ranges == 0))
        fault = f"{listing(constant)} never varies. Pass it as a covariate." if constant else error
        raise DataError(
            f"In the rows that remain at horizon {horizon}: {fault} Or ask for shorter horizons."
        ) from None


def require_rows_at(sample: Sample, effect: int, horizon: int) -> None:
    """Raise if too few rows remain at a horizon."""
    _later_outcome(sample, effect, horizon)


def _later_outcome(sample: Sample, effect: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's later value of the effect, and the mask of the rows that can be used."""
    lags = sample.lags
    assert lags is not None
    beyond_the_end = np.full(len(lags.series), np.nan)
    outcome = np.append(lags.series[horizon:, effect], beyond_the_end)[lags.periods]
    selection = ~np.isnan(outcome)
    if sample.selection is not None:
        selection &= sample.selection
    if horizon and selection.sum() <= len(sample.joint):
        raise DataError(
            f"Too few rows at horizon {horizon}: {selection.sum():,} remain, and the largest "
            f"regression has {len(sample.joint):,} coefficients. Ask for shorter horizons."
        )
    return outcome, selection
