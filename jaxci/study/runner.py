"""Run settings × methods × replications, here or on an executor."""

import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future, as_completed
from operator import itemgetter
from typing import Any

import pandas as pd

from jaxci.options import check_alpha, check_count
from jaxci.progress import eager_bar
from jaxci.study.plan import (
    OPTIONAL,
    SETTING_COLUMNS,
    Procedure,
    as_grids,
    expand_settings,
    replication_seed,
    resolve_methods,
)
from jaxci.study.replication import Replication, Row, failed, replicate

_COLUMNS = {
    **dict.fromkeys(["d", "n"], "int64"),
    **dict.fromkeys(["beta", "density", "weight_sd", "variance_spread"], "float64"),
    "effect": "boolean",
    "errors": "string",
    "variance_ratio": "float64",
    "graph": "string",
    "weights": "object",
    **dict.fromkeys(["replication", "seed"], "int64"),
    "method": "string",
    **dict.fromkeys(["truth", "estimate"], "float64"),
    **dict.fromkeys(["covered", "includes_zero"], "boolean"),
    "width": "float64",
    "exact": "boolean",
    "seconds": "float64",
    "error": "string",
}
# A task holds enough replications to outweigh its overhead, unless that leaves too few tasks to
# keep the workers busy.
_LARGEST_TASK = 20
_FEWEST_TASKS = 200


def run(
    settings: Any,
    methods: Any,
    replications: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    alpha: float = 0.05,
    progress: bool = True,
    weights: Any = None,
) -> pd.DataFrame:
    """Simulate data sets, and record each method's region for the effect of variable 0 on 1.

    Parameters
    ----------
    settings
        A mapping of `simulate`'s arguments, without the seed. A list as a value gives every
        combination. Also a list of such mappings, or a DataFrame with one setting a row.
    methods
        A list, or a mapping from labels, of any of these: a name (``"lrt"``, ``"slrt"``,
        ``"two_stage"``, ``"partial"``, ``"robust"``, ``"bootstrap_gds"``, ``"bootstrap_lingam"``,
        ``"naive"``); a method object such as ``jaxci.Robust(2)``; or a function that is called as
        ``f(data, cause, effect, alpha=..., seed=...)`` and returns a `Region`. A setting's
        `variance_ratio` is the truth, and is not passed to ``"robust"``.
    replications
        Data sets for each setting. All methods see the same ones.
    seed
        With a setting's values and a replication's number, this fixes that replication's data.
        The workers, the methods and the other settings have no influence.
    executor
        Any `concurrent.futures.Executor`, such as Dask's ``client.get_executor()``. It is left
        open. JAX does not survive a fork, so a process pool must use the ``"spawn"`` context.
    alpha
        One minus the confidence level.
    progress
        Whether to show a progress bar.
    weights
        Your own model for every setting, as in `simulate`, or a list of models to try each. The
        settings then need no ``"d"``. Number the cause 0 and the effect 1. A setting can instead
        hold its own ``"weights"``.

    Returns
    -------
    DataFrame
        One row for each setting, replication and method. After the setting's columns come
        `replication`, `seed` (which `simulate` turns into the same data), `method`, `truth`,
        `estimate`, `covered`, `includes_zero`, `width`, `exact`, `seconds` and `error`. A failure
        keeps its row, with the message in `error`. An `AssumptionWarning` is not a failure, and
        is not shown. After a keyboard interrupt the table holds the finished replications, and
        its ``attrs["interrupted"]`` is True. The columns `errors`, `variance_ratio`, `graph` and
        `weights` (a tuple of rows) are there if they were given.

    See Also
    --------
    summarize : Coverage, width and their Monte Carlo errors, from this table.

    Examples
    --------
    >>> results = run({"d": 3, "n": [50, 200]}, ["lrt", "naive"], replications=5, progress=False)
    >>> len(results), int(results["error"].count())
    (20, 0)

    The power to detect an effect of 0.5 with 2,000 rows:

    >>> results = run({"n": 2000}, "lrt", 5, weights=[[0, 0], [0.5, 0]], progress=False)
    >>> float(1 - results["includes_zero"].mean())
    1.0
    """
    grids = as_grids(settings, weights)
    expanded = expand_settings(grids)
    procedures = resolve_methods(methods)
    replications = check_count(replications, "replications")
    seed = check_count(seed, "seed", least=0)
    alpha = check_alpha(alpha)
    _check_executor(executor)

    # Settings take turns, so that an interrupt leaves about as many replications of each.
    plan = [
        Replication(setting, number, replication_seed(seed, setting, number))
        for number in range(replications)
        for setting in expanded
    ]
    size = 1 if executor is None else min(max(len(plan) // _FEWEST_TASKS, 1), _LARGEST_TASK)
    tasks = [plan[first : first + size] for first in range(0, len(plan), size)]
    finished: dict[int, list[Row]] = {}
    interrupted = False
    with eager_bar(len(plan), "replication", shown=progress) as bar:

        def record(task: int, rows: list[Row]) -> None:
            finished[task] = rows
            bar.update(len(tasks[task]))

        try:
            if executor is None:
                for task, batch in enumerate(tasks):
                    record(task, replicate(batch, procedures, alpha))
            else:
                _run_on(executor, tasks, procedures, alpha, record)
        except KeyboardInterrupt:
            interrupted = True

    # Back to the caller's order of settings, whichever task finished first.
    values = itemgetter(*SETTING_COLUMNS)
    rank = {values(vars(setting)): k for k, setting in enumerate(expanded)}
    rows = [row for task in sorted(finished) for row in finished[task]]
    rows.sort(key=lambda row: rank[values(row)])
    results = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    results = results.drop(columns=list(set(OPTIONAL).difference(*grids)))
    results.attrs["interrupted"] = interrupted
    _report(results, len(procedures), len(plan))
    return results


def _check_executor(executor: Executor | None) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor; got a {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    # A process pool has no public way to tell its start method.
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "This process pool forks, and JAX can deadlock in a forked process. Use "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _run_on(
    executor: Executor,
    tasks: Sequence[Sequence[Replication]],
    procedures: Mapping[str, Procedure],
    alpha: float,
    record: Callable[[int, list[Row]], None],
) -> None:
    """Record every task. One that the executor loses or refuses is recorded as failed."""
    pending: dict[Future[list[Row]], int] = {}

    def collect(future: Future[list[Row]]) -> None:
        task = pending[future]
        try:
            record(task, future.result())
        except Exception as error:
            record(task, failed(tasks[task], list(procedures), error))
        del pending[future]

    try:
        for task, batch in enumerate(tasks):
            try:
                pending[executor.submit(replicate, batch, procedures, alpha)] = task
            except Exception as error:
                record(task, failed(batch, list(procedures), error))
        for future in as_completed(pending):
            collect(future)
    finally:
        # Only an interrupt leaves anything pending. Keep what is done, and free the workers.
        for future in [future for future in pending if not future.cancel()]:
            if future.done() and future.exception() is None:
                collect(future)


def _report(results: pd.DataFrame, methods: int, planned: int) -> None:
    # Not warnings: a filter that turns warnings into errors would throw the results away.
    if results.attrs["interrupted"]:
        done = len(results) // methods
        print(f"Interrupted: returning {done} of {planned} replications.", file=sys.stderr)
    errors = results["error"].dropna()
    if len(errors):
        message = f"{len(errors)} of {len(results)} regions failed. The first: {errors.iloc[0]}"
        print(message, file=sys.stderr)
