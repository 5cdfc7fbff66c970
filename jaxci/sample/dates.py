"""Find the dates of a time series, and check that its rows are consecutive periods.

A lag is simply the row above. So a gap, a repeated period or a reversed file would give wrong lags,
and nothing in the numbers would show it.
"""

import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn
from jaxci.names import is_time_name

_DATE_TYPES = {"date", "datetime", "datetime64", "period"}
# Rounded fractions of a year, such as 1959.08 and 1959.17, have steps that differ by up to this
# share. A missing period doubles a step.
_ROUNDED_STEP = 0.2
_IF_CONSECUTIVE = "If the rows are consecutive periods as they stand, such as trading days,"


def with_checked_dates(frame: pd.DataFrame, covariates: Collection[Hashable]) -> pd.DataFrame:
    """Check any dates in the index or in one column. Return the table with that column as index."""
    label = date_column(frame, covariates)
    if label is not None:
        frame = frame.set_index([label])
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    for dates in levels:
        if label is not None or holds_dates(dates) or (len(levels) == 1 and _counts_time(dates)):
            if fault := spacing_fault(dates, f" {_IF_CONSECUTIVE} leave the dates out."):
                raise DataError(fault)
            return frame
    _warn_if_rows_were_removed(frame.index)
    return frame


def date_column(frame: pd.DataFrame, others: Collection[Hashable]) -> Hashable:
    """Return the label of the one column that dates the rows, apart from `others`; or else None."""
    columns = {
        label: pd.Index(frame.iloc[:, k])
        for k, (label, dtype) in enumerate(frame.dtypes.items())
        if label not in others and (dtype.kind not in "biuf" or is_time_name(label))
    }
    found = [label for label, column in columns.items() if holds_dates(column)]
    # A year beside a quarter or a month does not date the rows by itself.
    if not found and sum(map(is_time_name, columns)) == 1:
        found = [label for label, column in columns.items() if _counts_time(column)]
    return found[0] if len(found) == 1 else None


def spacing_fault(dates: pd.Index, more_if_uneven: str = "") -> str:
    """Say why these dates are not consecutive periods, or return an empty string if they are.

    Text such as 01/02/2001 has two readings, and a step can be counted in several units. The dates
    pass if their steps are equal by any of these. Otherwise the most regular one names the fault.
    """
    subject = "The dates" if dates.name is None else f"The dates in {dates.name!r}"
    readings = [reading for reading in _readings(dates) if not reading.hasnans]
    if not readings:
        row = int(np.argmax(_readings(dates)[0].isna()))
        return f"{subject} cannot be read in row {row + 1:,}, which holds {dates[row]!r}."
    # An index can know its own calendar, such as one of business hours or with holidays.
    has_calendar = isinstance(dates, pd.DatetimeIndex) and dates.freq is not None
    if len(dates) < 2 or (has_calendar and dates.is_monotonic_increasing):
        return ""

    def at(is_faulty: np.ndarray) -> str:
        row = int(is_faulty.argmax())
        earlier, later = dates[row : row + 2].astype(str)
        return f"{later} follows {earlier} in row {row + 2:,}"

    dates_read = min(readings, key=lambda one: _fewest_uneven_steps(one).sum())
    if dates_read.has_duplicates:
        repeated = dates[dates_read.duplicated()].astype(str)[0]
        return (
            f"{subject} are repeated: {repeated} is in more than one row. Lags need one series, "
            "with one row for each period. Fit each unit of a panel by itself."
        )
    goes_back = np.asarray(dates_read[1:] < dates_read[:-1])
    if goes_back.any():
        return f"{subject} are out of order: {at(goes_back)}. Sort the rows, earliest first."
    is_uneven = _fewest_uneven_steps(dates_read)
    if is_uneven.any():
        return (
            f"{subject} are unevenly spaced: {at(is_uneven)}. Give each absent period a row of "
            f'missing values, and use missing="drop".{more_if_uneven}'
        )
    return ""


