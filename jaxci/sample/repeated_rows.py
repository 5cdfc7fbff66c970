"""Recognise stacked imputations that the user has not declared, by their repeated rows.

A row without missing values occurs once in each of the m completed copies. Discrete columns repeat
by chance too, so there are two tests of whether chance explains the repeats. The first needs
columns with many values, and the second needs the copies to follow one another.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxci.sample.sample import Sample

_MAX_COPIES = 1000
_MIN_REPEATED_ROWS = 10
_MANY_VALUES = 20


class StackedImputations(NamedTuple):
    """The evidence that a table holds stacked imputations."""

    n_copies: int
    n_repeated: int  # the number of rows of one copy that are the same in all copies
    numbering: Hashable  # the column that seems to number the copies, or None


def find_stacked_imputations(sample: Sample) -> StackedImputations | None:
    """Return None unless the table looks like several copies of one table, with a few changes."""
    if sample.table is None or sample.lags or sample.design.imputations is not None:
        return None
    table = sample.table
    # A category or a spline is judged by one column. The dropped rows count, since the original
    # table can be one of the copies.
    named = {table.labels[k]: table.values[:, k] for k in np.flatnonzero(~table.categorical)}
    named |= sample.levels
    columns, n_values, numbering = [], [], {}
    for name, column in reversed(named.items()):
        counts = np.unique(column, return_counts=True, equal_nan=False)[1]
        is_balanced = counts.min() == counts.max()
        if is_balanced and np.ptp(column) == len(counts) - 1:  # it numbers the copies or the rows
            numbering[len(counts)] = name
        elif is_balanced and len(counts) <= _MANY_VALUES:  # it is a factor of an experiment
            continue
        elif len(column) - len(counts) < _MIN_REPEATED_ROWS:
            return None  # most tables end here, at their first column
        else:
            columns.append(column)
            n_values.append(np.count_nonzero(counts > 1))
    # The replicates of an experiment agree in its factors, and often in a discrete outcome.
    if len(columns) < 2 and sum(n_values) <= _MANY_VALUES:
        return None
    rows = np.zeros(len(table.values), np.uint64)  # a hash of each row
    for column in columns:
        rows = pd.util.hash_array(rows) + pd.util.hash_array(column + 0.0)  # −0.0 becomes 0.0
    found = _by_frequencies(rows) or _by_positions(rows)
    if found is None or _clusters_explain(sample, columns, *found):
        return None
    # A column with two values is more likely a treatment than the number of the copy.
    return StackedImputations(*found, numbering.get(found[0]) if found[0] > 2 else None)


def _clusters_explain(
    sample: Sample, columns: list[np.ndarray], n_copies: int, n_repeated: int
) -> bool:
    """Whether the repeats are of a kind that is usual in clusters, and that those allow for.

    They are if no row differs between the copies. They are also if only discrete columns vary
    within the clusters, as a binary outcome does that is measured at each visit.
    """
    clusters = sample.design.clusters
    if clusters is None:
        return False
    frame = pd.DataFrame(dict(enumerate(columns)))
    varies = frame.groupby(clusters).nunique().max() > 1
    has_many_values = frame.nunique() > _MANY_VALUES
    return n_copies * n_repeated >= sample.n or not (varies & has_many_values).any()


def _by_frequencies(rows: np.ndarray) -> tuple[int, int] | None:
    """Look for a number m such that too many distinct rows occur exactly m times.

    Let N(m) count those rows. If the rows are independent, the expected counts are a mixture of
    Poisson distributions. By the Cauchy–Schwarz inequality they then satisfy
    N(m)² ≤ N(m − 1) N(m + 1) (m + 1) / m. Each count gets a wide allowance for chance.
    """
    frequencies = np.bincount(np.unique(rows, return_counts=True)[1], minlength=_MAX_COPIES + 2)
    m = np.arange(2, _MAX_COPIES + 1)
    at_most = (np.sqrt(frequencies) + 2) ** 2
    at_least = np.maximum(np.sqrt(frequencies) - 1, 0) ** 2
    (too_many,) = (at_least[m] ** 2 > at_most[m - 1] * at_most[m + 1] * (m + 1) / m).nonzero()
    if not len(too_many):
        return None
    n_copies = int(m[too_many][(m * frequencies[m])[too_many].argmax()])
    return n_copies, int(frequencies[n_copies])


def _by_positions(rows: np.ndarray) -> tuple[int, int] | None:
    """Cut the table into equal parts, and look for rows that agree in all of them.

    They are compared with the rows that agree if every other part is shifted by one row.
    """
    for n_copies in range(min(_MAX_COPIES, len(rows) // _MIN_REPEATED_ROWS), 1, -1):
        if len(rows) % n_copies == 0:
            copies = rows.reshape(n_copies, -1)
            shifted = copies.copy()
            shifted[1::2] = np.roll(copies[1::2], 1, axis=1)
            n_repeated, by_chance = ((one == one[0]).all(axis=0).sum() for one in (copies, shifted))
            size = copies.shape[1]
            if n_repeated - by_chance > max((size - by_chance) / 3, 3 * np.sqrt(size)):
                return n_copies, int(n_repeated)
    return None
