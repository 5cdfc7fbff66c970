"""The HC2 and HC3 variances for independent rows.

Let u be the outcome's residual, r the regressor's residual on the other regressors, and h a row's
leverage. The slope has the variance

    HC2 = Σ [r² u² / (1 − h)] / (Σ r²)²,    HC3 = Σ [r² u² / (1 − h)²] / (Σ r²)².

See MacKinnon and White (1985, doi:10.1016/0304-4076(85)90158-7). HC2 is used unless the sampling
weights are very uneven.
"""

from collections.abc import Iterator

import numpy as np

from jaxci.estimators.contributions import (
    BLOCK_ENTRIES,
    Contributions,
    Directions,
    count_regressors,
    stack_directions,
)
from jaxci.precision import MIN_RESIDUAL_SHARE
from jaxci.sample.sample import Sample

# The design effect is the number of rows over their effective number. Above this value HC3 is used,
# since HC2 understates the errors of the heavily weighted rows.
_MAX_DESIGN_EFFECT = 4


class RowContributions:
    """The whitened rows of a sample, and each row's score in the HC2 or HC3 variance."""

    def __init__(self, sample: Sample) -> None:
        self.count = sample.n
        self.values = np.empty((sample.d, sample.n))
        self.leverage = np.empty(sample.n)  # from the intercept and the covariates alone
        self.power = self.leverage_power_for(sample)  # of 1 − h: 1 for HC2, and 2 for HC3
        self._dof = sample.dof
        self._weights = np.ones(sample.n) if sample.weights is None else sample.weights
        done = 0
        for block in sample.whitened_blocks():
            rows, fixed = slice(done, done + len(block)), block[:, : -sample.d]
            self.values[:, rows] = block[:, -sample.d :].T / np.sqrt(sample.n)
            self.leverage[rows] = np.einsum("tk,tk->t", fixed, fixed) / sample.n
            done += len(block)

    @property
    def order(self) -> np.ndarray:
        """The rows' numbers, in the order in which `contributions` yields them."""
        return np.arange(self.count)

    @staticmethod
    def leverage_power_for(sample: Sample) -> int:
        """Return the power of 1 − h that divides a squared residual: 1 for HC2, and 2 for HC3."""
        return 2 if sample.n > _MAX_DESIGN_EFFECT * sample.effective_units else 1

    def contributions(self, directions: Directions) -> Iterator[Contributions]:
        """Yield the contributions of all the rows, block by block."""
        _, regressors, d = directions.span.shape
        stacked = stack_directions(directions)
        block_size = max(BLOCK_ENTRIES * d // stacked.size, 256)
        for start in range(0, self.count, block_size):
            block = slice(start, start + block_size)
            row_values = stacked.reshape(-1, d) @ self.values[:, block]
            row_values = row_values.reshape(*stacked.shape[:2], -1)
            span, r, u = (
                row_values[:, :regressors],
                row_values[:, regressors:-1],
                row_values[:, -1:],
            )
            regressor_leverage = np.einsum("ckb,ckb->cb", span, span)
            one_minus_leverage = (1 - self.leverage[block] - regressor_leverage)[:, None]
            is_fitted_exactly = one_minus_leverage < MIN_RESIDUAL_SHARE
            one_minus_leverage = np.maximum(one_minus_leverage, MIN_RESIDUAL_SHARE)
            # The score is r u / √(1 − h) for HC2, and r u / (1 − h) for HC3. Here Σ r² = 1.
            divisor = np.sqrt(one_minus_leverage) if self.power == 1 else one_minus_leverage
            score = r * (u / divisor)
            if is_fitted_exactly.any():
                # A row with leverage 1 has a residual of 0 whatever its error, so the root mean
                # square stands in for it.
                dof = self._dof - count_regressors(directions.span)[:, None, None]
                typical = np.sqrt(np.maximum(self._weights[block], 1) / dof)
                score = np.where(is_fitted_exactly, r * typical, score)
            drop = score / divisor if self.power == 1 else score
            yield Contributions(score, drop, r * r, u * u)