def holds_dates(values: pd.Index) -> bool:
    """Whether the values are dates, or mostly text that reads as dates."""
    if values.dtype.kind in "biuf":
        return False
    present = values.dropna()[:20]
    if pd.api.types.infer_dtype(present.to_numpy(object)) == "string":
        are_dates = _readings(present)[0].notna()
        if not is_time_name(values.name):  # 1995 can be a price
            are_dates &= pd.to_numeric(present, errors="coerce").isna()
        return bool(are_dates.sum() > len(present) / 2)
    return pd.api.types.infer_dtype(present.to_numpy(object)) in _DATE_TYPES


def _counts_time(values: pd.Index) -> bool:
    """Whether the values are numbers that count time. A column named "time" can be a duration."""
    if values.dtype.kind not in "iuf" or not is_time_name(values.name):
        return False
    directions = np.sign(np.diff(values.dropna().to_numpy(float)))
    runs_one_way = abs(directions.sum()) > 0.8 * len(directions)
    return bool(runs_one_way or str(values.name).casefold() in ("year", "date"))


def _readings(dates: pd.Index) -> list[pd.Index]:
    """Return the ways to read some dates, as timestamps or numbers. An unreadable date is NaN."""
    if dates.dtype.kind == "M":
        return [pd.DatetimeIndex(dates)]
    if dates.dtype.kind in "iuf":
        digits = pd.Index([f"{number:.0f}" for number in dates.to_numpy(float, na_value=np.nan)])
        layout = {6: "%Y%m", 8: "%Y%m%d"}.get(len(digits[0]))
        return (
            [pd.to_datetime(digits, format=layout, errors="coerce"), dates] if layout else [dates]
        )
    dates = pd.Index(dates.tolist())
    if isinstance(dates, pd.PeriodIndex):
        return [dates.to_timestamp()]
    texts = pd.Index([_in_standard_form(str(date)) for date in dates])
    return [
        pd.to_datetime(texts, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
        for day_first in (False, True)
    ]


def _in_standard_form(text: str) -> str:
    """Respell a quarter or a month as year-month, and blank what cannot be a date."""
    text = re.sub(r"^([Qq][1-4])\W*(\d{4})$", r"\2\1", text.strip())
    text = re.sub(r"^(\d{4})\W*[Qq]([1-4])$", lambda found: f"{found[1]}-{3 * int(found[2])}", text)
    text = re.sub(r"^(\d{4})\W*[Mm](\d\d?)$", r"\1-\2", text)
    # The parser would also take a month's name, a time of day or a decimal number for a date.
    has_year = re.search(r"(?<![\d.,])[12]\d{3}(?![\d,]|\.\d+$)|\d+([/.-])\w+\1(\d\d){1,2}\b", text)
    return text if has_year else ""


def _fewest_uneven_steps(dates: pd.Index) -> np.ndarray:
    """Return which steps differ from the typical one, in the unit that leaves the fewest."""
    if dates.dtype.kind != "M":
        steps = np.diff(dates.to_numpy(float))
        return np.asarray((steps <= 0) | (np.abs(steps - np.median(steps)) > _ROUNDED_STEP * steps))
    by_unit = []
    for counts in _in_each_unit(pd.DatetimeIndex(dates)):
        steps = np.diff(counts)
        by_unit.append((steps <= 0) | (steps != np.quantile(steps, 0.5, method="lower")))
    return min(by_unit, key=np.sum)


def _in_each_unit(dates: pd.DatetimeIndex) -> Iterator[np.ndarray]:
    """Yield the dates as counts of exact time, days, business days, weeks, months and so on."""
    yield dates.to_numpy("datetime64[us]").astype(np.int64)
    local = dates.tz_localize(None)
    for unit in "DWMQY":
        yield local.to_period(unit).astype("int64").to_numpy()
    days = local.to_numpy("datetime64[D]")
    if np.is_busday(days).all():
        yield np.busday_count(days[0], days)


def _warn_if_rows_were_removed(index: pd.Index) -> None:
    """Warn if the row numbers skip some values, as they do after ``dropna``."""
    if index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique:
        steps = np.diff(index.to_numpy(np.int64))
        if len(steps) and steps.min() < steps.max():
            row = int(steps.argmax())
            warn(
                f"The index skips from {index[row]} to {index[row + 1]}. If rows were removed, "
                "the lags now reach across the gaps, and are wrong. Keep those rows with their "
                f'missing values, and use missing="drop". {_IF_CONSECUTIVE} reset the index.',
                DataWarning,
            )
