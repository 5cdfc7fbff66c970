"""How each row moves the ends of a region, for a test whose reference is the best RSS."""

import numpy as np

from jaxci.inference.answers import RawRegion
from jaxci.inference.likelihood_ratio.complete_graphs import LikelihoodAnalysis
from jaxci.inference.likelihood_ratio.endpoint_gradients import endpoint_gradients
from jaxci.names import Pair
from jaxci.precision import MIN_RESIDUAL_SHARE


class InfluenceAnalysis(LikelihoodAnalysis):
    """The test must use all rows, and its headroom must be proportional to 1 / n."""

    def influence(self, pair: Pair) -> tuple[np.ndarray, RawRegion]:
        sample = self.problem.sample
        orderings = self.orderings
        n = sample.n
        sample.rows("influence")  # refuses a sample without them
        found = self.accepted([pair])[pair]

        # Leaving a row u out takes u uᵀ / (n (1 − leverage)) off the whitened covariance, and
        # rescales it, which moves no endpoint.
        covariates, rows = np.split(sample.whitened_rows(), [-sample.d], axis=1)
        leverage = (covariates**2).sum(axis=1) / n
        weight = 1 / (n * np.maximum(1 - leverage, MIN_RESIDUAL_SHARE))
        changes = np.zeros((n, 2))
        for end, steps in enumerate(found.ends):
            orders = orderings.lattice.order_through(steps.tolist()), orderings.order
            side = (-1.0, 1.0)[end]
            by_covariance, by_log_threshold = endpoint_gradients(
                orderings.factor, orders, pair, orderings.log_threshold, side
            )
            by_row = np.einsum("ra,ra->r", rows @ by_covariance, rows)
            changes[:, end] = by_log_threshold * orderings.log_threshold / (n - 1) - weight * by_row
        cause, effect = pair
        return changes, self.answer(pair, found, orderings.total_effects[effect, cause])
