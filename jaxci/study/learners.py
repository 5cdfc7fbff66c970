"""Learn a DAG from each data set in a batch, by greedy search (GDS) or by DirectLiNGAM.

As in the weight matrix, ``edges[..., j, i]`` stands for i → j, so row j lists the parents of j.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxci.errors import ConvergenceError
from jaxci.precision import ROUNDING

STARTS = 5  # greedy searches for each data set
MAX_VALUES = 1 << 21  # the most numbers to hold in one batch of resamples or of searches


def learn_gds(covs: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return the best of five greedy searches for each covariance, as (batch, d, d) edges.

    The score is (nd/2) · log Σ v_k + (log n / 2) · edges, where v_k is the variance of variable k
    given its parents. After scaling and exponentiating, it is Σ v_k · penalty^edges with penalty =
    n^(1/nd), so moves are compared without a logarithm.

    The searches for all data sets and all starts run together, and each makes one move per
    iteration. A move adds, removes or reverses an edge. Each search stores every variable's
    regression as a swept covariance matrix (see `sweep`), from which the scores of all its moves
    follow in O(d²). No table over parent sets is built, so the running time is polynomial in d.

    References
    ----------
    J. Peters and P. Bühlmann (2014). Identifiability of Gaussian structural equation models with
    equal error variances. Biometrika 101, 219–228. doi:10.1093/biomet/ast043
    """
    count, d, _ = covs.shape
    starts = random_sparse_graphs(count * STARTS, d, rng)
    data_set = np.repeat(np.arange(count), STARTS)
    batch_size = max(MAX_VALUES // d**3, 1)  # each search holds d³ numbers
    parts = [
        descend(covs[data_set[first : first + batch_size]], n, starts[first : first + batch_size])
        for first in range(0, len(starts), batch_size)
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
    # A search takes about as many moves as its final graph has edges, so this limit is generous.
    for _ in range(20 * d * d):
        total = variances[active].sum(axis=1)
        after = _scores_after_moves(edges[active], changes[active], total, penalty)
        best = after.argmin(axis=1)
        # A move must improve by more than rounding error, or two tied graphs could alternate for
        # ever.
        improves = after.min(axis=1) < total * (1 - ROUNDING)
        active = active[improves]
        best = best[improves]
        if not len(active):
            fit = n * d / 2 * np.log(variances.sum(axis=1))
            return edges, fit + np.log(n) / 2 * edges.sum(axis=(1, 2))

        # A reversal toggles two entries: i → j goes and j → i comes.
        move_type, head, tail = np.unravel_index(best, (2, d, d))
        reverse = move_type == 1
        search = np.concatenate([active, active[reverse]])
        child = np.concatenate([head, tail[reverse]])
        parent = np.concatenate([tail, head[reverse]])
        edges[search, child, parent] ^= True
        swept[search, child] = updated = sweep(swept[search, child], parent)
        changes[search, child] = _variance_changes(updated, child)
    raise ConvergenceError("The greedy search did not settle: the columns are nearly collinear.")


def _variance_changes(swept: np.ndarray, child: np.ndarray) -> np.ndarray:
    """Return, at [b, p], the change in the variance of ``child[b]`` if p is toggled as a parent."""
    batch = np.arange(len(swept))
    changes = -(swept[batch, child] ** 2) / np.einsum("bpp->bp", swept)
    changes[batch, child] = np.inf  # no variable is its own parent
    return changes


def _scores_after_moves(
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


def learn_lingam(rows: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """Return (batch, d, d) edges, for centred rows of shape (batch, n, d) and their covariances.

    The ordering is DirectLiNGAM's, with pairwise likelihood ratios as the measure of independence.
    Edges are then removed by backward elimination on each variable's BIC.

    References
    ----------
    S. Shimizu et al. (2011). DirectLiNGAM: A direct method for learning a linear non-Gaussian
    structural equation model. Journal of Machine Learning Research 12, 1225–1248. arXiv:1101.2489

    A. Hyvärinen and S. M. Smith (2013). Pairwise likelihood ratios for estimation of non-Gaussian
    structural equation models. Journal of Machine Learning Research 14, 111–152.
    """
    position = positions(rows)
    return prune(covs, rows.shape[1], position[:, :, None] > position[:, None, :])


def positions(rows: np.ndarray) -> np.ndarray:
    """Return each variable's place in its data set's ordering, shape (batch, d)."""
    with jax.enable_x64():
        return np.asarray(_positions(rows))


def prune(covs: np.ndarray, n: int, edges: np.ndarray) -> np.ndarray:
    """Remove each variable's least useful parent for as long as that lowers its BIC."""
    count, d, _ = covs.shape
    swept = regress_on_parents(covs, edges).reshape(-1, d, d)
    parents = edges.reshape(-1, d).copy()
    child = np.tile(np.arange(d), count)
    active = np.arange(count * d)
    while len(active):
        child_row = swept[active, child[active]]
        pivots = np.einsum("bpp->bp", swept)[active]
        increase = np.where(parents[active], -(child_row**2) / pivots, np.inf)
        variance = swept[active, child[active], child[active]]
        drop = n * np.log1p(increase.min(axis=1) / variance) < np.log(n)
        active = active[drop]
        weakest = increase.argmin(axis=1)[drop]
        parents[active, weakest] = False
        swept[active] = sweep(swept[active], weakest)
    return parents.reshape(count, d, d)


def _negentropy(values: jax.Array) -> jax.Array:
    """Approximate how far each standardised row is from Gaussian, by Hyvärinen's formula."""
    size = jnp.abs(values)
    log_cosh = size + jnp.log1p(jnp.exp(-2 * size)) - jnp.log(2.0)  # cosh itself would overflow
    skew = values * jnp.exp(-(values**2) / 2)
    return 79.047 * (log_cosh.mean(axis=-1) - 0.37457) ** 2 + 7.4129 * skew.mean(axis=-1) ** 2


def _regress_out(columns: jax.Array, regressor: jax.Array, remaining: jax.Array) -> jax.Array:
    """Regress one of the standardised `columns` out of the other remaining ones, and rescale."""
    others = remaining & (jnp.arange(len(columns)) != regressor)
    slope = jnp.where(others, (columns * columns[regressor]).mean(axis=1), 0.0)
    return _standardised(columns - slope[:, None] * columns[regressor])


def _standardised(columns: jax.Array) -> jax.Array:
    return columns * jax.lax.rsqrt((columns**2).mean(axis=1, keepdims=True))


@jax.jit
@jax.vmap
def _positions(rows: jax.Array) -> jax.Array:
    """Return each variable's position in DirectLiNGAM's ordering.

    Variables that are already placed are masked and not removed. The arrays then keep their shapes,
    so that one compiled program serves every step.
    """
    d = rows.shape[1]

    def place(step: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        columns, position = state
        remaining = position >= step
        # fit[i, j]: the log-likelihood of i → j, up to terms that both directions share.
        fit = _negentropy(columns)[:, None] + jax.lax.map(
            lambda cause: _negentropy(_regress_out(columns, cause, remaining)), jnp.arange(d)
        )
        evidence_against = jnp.where(remaining, jnp.minimum(fit - fit.T, 0.0) ** 2, 0.0).sum(axis=1)
        source = jnp.argmin(jnp.where(remaining, evidence_against, jnp.inf))
        return _regress_out(columns, source, remaining), position.at[source].set(step)

    return jax.lax.fori_loop(0, d - 1, place, (_standardised(rows.T), jnp.full(d, d - 1)))[1]


def sweep(swept: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """Add a regressor to each regression in a batch, or take it out again.

    This is the sweep operator. Let M be a covariance matrix swept on the set A, and let k lie
    outside A. Then M[k, k] is the variance of k given A, and toggling p changes that variance by
    −M[k, p]² / M[p, p], whether p enters or leaves: M[p, p] is negative exactly when p is in A.

    `swept` has shape (batch, d, d), and `variable` has shape (batch,).

    References
    ----------
    J. H. Goodnight (1979). A tutorial on the SWEEP operator. The American Statistician 33, 149–158.
    doi:10.1080/00031305.1979.10482685
    """
    batch = np.arange(len(swept))
    row = swept[batch, variable]
    pivot = row[batch, variable]
    result = swept - row[:, :, None] * (row / pivot[:, None])[:, None, :]
    result[batch, variable] = result[batch, :, variable] = row / np.abs(pivot)[:, None]
    result[batch, variable, variable] = -1 / pivot
    return result


def regress_on_parents(covs: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return shape (batch, d, d, d): at [b, k], covariance b swept on the parents of k."""
    d = covs.shape[-1]
    swept = np.repeat(covs[:, None], d, axis=1)
    for parent in range(d):
        graph, child = np.nonzero(edges[:, :, parent])
        swept[graph, child] = sweep(swept[graph, child], np.full(len(graph), parent))
    return swept


def edge_weights(covs: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each variable's least-squares coefficients on its parents, shape (batch, d, d)."""
    return np.where(edges, np.einsum("bkkp->bkp", regress_on_parents(covs, edges)), 0.0)


def total_effects(weights: np.ndarray) -> np.ndarray:
    """Return the inverses of I − weights, for a batch of acyclic graphs.

    The product (I + B)(I + B²)(I + B⁴)… sums over all paths. Unlike a general inverse it leaves
    exact zeros where there is no path, which is what lets an interval be exactly [0, 0].
    """
    d = weights.shape[-1]
    total = np.eye(d) + weights
    power = weights
    for _ in range((d - 1).bit_length() - 1):
        power = power @ power
        total = total + total @ power
    return total


def indirect_paths(edges: np.ndarray) -> np.ndarray:
    """Return, at [b, j, i], whether a path of two or more edges leads from i to j in graph b."""
    # With the batch on the last axis, NumPy's inner loops are long even when d is small.
    reachable = edges.transpose(1, 2, 0).copy()
    indirect = np.zeros_like(reachable)
    for middle in range(len(reachable)):
        through = reachable[:, middle, None] & reachable[middle]
        indirect |= through
        reachable |= through
    return np.ascontiguousarray(indirect.transpose(2, 0, 1))
