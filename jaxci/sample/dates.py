"""Find the dates of a time series, and check that its rows are consecutive periods.

A lag is simply the row above. So a gap, a repeated period or a reversed file would give wrong lags,
and nothing in the numbers would show it.
"""

import itertools
import re
from collections.abc import Collection, Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn
from jaxci.names import is_time_name

_DATE_TYPES = {"date", "datetime", "datetime64", "period"}
# Rounded fractions of a year, such as 1959.08 and 1959.17, have steps that differ by up to this
# share. A missing period doubles a step.
_ROUNDED_STEP = 0.2
_IF_CONSECUTIVE = "If the rows are consecutive periods as they stand, such as trading days,"


class Dates(NamedTuple):
    """The dates of a table's rows."""

    values: pd.Index
    columns: list[Hashable]  # those that hold them, and serve for nothing else


def with_checked_dates(frame: pd.DataFrame, in_use: Collection[Hashable]) -> pd.DataFrame:
    """Check the table's dates, if it has any. Return it without the columns that only hold them."""
    dates = find_dates(frame, in_use)
    if dates is None:
        _warn_if_rows_were_removed(frame.index)
        return frame
    if fault := spacing_fault(dates.values, f" {_IF_CONSECUTIVE} leave the dates out."):
        raise DataError(fault)
    return frame.drop(columns=dates.columns).set_axis(dates.values) if dates.columns else frame


def find_dates(frame: pd.DataFrame, in_use: Collection[Hashable]) -> Dates | None:
    """Find the dates in the index or the columns. Columns `in_use`, such as a trend, stay."""
    candidates = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    candidates += [
        pd.Index(frame.iloc[:, k])
        for k, (label, dtype) in enumerate(frame.dtypes.items())
        if dtype.kind not in "biuf" or is_time_name(label)
    ]

    def unused(*found: pd.Index) -> list[Hashable]:
        return [one.name for one in found if one.name in frame and one.name not in in_use]

    # A covariate of dates gives fixed effects, such as one for each month of daily rows.
    if found := [one for one in candidates if one.name not in in_use and holds_dates(one)]:
        return Dates(found[0], unused(*found))

    by_name = {str(one.name).casefold(): one for one in candidates}
    for name, per_year in (("month", 12), ("quarter", 4)):
        if "year" in by_name and name in by_name and "day" not in by_name:
            parts = by_name["year"], by_name[name]
            year, part = (pd.to_numeric(one.astype(object), errors="coerce") for one in parts)
            if np.isin(part, range(1, per_year + 1)).all() and np.isin(year, range(10_000)).all():
                ordinals = ((year - 1970) * per_year + part - 1).astype(int)
                periods = pd.PeriodIndex.from_ordinals(ordinals, freq=name[0].upper())
                return Dates(periods.rename(f"{parts[0].name}, {parts[1].name}"), unused(*parts))

    counter = next(filter(_counts_time, candidates), None)
    if counter is None:
        return None
    is_only_one = sum(is_time_name(one.name) for one in candidates) == 1
    if is_only_one and counter.name not in in_use:
        return Dates(counter, unused(counter))
    # A year beside finer periods, or as a trend, can repeat from row to row.
    changes = np.append(True, np.diff(counter.to_numpy(float)) != 0)
    return Dates(counter[changes], [])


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

    def label(row: int) -> str:
        return str(dates[row]).removesuffix(".0").removesuffix(" 00:00:00")

    def at(is_faulty: np.ndarray) -> str:
        row = int(is_faulty.argmax())
        return f"{label(row + 1)} follows {label(row)}"

    uneven_steps = [_fewest_uneven_steps(reading) for reading in readings]
    best = int(np.sum(uneven_steps, axis=1).argmin())
    dates_read, is_uneven = readings[best], uneven_steps[best]
    if dates_read.has_duplicates:
        repeated = label(int(dates_read.duplicated().argmax()))
        return (
            f"{subject} are repeated: {repeated} is in more than one row. Lags need one series, "
            "with one row for each period. Fit each unit of a panel by itself."
        )
    goes_back = np.asarray(dates_read[1:] < dates_read[:-1])
    if goes_back.any():
        return f"{subject} are out of order: {at(goes_back)}. Sort the rows, earliest first."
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
        return _readings_of_numbers(dates.to_numpy(float, na_value=np.nan))
    dates = pd.Index(dates.tolist())
    if isinstance(dates, pd.PeriodIndex):
        return [dates.to_timestamp()]
    texts = tuple(_in_standard_form(str(date)) for date in dates)
    in_local_time = tuple(re.sub(r"(?<=:\d\d)[+-]\d\d:?\d\d$", "", text) for text in texts)
    readings: list[pd.Index] = []
    for spelled, day_first in itertools.product(
        dict.fromkeys([texts, in_local_time]), (False, True)
    ):
        read = pd.to_datetime(
            list(spelled), format="mixed", dayfirst=day_first, errors="coerce", utc=True
        ).tz_localize(None)
        # With two digits for the year, 1959 is read as 2059.
        readings += [read, read.where(read < pd.Timestamp.now(), read - pd.DateOffset(years=100))]
    return readings


def _readings_of_numbers(numbers: np.ndarray) -> list[pd.Index]:
    """Read numbers as they are, and as codes such as 20010331, 200103, 2001.03 or 2001.1."""
    readings = [pd.Index(numbers)]
    if (numbers > 10**7).all():
        digits = [f"{number:.0f}" for number in numbers]
        readings.append(pd.to_datetime(digits, format="%Y%m%d", errors="coerce"))
    for scale, per_year in ((100, 12), (10, 4)):
        codes = np.round(numbers if (numbers > 10_000).all() else numbers * scale)
        year, part = np.divmod(codes, scale)
        if ((part >= 1) & (part <= per_year)).all():
            readings.append(pd.Index(year * per_year + part))
    return readings


def _in_standard_form(text: str) -> str:
    """Respell a quarter or a month as pandas reads it, and blank what cannot be a date."""
    text = re.sub(r"^([Qq][1-4])\W*(\d{4})$", r"\2\1", text.strip())
    text = re.sub(r"^(\d{4})\W*[Qq]([1-4])$", lambda found: f"{found[1]}-{3 * int(found[2])}", text)
    text = re.sub(r"^(\d{4})\W*[Mm](\d\d?)$", r"\1-\2", text)
    text = re.sub(r"^([A-Za-z]{3})-(\d\d)$", r"01-\1-\2", text)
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
