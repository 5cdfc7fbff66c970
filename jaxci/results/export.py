"""Results as CSV and JSON, for other programs to read."""

import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxci.results.regions import Regions

_FORMULA_STARTS = ("=", "+", "-", "@")


def to_csv(frame: pd.DataFrame) -> str:
    """Return a result's table as CSV, with no cell that a spreadsheet would run as a formula."""
    return frame.astype(object).map(_as_cell).to_csv(index=False, lineterminator="\n")


def to_json(regions: Regions, context: Mapping[str, Any]) -> str:
    """Return a JSON object with `context` and the regions. Infinity and NaN are written as null."""
    document = {**context, "regions": [region.to_dict() for region in regions.values()]}
    return json.dumps(_with_nulls(document), indent=2, allow_nan=False) + "\n"


def _as_cell(value: Any) -> Any:
    """Return a value as it is written to a CSV cell.

    A list is written as JSON. Text that looks like a formula gets a leading apostrophe, which tells
    a spreadsheet to treat it as text.
    """
    if isinstance(value, list | tuple):
        return json.dumps(_with_nulls(value), ensure_ascii=False)
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def _with_nulls(value: Any) -> Any:
    """Replace infinity and NaN, which JSON lacks, by None at any depth."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
