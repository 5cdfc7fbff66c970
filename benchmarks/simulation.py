"""What the coverage benchmarks share: their command line, and replications on several processes."""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import jaxci
from benchmarks import page

Rows = list[dict[str, Any]]


def main(
    description: str | None,
    replicate: Callable[..., Rows],
    settings: Sequence[tuple[Any, ...]],
    tables: Callable[[pd.DataFrame], dict[str, str]],
    target: str,
) -> None:
    """Call ``replicate(*setting, seed)`` many times, and put the `tables` on the page `target`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.replications)
    tasks = [(*s, 10**6 * k + seed) for k, s in enumerate(settings) for seed in seeds]
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        done = pool.map(partial(quietly, replicate), tasks, chunksize=20)
        rows = [row for rows in tqdm(done, total=len(tasks), disable=None) for row in rows]
    page.rewrite(page.DOCS / target, tables(pd.DataFrame(rows)))


def quietly(replicate: Callable[..., Rows], arguments: tuple[Any, ...]) -> Rows:
    """Run one replication without showing warnings. Its rows record those that matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxci.AssumptionWarning)
        warnings.simplefilter("ignore", jaxci.SearchLimitWarning)
        return replicate(*arguments)


def outcome(region: jaxci.Region, truth: float) -> dict[str, Any]:
    """Return whether a region covers the truth, its width, and whether it is exact."""
    return {"covered": truth in region, "width": region.width, "exact": region.exact}


def coverage_and_width(cell: pd.DataFrame) -> str:
    """Format the coverage and the median width. A mean would be infinite if one region is."""
    if cell["covered"].isna().all():
        return "too few rows"
    return f"{cell['covered'].eq(True).mean():.3f} / {np.median(cell['width'].dropna()):.3g}"
