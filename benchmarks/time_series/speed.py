"""An impulse response against a loop over statsmodels' regressions. Needs an idle machine."""

import itertools
import math
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import statsmodels.api as sm

import jaxci
from benchmarks import page
from benchmarks.time_series.series import CAUSE, EFFECT, Design, draw
from jaxci.process import one_blas_thread
from jaxci.results.impulse_response import ImpulseResponse

D, LAGS, LAST_HORIZON = 6, 4, 20


def ours(series: np.ndarray) -> ImpulseResponse:
    """Fit the model, and return the response under every order."""
    model = jaxci.fit(series, jaxci.Robust(math.inf), lags=LAGS)
    return model.impulse_response(CAUSE, EFFECT, LAST_HORIZON)


def loop(series: np.ndarray) -> np.ndarray:
    """Return the slope and its interval for each horizon and each adjustment set."""
    past = [series[LAGS - lag : -lag] for lag in range(1, LAGS + 1)]
    controls, present = sm.add_constant(np.hstack(past)), series[LAGS:]
    others = [k for k in range(D) if k != CAUSE]
    sets = [given for size in range(D) for given in itertools.combinations(others, size)]
    results = np.full((LAST_HORIZON + 1, len(sets), 3), np.nan)
    for k, given in enumerate(sets):
        design = np.hstack([controls, present[:, [*given, CAUSE]]])
        for horizon in range(int(EFFECT in given), LAST_HORIZON + 1):
            outcome = present[horizon:, EFFECT]
            fitted = sm.OLS(outcome, design[: len(outcome)]).fit(cov_type="HC2")
            results[horizon, k] = fitted.params[-1], *fitted.conf_int()[-1]
    return results


def seconds(call: Callable[[], object]) -> float:
    """Return the mean time of as many calls as take half a second."""
    started = time.perf_counter()
    for count in itertools.count(1):
        call()
        if (elapsed := time.perf_counter() - started) > 0.5:
            return elapsed / count
    raise AssertionError


def peak_megabytes(call: Callable[[], object]) -> float:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


@one_blas_thread()
def main() -> None:
    """Rewrite the table."""
    warnings.simplefilter("ignore", jaxci.AssumptionWarning)
    lines = []
    for n, rounds in ((500, 15), (5_000, 3), (50_000, 3), (500_000, 1)):
        series, _ = draw(Design([0.9], n=n, d=D), seed=0)
        call = partial(ours, series)
        highest = call().to_frame()["highest_estimate"][1:]
        ratio = "not run"
        if n <= 5_000:
            np.testing.assert_allclose(highest, loop(series)[1:, :, 0].max(axis=1), atol=1e-10)
            # The two alternate, so that a busy spell of the machine slows both.
            mine, theirs = np.transpose(
                [(seconds(call), seconds(partial(loop, series))) for _ in range(rounds)]
            )
            low, median, high = np.quantile(theirs / mine, [0, 0.5, 1])
            ratio = f"{median:.0f} ({low:.0f} to {high:.0f})"
        else:
            mine = [seconds(call) for _ in range(rounds)]
        lines.append(
            [f"{n:,}", f"{np.median(mine):.3g} s", ratio, f"{peak_megabytes(call):.3g} MB"]
        )
    table = page.table(["rows", "time", "times as fast as the loop", "peak memory"], lines)
    note = f"statsmodels {sm.__version__}. {page.machine()}."
    page.rewrite(page.DOCS / "performance.md", {"responses": f"{table}\n\n{note}"})


if __name__ == "__main__":
    main()
