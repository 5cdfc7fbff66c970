"""Run a simulation study, in this process or on an executor, and summarise its results."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import asdict
from operator import itemgetter
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxci.errors import AssumptionWarning, SearchLimitWarning
from jaxci.names import listing
from jaxci.options import check_alpha, check_count
from jaxci.process import one_blas_thread, shared_by_threads
from jaxci.progress import immediate_bar
from jaxci.study.generator import Setting, simulate
from jaxci.study.plan import (
    OPTIONAL_SETTINGS,
    SETTING_COLUMNS,
    Procedure,
    as_grids,
    expand_settings,
    replication_seed,
    resolve_methods,
)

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
_MAX_TASK_SIZE = 20
_MIN_TASKS = 200

Record = dict[str, Any]  # one row of the results

_OUTCOMES = ["covered", "includes_zero", "width", "exact", "seconds"]


class Replication(NamedTuple):
    """All that a worker needs to draw one data set."""

    setting: Setting
    number: int
    seed: int

    def row(self, method: str, **outcome: Any) -> Record:
        """Return one row of the results."""
        identifiers = {"replication": self.number, "seed": self.seed, "method": method}
        return vars(self.setting) | identifiers | outcome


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
        A mapping of `simulate`'s arguments, without the seed. If some values are lists, every
        combination is run. You can also pass a list of such mappings, or a DataFrame with one
        setting in each row.
    methods
        A list, or a mapping from labels, of any of these: a name (``"lrt"``, ``"slrt"``,
        ``"two_stage"``, ``"partial"``, ``"robust"``, ``"non_gaussian"``, ``"bootstrap_gds"``,
        ``"bootstrap_lingam"``, ``"naive"``); a method object such as ``jaxci.Robust(2)``; or a
        function that is called as ``f(data, cause, effect, alpha=..., seed=...)`` and returns a
        `Region`. A setting's `variance_ratio` describes the simulated data, and is not passed to
        ``"robust"``.
    replications
        The number of data sets for each setting. All methods see the same ones.
    seed
        With a setting's values and a replication's number, this fixes that replication's data.
        The workers, the methods and the other settings have no influence.
    executor
        Any `concurrent.futures.Executor`, such as Dask's ``client.get_executor()``. It is left
        open. JAX can deadlock in a forked process, so a process pool must use the ``"spawn"``
        context.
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
        `estimate`, `covered`, `includes_zero`, `width`, `exact`, `seconds` and `error`. A method
        that fails still has its row, with the message in `error`. An `AssumptionWarning` is not a
        failure, and is not shown. After a keyboard interrupt the table holds the finished
        replications, and its ``attrs["interrupted"]`` is True. The columns `errors`,
        `variance_ratio`, `graph` and `weights` (a tuple of rows) are there if they were given.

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

    # The settings are interleaved, so that an interrupt leaves about as many replications of each.
    plan = [
        Replication(setting, number, replication_seed(seed, setting, number))
        for number in range(replications)
        for setting in expanded
    ]
    size = 1 if executor is None else min(max(len(plan) // _MIN_TASKS, 1), _MAX_TASK_SIZE)
    tasks = [plan[first : first + size] for first in range(0, len(plan), size)]
    finished: dict[int, list[Record]] = {}
    interrupted = False
    with immediate_bar(len(plan), "replication", shown=progress) as bar:

        def record(task: int, rows: list[Record]) -> None:
            finished[task] = rows
            bar.update(len(tasks[task]))

        try:
            if executor is None:
                for task, batch in enumerate(tasks):
                    record(task, _replicate(batch, procedures, alpha))
            else:
                _run_on(executor, tasks, procedures, alpha, record)
        except KeyboardInterrupt:
            interrupted = True

    # Restore the caller's order of settings, whichever task finished first.
    values = itemgetter(*SETTING_COLUMNS)
    rank = {values(vars(setting)): k for k, setting in enumerate(expanded)}
    rows = [row for task in sorted(finished) for row in finished[task]]
    rows.sort(key=lambda row: rank[values(row)])
    results = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    results = results.drop(columns=list(set(OPTIONAL_SETTINGS).difference(*grids)))
    results.attrs["interrupted"] = interrupted
    _report_problems(results, len(procedures), len(plan))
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
    record: Callable[[int, list[Record]], None],
) -> None:
    """Run the tasks on the executor. A task that it loses or refuses is recorded as failed."""
    pending: dict[Future[list[Record]], int] = {}

    def collect(future: Future[list[Record]]) -> None:
        task = pending[future]
        try:
            record(task, future.result())
        except Exception as error:
            record(task, _failure_rows(tasks[task], list(procedures), error))
        del pending[future]

    # A queue is used because `as_completed` would wait for ever on the futures that an executor
    # cancels as it shuts down.
    ended: SimpleQueue[Future[list[Record]]] = SimpleQueue()
    try:
        for task, batch in enumerate(tasks):
            try:
                future = executor.submit(_replicate, batch, procedures, alpha)
                pending[future] = task
                future.add_done_callback(ended.put)
            except Exception as error:
                record(task, _failure_rows(batch, list(procedures), error))
        while pending:
            collect(ended.get())
    finally:
        # Only an interrupt leaves anything pending. Keep what is done, and free the workers.
        for future in [future for future in pending if not future.cancel()]:
            if future.done() and future.exception() is None:
                collect(future)


def _report_problems(results: pd.DataFrame, methods: int, planned: int) -> None:
    # These are printed, because a filter that turns warnings into errors would lose the results.
    if results.attrs["interrupted"]:
        done = len(results) // methods
        print(f"Interrupted: returning {done} of {planned} replications.", file=sys.stderr)
    errors = results["error"].dropna()
    if len(errors):
        message = f"{len(errors)} of {len(results)} regions failed. The first: {errors.iloc[0]}"
        print(message, file=sys.stderr)


def _replicate(
    batch: Sequence[Replication], procedures: Mapping[str, Procedure], alpha: float
) -> list[Record]:
    """Return one row for each replication and method, whether it succeeds or not."""
    with _expected_warnings_ignored(), one_blas_thread():
        return [
            row for replication in batch for row in _apply_methods(replication, procedures, alpha)
        ]


def _failure_rows(
    batch: Sequence[Replication], labels: Sequence[str], error: BaseException
) -> list[Record]:
    """Return the rows of replications that failed before any method gave a result."""
    return [
        replication.row(label, error=_describe(error)) for replication in batch for label in labels
    ]


def _apply_methods(
    replication: Replication, procedures: Mapping[str, Procedure], alpha: float
) -> list[Record]:
    """Simulate one data set, and return a row of results for each method."""
    try:
        simulation = simulate(**asdict(replication.setting), seed=replication.seed)
    except Exception as error:
        return _failure_rows([replication], list(procedures), error)
    truth = float(simulation.total_effects[1, 0])
    rows = []
    for label, procedure in procedures.items():
        data = simulation.data.copy()  # a caller's own function might change it
        start = time.perf_counter()
        try:
            region = procedure(data, 0, 1, alpha=alpha, seed=replication.seed)
            outcome: Record = {
                "estimate": region.estimate,
                "covered": truth in region,
                "includes_zero": region.includes_zero,
                "width": region.width,
                "exact": region.exact,
            }
        except Exception as error:
            outcome = {"error": _describe(error)}
        seconds = time.perf_counter() - start
        rows.append(replication.row(label, truth=truth, seconds=seconds, **outcome))
    return rows


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


@shared_by_threads
@contextmanager
def _expected_warnings_ignored() -> Iterator[None]:
    """Ignore the warnings that a study expects.

    A study may violate the assumptions on purpose, and it records search limits in the column
    `exact`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)
        warnings.simplefilter("ignore", SearchLimitWarning)
        yield


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """Reduce the table from `run` to one row for each setting and method.

    Parameters
    ----------
    results
        The table that `run` returns, or several of them joined by `pandas.concat`.

    Returns
    -------
    DataFrame
        The setting's columns and `method`, then:

        replications, failures
            The number of replications, and the number of those that ended in an error.
        coverage, coverage_se
            The share of all replications whose region covers the true effect, and its standard
            error. A failure counts as a miss, so failing never improves coverage.
        includes_zero, includes_zero_se, width, width_se
            The share of regions that contain zero and their mean width, with standard errors.
        exact, seconds
            The share of exact regions, and the mean time. A method's first call in a process
            includes its compilation.

        All but the first four average over the replications that did not fail.

    Examples
    --------
    >>> from jaxci import study
    >>> results = study.run({"d": 3, "n": 200}, "lrt", replications=5, progress=False)
    >>> summarize(results)[["method", "replications", "failures", "coverage"]]
      method  replications  failures  coverage
    0    lrt             5         0       1.0
    """
    columns = getattr(results, "columns", ())
    keys = [
        name
        for name in (*SETTING_COLUMNS, "method")
        if name in columns or name not in OPTIONAL_SETTINGS
    ]
    absent = [name for name in (*keys, *_OUTCOMES, "error") if name not in columns]
    if absent:
        raise ValueError(f"Pass the table that study.run returns. This lacks {listing(absent)}.")

    failed = results["error"].notna()
    outcomes = results[_OUTCOMES].astype("Float64").astype(float).mask(failed, axis=0)
    table = results[keys].assign(**outcomes.fillna({"covered": 0.0}), failed=failed)
    summary = table.groupby(keys, sort=False, dropna=False).agg(
        replications=("failed", "size"),
        failures=("failed", "sum"),
        coverage=("covered", "mean"),
        coverage_se=("covered", _binomial_standard_error),
        includes_zero=("includes_zero", "mean"),
        includes_zero_se=("includes_zero", _binomial_standard_error),
        width=("width", "mean"),
        width_se=("width", "sem"),
        exact=("exact", "mean"),
        seconds=("seconds", "mean"),
    )
    return summary.reset_index()


def _binomial_standard_error(hits: pd.Series) -> float:
    """Return the binomial standard error, √(p(1 − p) / count)."""
    return float(np.sqrt(hits.var(ddof=0) / max(hits.count(), 1)))
