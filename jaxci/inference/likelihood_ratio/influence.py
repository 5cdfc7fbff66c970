"""How leaving out each row moves the lowest and highest endpoint of a region, to first order."""

import numpy as np

from jaxci.inference.answers import RawRegion
from jaxci.inference.likelihood_ratio.complete_graphs import LikelihoodAnalysis
from jaxci.inference.likelihood_ratio.endpoint_gradients import endpoint_gradients
from jaxci.names import Pair
from jaxci.precision import MIN_RESIDUAL_SHARE


class InfluenceAnalysis(LikelihoodAnalysis):
    """Adds `influence` to the analysis of complete graphs.

    The test must use all the rows, its reference must be the best RSS, and log(limit / best RSS)
    must be proportional to 1 / n. All three hold for the LRT.
    """

    def influence(self, pair: Pair) -> tuple[np.ndarray, RawRegion]:
        sample = self.problem.sample
        orderings = self.orderings
        n = sample.n
        sample.rows("influence")  # raises an error if the sample has no rows
        accepted = self.accepted([pair])[pair]

        # Leaving out a row u subtracts u uᵀ / (n (1 − leverage)) from the whitened covariance. It
        # also rescales the covariance, but that moves no endpoint. And with n − 1 rows, the log
        # threshold grows by the share 1 / (n − 1).
        covariates, rows = np.split(sample.whitened_rows(), [-sample.d], axis=1)
        leverage = (covariates**2).sum(axis=1) / n
        weight = 1 / (n * np.maximum(1 - leverage, MIN_RESIDUAL_SHARE))
        changes = np.zeros((n, 2))
        for end, steps in enumerate(accepted.ends):
            orders = orderings.lattice.order_through(steps.tolist()), orderings.order
            side = (-1.0, 1.0)[end]
            by_covariance, by_log_threshold = endpoint_gradients(
                orderings.factor, orders, pair, orderings.log_threshold, side
            )
            by_row = np.einsum("ra,ra->r", rows @ by_covariance, rows)
            changes[:, end] = by_log_threshold * orderings.log_threshold / (n - 1) - weight * by_row
        cause, effect = pair
        estimate = orderings.total_effects[effect, cause]
        return changes, self._build_region(pair, accepted, estimate)
