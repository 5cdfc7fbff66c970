"""Multiple imputations, stacked in one table as mice, Stata, SPSS and SAS write them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxci.errors import DataError
from jaxci.names import IMPUTATION_NAMES, ROW_IN_IMPUTATION_NAMES, listing, position

_BOOKKEEPING = ("_mi_miss",)  # Stata's mark of an incomplete row


def unstack(
    frame: pd.DataFrame, name: Hashable, in_use: Sequence[Hashable]
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return the completed data sets, one after another, and each row's imputation number from 0.

    The original data set, which still has its missing values, is left out. A row identifier becomes
    the index, and stays a column too if it is `in_use`, as for clusters. If `name` is None, the
    table has no imputations, and the numbers are None.
    """
    for level in frame.index.names:
        is_identifier = str(level).casefold() in ROW_IN_IMPUTATION_NAMES and name is not None
        is_needed = str(level).casefold() in IMPUTATION_NAMES or (is_identifier and level in in_use)
        if is_needed and level not in frame.columns:
            frame = frame.reset_index(level)
    labels = frame.columns.tolist()
    if name is None:
        for label in labels:
            if str(label).casefold() in IMPUTATION_NAMES and frame[label].nunique() > 1:
                raise DataError(
                    f"The column {label!r} numbers stacked imputations. Read as independent rows, "
                    f"they would give a region that is far too narrow. Pass imputation={label!r} "
                    "to the method jaxci.Robust(math.inf). If the column means something else, "
                    "rename it."
                )
        return frame, None

    place = position(name, labels, "column")
    column = frame.iloc[:, place]
    if column.isna().any():
        raise DataError(f"{column.isna().sum():,} rows have no imputation number in {name!r}.")
    identifier = next((k for k in labels if str(k).casefold() in ROW_IN_IMPUTATION_NAMES), None)
    left_out = {labels[place], *({identifier, *_BOOKKEEPING} - set(in_use))}
    data_columns = [k for k in labels if k not in left_out]
    # Number 0 usually marks the original data. But Python's imputers number the completed data sets
    # from 0, and set 0 then has no more missing values than the others.
    n_missing = frame[data_columns].isna().sum(axis=1)
    is_original = _has_code_zero(column, n_missing)
    if (
        str(name).casefold() not in IMPUTATION_NAMES
        and n_missing[is_original].mean() <= n_missing.mean()
    ):
        is_original &= False
    frame = frame[~is_original.to_numpy()]
    copies, names = pd.factorize(frame.iloc[:, place])
    sizes = np.bincount(copies)
    if len(sizes) < 2:
        raise DataError(
            f"{name!r} numbers {len(sizes)} completed copies, and pooling needs at least two. One "
            "imputation hides how uncertain the missing values are."
        )
    expected = max(sizes.max(), is_original.sum())
    if (sizes < expected).any():
        raise DataError(
            f"Each imputation must be a complete copy of the table, with {expected:,} rows, and "
            f"the copy {listing(names[[sizes.argmin()]].tolist())} of {name!r} has "
            f"{sizes.min():,}. In Stata, run 'mi convert flong' before you save."
        )
    if identifier is None:
        order = np.argsort(copies, kind="stable")
        return frame[data_columns].iloc[order], copies[order]
    # An identifier can repeat, as over a subject's visits. Such rows are matched in their order.
    rows = pd.factorize(frame[identifier])[0]
    order = np.lexsort((rows, copies))
    if (rows[order] != np.tile(rows[order[:expected]], len(sizes))).any():
        raise DataError(
            f"Each imputation must have every row of {identifier!r} exactly once, or as often as "
            "the other imputations have it."
        )
    return frame.set_index(identifier, drop=False)[data_columns].iloc[order], copies[order]


def _has_code_zero(column: pd.Series, n_missing: pd.Series) -> pd.Series:
    """Mark the rows whose imputation number is 0, even if a label has replaced the number.

    SPSS labels the code 0 in the user's language. The first label stands for 0 if its copy is
    incomplete, or if it opens the table and the other copies are numbered from 1.
    """
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    is_zero = (numbers == 0) | column.astype(str).str.casefold().str.startswith("original")
    if is_zero.any() or numbers.notna().all():
        return is_zero
    has_first_label = column == column[numbers.isna()].iloc[0]
    is_incomplete = n_missing[has_first_label].mean() > n_missing.mean()
    return has_first_label & (is_incomplete or (has_first_label.iloc[0] and numbers.min() == 1))
