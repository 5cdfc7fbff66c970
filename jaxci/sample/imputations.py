"""Multiple imputations, stacked in one table as mice, Stata, SPSS and SAS write them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxci.errors import DataError
from jaxci.names import IMPUTATION_NAMES, ROW_IN_IMPUTATION_NAMES, listing, position

_BOOKKEEPING = ("_mi_miss",)  # Stata's mark of an incomplete row


def unstack(frame: pd.DataFrame, name: Hashable) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return the completed data sets, one after another, and each row's imputation number from 0.

    The original data set, which still has its missing values, is left out. A row identifier becomes
    the index. If `name` is None, the table has no imputations, and the numbers are None.
    """
    in_index = [k for k in frame.index.names if str(k).casefold() in IMPUTATION_NAMES]
    if in_index and in_index[0] not in frame.columns:
        frame = frame.reset_index(in_index[0])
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
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if column.isna().any():
        raise DataError(f"{column.isna().sum():,} rows have no imputation number in {name!r}.")
    is_original = (numbers == 0) | column.astype(str).str.casefold().str.startswith("original")
    identifier = next((k for k in labels if str(k).casefold() in ROW_IN_IMPUTATION_NAMES), None)
    data_columns = [k for k in labels if k not in (labels[place], identifier, *_BOOKKEEPING)]
    # Number 0 usually marks the original data. But Python's imputers number the completed data sets
    # from 0, and set 0 then has no more missing values than the others.
    n_missing = frame[data_columns].isna().sum(axis=1)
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
    rows = pd.factorize(frame[identifier])[0]
    order = np.lexsort((rows, copies))
    if (rows[order] != np.tile(np.arange(expected), len(sizes))).any():
        raise DataError(f"Each imputation must have every row of {identifier!r} exactly once.")
    return frame.set_index(identifier)[data_columns].iloc[order], copies[order]
