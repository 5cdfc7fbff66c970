"""Results as CSV and JSON, for other programs to read."""

import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxci.results.regions import Regions

_FORMULA_STARTS = ("=", "+", "-", "@")


def to_csv(frame: pd.DataFrame) -> str:
    """Return a result's table as CSV in which no cell is a formula to a spreadsheet."""
    return frame.astype(object).map(_as_cell).to_csv(index=False, lineterminator="\n")


def to_json(regions: Regions, context: Mapping[str, Any]) -> str:
    """Return an object with `context` and the regions. JSON has no infinity: that is null."""
    document = {**context, "regions": [region.to_dict() for region in regions.values()]}
    return json.dumps(_finite(document), indent=2, allow_nan=False) + "\n"


def _as_cell(value: Any) -> Any:
    """Write a list as JSON. Put an apostrophe, a spreadsheet's mark for text, before a formula."""
    if isinstance(value, list | tuple):
        return json.dumps(_finite(value), ensure_ascii=False)
    is_formula = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
