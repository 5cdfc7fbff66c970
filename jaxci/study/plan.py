"""Turn the settings and methods of a study into checked, explicit lists."""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxci.fitting import confidence_region
from jaxci.methods import METHODS
from jaxci.names import as_names, position
from jaxci.results.region import Region
from jaxci.study.generator import Setting, as_weights
from jaxci.study.rivals import bootstrap_region, naive_region

SETTING_COLUMNS = [field.name for field in fields(Setting)]
# These settings enter the seeds only if they differ from their defaults, and the table of results
# only if they are given. So they have no effect on a study that does not use them.
OPTIONAL_SETTINGS = ("errors", "variance_ratio", "graph", "weights")

# Called as procedure(data, cause, effect, alpha=alpha, seed=seed).
Procedure = Callable[..., Region]

_RIVALS: dict[str, Procedure] = {
    "bootstrap_gds": partial(bootstrap_region, learner="gds"),
    "bootstrap_lingam": partial(bootstrap_region, learner="lingam"),
    "naive": naive_region,
}


def as_grids(settings: Any, weights: Any = None) -> list[Mapping[str, Any]]:
    """Return the settings of `run` as a list of mappings, with `weights`, if given, in each."""
    if isinstance(settings, pd.DataFrame):
        settings = settings.to_dict("records")
    is_one = isinstance(settings, Mapping) or not isinstance(settings, Iterable)
    grids = [settings] if is_one else list(settings)
    for grid in grids:
        if not isinstance(grid, Mapping):
            raise ValueError(
                "A setting is a mapping of the arguments of simulate, such as "
                f"{{'d': 6, 'n': [100, 500]}}; got {grid!r}."
            )
        if weights is not None and "weights" in grid:
            raise ValueError("Give weights as an argument or within the settings, not both.")
    return grids if weights is None else [{**grid, "weights": weights} for grid in grids]


def expand_settings(settings: Any) -> list[Setting]:
    """Return each distinct setting once. Lists among a mapping's values give every combination."""
    expanded = []
    for grid in as_grids(settings):
        for name in grid:
            position(name, SETTING_COLUMNS, "setting")
        if "n" not in grid or ("d" not in grid and grid.get("weights") is None):
            raise ValueError(f"Each setting needs 'd' and 'n'; got {dict(grid)!r}.")
        for values in itertools.product(*map(_grid_values, grid, grid.values())):
            chosen = dict(zip(grid, values, strict=True))
            if "d" not in chosen:
                chosen["d"] = len(chosen["weights"])
            expanded.append(Setting(**chosen))
    if not expanded:
        raise ValueError("There are no settings. Give at least one, such as {'d': 6, 'n': 500}.")
    return list(dict.fromkeys(expanded))


def _grid_values(name: str, value: Any) -> Sequence[Any]:
    """Return the values that one argument takes in a grid. A matrix of weights is one value."""
    if value is None:
        return [None]
    if name != "weights":
        return as_names(value)
    if isinstance(value, list | tuple):
        several = len(value) > 0 and np.ndim(value[0]) == 2
    else:
        several = np.ndim(value) == 3
    return list(map(as_weights, value if several else [value]))


def replication_seed(seed: int, setting: Setting, replication: int) -> int:
    """Return a seed that depends on the setting's values, but not on the study's other settings."""
    values = vars(setting)
    always = tuple(values[name] for name in SETTING_COLUMNS if name not in OPTIONAL_SETTINGS)
    used = tuple(
        (name, values[name]) for name in OPTIONAL_SETTINGS if values[name] != getattr(Setting, name)
    )
    digest = hashlib.sha256(repr((seed, always + used, replication)).encode()).digest()
    return int.from_bytes(digest[:6], "big")  # a float can hold 48 bits exactly


def resolve_methods(methods: Any) -> dict[str, Procedure]:
    """Return each method as a function, under the label that it has in the table of results."""
    if isinstance(methods, Mapping):
        labelled = [(str(label), method) for label, method in methods.items()]
    else:
        labelled = [(_label(method), method) for method in as_names(methods)]
    if not labelled:
        raise ValueError("There are no methods. Give at least one, such as 'lrt'.")
    procedures = {}
    for label, method in labelled:
        if label in procedures:
            raise ValueError(
                f"Two methods are called {label!r}. Label them with a mapping, such as "
                "{'half': jaxci.SplitLRT(ratio=0.5), 'default': 'slrt'}."
            )
        procedures[label] = _procedure(method)
    return procedures


def _label(method: Any) -> str:
    if isinstance(method, partial):
        method = method.func
    return str(getattr(method, "name", getattr(method, "__name__", method)))


def _procedure(method: Any) -> Procedure:
    if isinstance(method, type):
        raise ValueError(f"Pass an instance, such as {method.__name__}(), and not the class.")
    if callable(method):
        return method
    if not hasattr(method, "name"):
        position(method, (*METHODS, *_RIVALS), "method")
        if method in _RIVALS:
            return _RIVALS[method]
    return partial(_jaxci_region, method)


def _jaxci_region(
    method: Any, data: Any, cause: int, effect: int, alpha: float, seed: int
) -> Region:
    # No seed is passed on: simulated rows are exchangeable, so any fixed split is a random one.
    return confidence_region(data, cause, effect, method=method, alpha=alpha)
