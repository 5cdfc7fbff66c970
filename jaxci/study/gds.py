"""Greedy search over DAGs with equal error variances (GDS; Peters and Bühlmann, 2014).

The score is (nd/2) · log Σ v_k + (log n / 2) · edges, where v_k is the variance of variable k
given its parents. Scaled and exponentiated it is Σ v_k · penalty^edges with penalty = n^(1/nd),
so moves are compared without a logarithm.

The searches of all resamples and all starts advance together, one move a step. Each keeps every
variable's regression in swept form, which prices all its moves in O(d²). No table over parent
sets is built, so the cost is polynomial in d.
"""

import numpy as np

from jaxci.errors import ConvergenceError
from jaxci.precision import ROUNDING
from jaxci.study.graphs import indirect_paths, regress_on_parents, toggle

STARTS = 5
# Numbers held by the searches that advance together; each holds d³.
_MOST_VALUES = 1 << 21


def learn_gds(covs: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return the best of five greedy searches for each covariance, as (batch, d, d) edges."""
    count, d, _ = covs.shape
    starts = random_sparse_graphs(count * STARTS, d, rng)
    owner = np.repeat(np.arange(count), STARTS)
    step = max(_MOST_VALUES // d**3, 1)
    parts = [
        descend(covs[owner[first : first + step]], n, starts[first : first + step])
        for first in range(0, len(starts), step)
    ]
    edges, scores = (np.concatenate(part) for part in zip(*parts, strict=True))
    return edges[STARTS * np.arange(count) + scores.reshape(count, STARTS).argmin(axis=1)]


def random_sparse_graphs(count: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """Return DAGs with random orderings and d/2 edges on average, shape (count, d, d)."""
    rank = rng.random((count, d))
    return (rank[:, :, None] > rank[:, None, :]) & (rng.random((count, d, d)) < 1 / (d - 1))


def descend(covs: np.ndarray, n: int, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each start, make the best move until none lowers the score.

    `covs` and `starts` have shape (batch, d, d). Returns the final edges and their scores.
    """
    count, d, _ = covs.shape
    penalty = n ** (1 / (n * d))
    edges = starts.copy()
    swept = regress_on_parents(covs, edges)
    variances = np.einsum("bkkk->bk", swept)  # a view, so it follows every sweep
    changes = _variance_changes(swept.reshape(-1, d, d), np.tile(np.arange(d), count))
    changes = changes.reshape(count, d, d)

    active = np.arange(count)
    # Searches take about as many moves as they end with edges; this is far beyond that.
    for _ in range(20 * d * d):
        total = variances[active].sum(axis=1)
        after = _price_moves(edges[active], changes[active], total, penalty)
        best = after.argmin(axis=1)
        # A move must win by more than rounding error, or two tied graphs could alternate for ever.
        improves = after.min(axis=1) < total * (1 - ROUNDING)
        active = active[improves]
        best = best[improves]
        if not len(active):
            fit = n * d / 2 * np.log(variances.sum(axis=1))
            return edges, fit + np.log(n) / 2 * edges.sum(axis=(1, 2))

        # A reversal toggles two entries: i → j goes and j → i comes.
        kind, head, tail = np.unravel_index(best, (2, d, d))
        reverse = kind == 1
        search = np.concatenate([active, active[reverse]])
        child = np.concatenate([head, tail[reverse]])
        parent = np.concatenate([tail, head[reverse]])
        edges[search, child, parent] ^= True
        swept[search, child] = updated = toggle(swept[search, child], parent)
        changes[search, child] = _variance_changes(updated, child)
    raise ConvergenceError("The greedy search did not settle: the columns are nearly collinear.")


def _variance_changes(swept: np.ndarray, child: np.ndarray) -> np.ndarray:
    """Return, at [b, p], what toggling the parent p adds to the variance of ``child[b]``."""
    batch = np.arange(len(swept))
    changes = -(swept[batch, child] ** 2) / np.einsum("bpp->bp", swept)
    changes[batch, child] = np.inf  # no variable is its own parent
    return changes


def _price_moves(
    edges: np.ndarray, changes: np.ndarray, total: np.ndarray, penalty: float
) -> np.ndarray:
    """Return Σ v_k · penalty^(edges gained) after each move, and infinity for illegal moves.

    The shape is (batch, 2d²): first the toggles of each entry of `edges`, then the reversals.
    """
    indirect = indirect_paths(edges)
    closes_cycle = (edges | indirect).transpose(0, 2, 1)
    toggled = total[:, None, None] + changes
    after = np.full((len(edges), 2, *edges.shape[1:]), np.inf)
    np.copyto(after[:, 0], toggled * np.where(edges, 1 / penalty, penalty), where=~closes_cycle)
    np.copyto(after[:, 1], toggled + changes.transpose(0, 2, 1), where=edges & ~indirect)
    return after.reshape(len(edges), -1)
