"""Time a first call, with its compilation. Each needs a process of its own."""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxci
from benchmarks.speed import bounded, fits, generic
from benchmarks.speed.regions import timed
from jaxci.targets import MediatedEffect

RIVAL = "optimistix's first call"


def _calls() -> dict[str, Callable[[], object]]:
    cov, orders, psis = bounded.draw_problem(4, 0)
    unjitted = jax.vmap(jax.vmap(bounded.fit, (None, None, 0)), (None, 0, None))
    drawn = jaxci.study.simulate(6, 1000, effect=True, seed=0)
    absent = [(i, j) for j, i in np.argwhere(drawn.weights == 0).tolist() if i != j][::4]
    model = jaxci.fit(drawn.data)
    known = jaxci.fit(drawn.data, knowledge=jaxci.Knowledge(forbidden=absent))
    calls = (
        partial(generic.grid, *generic.draw_problem(0)),
        partial(fits.grid, generic.draw_problem(0), "path_sum"),
        partial(bounded.fit, cov, np.array([0, 2, 3, 1]), 0.5),
        partial(unjitted, cov, orders, psis),
        partial(bounded.grid, cov, orders, psis),
        partial(model.target_region, MediatedEffect(0, 1, through=[2])),
        lambda: (known.region(0, 1), known.pvalue(0, 1, 0.3)),
    )
    return dict(zip(NAMES, calls, strict=True))


NAMES = (
    RIVAL,
    "that `path_sum` grid",
    "one fit with no negative weight, d = 4",
    "360 such fits under `vmap`",
    "360 such fits under `jit` and `vmap`",
    "a mediated effect's region, d = 6",
    "a region and a p-value with forbidden edges, d = 6",
)


def measure(name: str) -> float:
    """Return the seconds of one call, after the imports and with the data at hand."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    call = _calls()[name]
    jax.jit(abs)(0.0)
    return timed(lambda: jax.block_until_ready(call()))[1]
