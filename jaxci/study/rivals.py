"""The usual intervals after causal discovery. They do not reach their nominal coverage."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from jaxci.checks.scaling import warn_about_units
from jaxci.errors import DataError
from jaxci.options import check_alpha, check_count
from jaxci.results.region import Region
from jaxci.sample.building import from_table
from jaxci.sample.sample import Sample
from jaxci.study.learners import MAX_VALUES, edge_weights, learn_gds, learn_lingam, total_effects

# The learners work from covariance matrices. If the correlation matrix has a smaller eigenvalue
# than this, the residual variances are too inaccurate to rank two graphs.
_MIN_EIGENVALUE = 1e-11


def bootstrap_region(
    data: Any,
    cause: Hashable,
    effect: Hashable,
    learner: str = "gds",
    resamples: int = 100,
    seed: int = 0,
    *,
    alpha: float = 0.05,
    covariates: Sequence[Hashable] = (),
    missing: str = "raise",
) -> Region:
    """Return the percentile bootstrap interval, with a graph learned anew from each resample.

    **This interval undercovers.** When edges are weak, the learner drops or reverses them in most
    resamples, and the interval misses the effect far more often than `alpha` says. It is here for
    comparison. For an analysis, use `jaxci.confidence_region`.

    Parameters
    ----------
    data, cause, effect, alpha, covariates, missing
        As for `jaxci.confidence_region`. Covariates are regressed out once, before resampling.
    learner
        ``"gds"``: greedy search for equal error variances (Peters and Bühlmann, 2014,
        doi:10.1093/biomet/ast043), the best of five runs from random sparse graphs. ``"lingam"``:
        DirectLiNGAM (Shimizu et al., 2011, arXiv:1101.2489), which needs non-Gaussian errors, with
        pairwise likelihood ratios for the ordering and backward elimination by BIC for the edges.
    resamples
        How many times the rows are drawn with replacement.
    seed
        Fixes the resamples and the random starts.

    Returns
    -------
    Region
        One interval, from the α/2 to the 1 − α/2 quantile of the resamples' total effects, or no
        interval if both are 0. `estimate` is the effect in the graph learned from all rows.

    Examples
    --------
    >>> from jaxci import study
    >>> data = study.simulate(4, 1000, effect=False).data
    >>> 0 in bootstrap_region(data, 0, 1)
    True
    """
    alpha = check_alpha(alpha)
    sample = from_table(data, covariates, missing=missing)
    warn_about_units(sample)
    pair = sample.pair(cause, effect)
    return bootstrap_regions(sample, [pair], learner, resamples, seed, alpha)[0]


def bootstrap_regions(
    sample: Sample,
    pairs: Sequence[tuple[int, int]],
    learner: str,
    resamples: int,
    seed: int,
    alpha: float,
) -> list[Region]:
    """Return the intervals of many (cause, effect) index pairs from one set of resamples."""
    resamples = check_count(resamples, "resamples", least=2)
    effects = total_effects(_learn_weights(sample, learner, resamples, seed))
    low, high = np.quantile(effects[1:], [alpha / 2, 1 - alpha / 2], axis=0)
    method = f"bootstrap_{learner}"
    return [
        _region(sample, (i, j), low[j, i], high[j, i], effects[0, j, i], alpha, method)
        for i, j in pairs
    ]


def naive_region(
    data: Any,
    cause: Hashable,
    effect: Hashable,
    *,
    seed: int = 0,
    alpha: float = 0.05,
    covariates: Sequence[Hashable] = (),
    missing: str = "raise",
) -> Region:
    """Learn a graph by greedy search, then return the interval that treats it as known.

    **This interval undercovers.** It ignores that the same data chose the graph, and so claims
    certainty that an effect is 0 whenever the search misses a path. It is here for comparison.
    For an analysis, use `jaxci.confidence_region`.

    Parameters
    ----------
    data, cause, effect, alpha, covariates, missing
        As for `jaxci.confidence_region`.
    seed
        Fixes the random starts of the search, which is `bootstrap_region`'s ``"gds"``.

    Returns
    -------
    Region
        Zero alone if the learned graph has no path from cause to effect. Otherwise the t interval
        for the cause's coefficient, in the regression of the effect on the cause and its parents.

    Examples
    --------
    >>> from jaxci import study
    >>> data = study.simulate(4, 1000, effect=False).data
    >>> naive_region(data, 0, 1).intervals
    ()
    """
    alpha = check_alpha(alpha)
    sample = from_table(data, covariates, missing=missing)
    warn_about_units(sample)
    i, j = pair = sample.pair(cause, effect)
    edges = _learn_weights(sample, "gds", 0, seed) != 0
    if total_effects(edges.astype(float))[0, j, i] == 0:  # the number of paths
        return _region(sample, pair, 0.0, 0.0, 0.0, alpha, "naive")

    parents = np.flatnonzero(edges[0, i])
    # The last 2 × 2 block is the factor of the cause and the effect, given the cause's parents.
    factor = np.asarray(np.linalg.qr(sample.factor[:, [*parents, i, j]], mode="r"))
    (cause_norm, projection), (_, residual_norm) = factor[-2:, -2:]
    dof = sample.dof - len(parents) - 1
    slope = projection / cause_norm
    margin = -stdtrit(dof, alpha / 2) * abs(residual_norm / cause_norm) / np.sqrt(dof)
    return _region(sample, pair, slope - margin, slope + margin, slope, alpha, "naive")


def _region(
    sample: Sample,
    pair: tuple[int, int],
    low: float,
    high: float,
    estimate: float,
    alpha: float,
    method: str,
) -> Region:
    return Region(
        cause=sample.variables[pair[0]],
        effect=sample.variables[pair[1]],
        intervals=() if low == high == 0 else ((float(low), float(high)),),
        includes_zero=bool(low <= 0 <= high),
        estimate=float(estimate),
        alpha=alpha,
        method=method,
    )


def _learn_weights(sample: Sample, learner: str, resamples: int, seed: int) -> np.ndarray:
    """Return the learned direct effects, of shape (1 + resamples, d, d).

    The first matrix is learned from the sample itself, and the others from its resamples.
    """
    if learner not in ("gds", "lingam"):
        raise ValueError(f"learner must be 'gds' or 'lingam'; got {learner!r}.")
    # Spawned streams are independent of the one that `simulate` gets from the same seed.
    streams = np.random.default_rng(check_count(seed, "seed", least=0)).spawn(3)
    sample_starts_rng, resample_starts_rng, rows_rng = streams

    # The random starting graphs refer to column positions. Sorting the columns by variance makes
    # the result independent of their order in the data.
    columns = np.argsort((sample.factor**2).sum(axis=0), kind="stable")
    rows = sample.residuals().take(columns, axis=1)
    n = len(rows)
    scale = np.sqrt((rows**2).mean(axis=0))

    weights = [_learn(rows[None], scale, learner, sample_starts_rng)]
    batch_size = max(MAX_VALUES // rows.size, 1)
    for done in range(0, resamples, batch_size):
        resampled = rows.take(
            rows_rng.integers(n, size=(min(batch_size, resamples - done), n)), axis=0
        )
        resampled -= np.full((1, n), 1 / n) @ resampled
        weights.append(_learn(resampled, scale, learner, resample_starts_rng))
    original_order = np.argsort(columns)
    return np.concatenate(weights)[:, original_order[:, None], original_order]


def _learn(
    rows: np.ndarray, scale: np.ndarray, learner: str, rng: np.random.Generator
) -> np.ndarray:
    """Return the direct effects for each centred data set in a batch of shape (batch, n, d)."""
    _, n, d = rows.shape
    covs = rows.transpose(0, 2, 1) @ rows / n
    # `scale` comes from the whole sample, so a column that is constant in a resample is caught too.
    if np.linalg.eigvalsh(covs / np.outer(scale, scale)).min() < _MIN_EIGENVALUE:
        raise DataError(
            "The covariance of the data or of a resample is singular, or nearly so, and no graph "
            f"can be learned from it. A resample holds about 63% of the {n} rows, and needs more "
            f"than {d} distinct ones. Use more rows or fewer variables, and drop columns that "
            "rarely vary or that the others almost determine."
        )
    edges = learn_gds(covs, n, rng) if learner == "gds" else learn_lingam(rows, covs)
    return edge_weights(covs, edges)
