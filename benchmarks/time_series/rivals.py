"""Impulse responses beside statsmodels' VAR band, and the bootstrap of lingam's VARLiNGAM."""

import argparse
import math
import subprocess
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from statsmodels.tsa.api import VAR

import jaxci
from benchmarks import page
from benchmarks.time_series.series import CAUSE, EFFECT, LAGS, LAST_HORIZON, Design, draw, responses

DESIGNS = {
    "roots up to 0.5": Design(),
    "a unit root": Design([1]),
    "a unit root, and volatility clusters": Design([1], garch=True),
    "a unit root, and skewed shocks": Design([1], skewed=True),
}
HORIZONS = [1, 4, 12]
# lingam needs an older SciPy than jaxci does, so it runs in an interpreter of its own.
BOOTSTRAP = f"""
import sys, warnings, numpy, lingam, threadpoolctl
warnings.simplefilter("ignore")
threadpoolctl.threadpool_limits(1)
numpy.random.seed(0)
fits = [
    lingam.VARLiNGAM({LAGS}, criterion=None).bootstrap(series, n_sampling=100).adjacency_matrices_
    for series in numpy.load(sys.argv[1])
]
numpy.savez(sys.argv[2], fits=fits, version=lingam.__version__)
"""


def var_covers(series: np.ndarray, truth: np.ndarray, order: list[int]) -> np.ndarray:
    """Return where the band that statsmodels plots for a Cholesky order covers the truth."""
    fitted = VAR(series[:, order]).fit(LAGS).irf(LAST_HORIZON)
    cells = HORIZONS, order.index(EFFECT), order.index(CAUSE)
    return np.abs(fitted.orth_irfs[cells] - truth) <= 1.96 * fitted.stderr(orth=True)[cells]


def jaxci_covers(series: np.ndarray, truth: np.ndarray, method: str | jaxci.Method) -> list[bool]:
    response = jaxci.fit(series, method, lags=LAGS).impulse_response(CAUSE, EFFECT, HORIZONS)
    return [value in region for value, region in zip(truth, response.values(), strict=True)]


def bootstrap_covers(fits: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return where the percentile band of some bootstrap fits [B₀, B₁, B₂] covers the truth."""
    draws = []
    for within, first, second in (np.hsplit(fit, LAGS + 1) for fit in fits):
        impact = np.linalg.inv(np.eye(len(within)) - within)
        draws.append(responses(impact, impact @ first, impact @ second)[HORIZONS, EFFECT, CAUSE])
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    return (low <= truth) & (truth <= high)


def run_lingam(python: str, all_series: list[np.ndarray]) -> tuple[np.ndarray, str]:
    """Return the bootstrap fits of each series, and lingam's version."""
    with tempfile.TemporaryDirectory() as folder:
        given, returned = Path(folder, "series.npy"), Path(folder, "fits.npz")
        np.save(given, all_series)
        subprocess.run([python, "-c", BOOTSTRAP, given, returned], check=True)
        with np.load(returned) as saved:
            return saved["fits"], str(saved["version"])


def main() -> None:
    """Rewrite the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that has the package lingam")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--bootstrapped", type=int, default=100, help="the series for lingam")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxci.AssumptionWarning)
    bands = {
        "VAR, true order": partial(var_covers, order=[0, 1, 2, 3]),
        "VAR, cause and effect swapped": partial(var_covers, order=[0, 2, 1, 3]),
        "jaxci, no order": partial(jaxci_covers, method=jaxci.Robust(math.inf)),
        "jaxci, `non_gaussian`": partial(jaxci_covers, method="non_gaussian"),
    }
    drawn = [
        [draw(design, seed) for seed in range(options.replications)] for design in DESIGNS.values()
    ]
    with ThreadPoolExecutor(2) as pool:
        few = [[series for series, _ in cases[: options.bootstrapped]] for cases in drawn]
        bootstraps = list(pool.map(partial(run_lingam, options.python), few))
    lines = []
    for label, cases, (fits, _) in zip(DESIGNS, drawn, bootstraps, strict=True):
        truths = [truth[HORIZONS, EFFECT, CAUSE] for _, truth in cases]
        all_series = [series for series, _ in cases]
        covered = [list(map(covers, all_series, truths)) for covers in bands.values()]
        covered.append(list(map(bootstrap_covers, fits, truths)))
        shares = (np.mean(one, axis=0) for one in covered)
        lines.append([label, *(", ".join(f"{share:.2f}" for share in one) for one in shares)])
    note = (
        f"{options.replications:,} series per row; {options.bootstrapped:,} for lingam "
        f"{bootstraps[0][1]}, with 100 resamples each."
    )
    table = page.table(["design", *bands, "`VARLiNGAM` bootstrap"], lines)
    page.rewrite(page.DOCS / "evidence.md", {"response-rivals": f"{table}\n\n{note}"})


if __name__ == "__main__":
    main()
