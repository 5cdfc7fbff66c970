"""How each row moves the ends of a region, for a test whose reference is the best RSS."""

import numpy as np

from jaxci.batches.influence import endpoint_gradients
from jaxci.methods.base import Answer, Pair
from jaxci.methods.rss_limit.complete_graphs import LikelihoodAnalysis
from jaxci.precision import LEAST_FREEDOM


class InfluenceAnalysis(LikelihoodAnalysis):
    """The test must use all rows, and its headroom must be proportional to 1 / n."""

    def influence(self, pair: Pair) -> tuple[np.ndarray, Answer]:
        sample = self.problem.sample
        space = self.space
        n = sample.n
        sample.rows("influence")  # refuses a sample without them
        found = self.accepted([pair])[pair]

        # Leaving a row u out takes u uᵀ / (n (1 − leverage)) off the whitened covariance, and
        # rescales it, which moves no endpoint.
        covariates, rows = np.split(sample.whitened_rows(), [-sample.d], axis=1)
        leverage = (covariates**2).sum(axis=1) / n
        weight = 1 / (n * np.maximum(1 - leverage, LEAST_FREEDOM))
        changes = np.zeros((n, 2))
        for end, steps in enumerate(found.ends):
            orders = space.lattice.order_through(steps.tolist()), space.order
            side = (-1.0, 1.0)[end]
            by_covariance, by_headroom = endpoint_gradients(
                space.factor, orders, pair, space.headroom, side
            )
            by_row = np.einsum("ra,ra->r", rows @ by_covariance, rows)
            changes[:, end] = by_headroom * space.headroom / (n - 1) - weight * by_row
        cause, effect = pair
        return changes, self.answer(pair, found, space.total_effects[effect, cause])
