"""Test that an experiment leaves alone the equation of each variable that is not its target.

Variable k is regressed on the set A and the covariates in the control rows. If k truly comes next
after A, and a condition spares k, then the residuals of that condition's rows have the mean 0. Let
D be their mean, and S the shift in k that the regression predicts from the shifts in A. The test
statistic is

    t = (|D| − 0.1 |S|) / √(v₀ + v₁),

with Welch's degrees of freedom. Here v₀ is the variance of the control fit's prediction at the
condition's means, and v₁ is that of the condition's mean. Each is the larger of a sandwich estimate
and the value that homoscedastic errors with the control rows' variance would give. A small or
skewed condition would otherwise often understate its variance.

Rows are in the whitened coordinates of the control rows (`estimators/contributions.py`), and each
residual is scaled to a mean square of 1 in those rows.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri, stdtr

from jaxci.estimators.sandwich import effective_dof
from jaxci.estimators.working_model import WorkingModel
from jaxci.inference.two_stage.evidence.source import Source
from jaxci.linalg import residuals_on_sets
from jaxci.names import listing
from jaxci.precision import MIN_RESIDUAL_SHARE
from jaxci.sample.conditions import Experiments
from jaxci.sample.sample import Sample

# No real system is exactly linear. Without this allowance, enough rows reject every ordering.
_ALLOWANCE = 0.1
_BLOCK_ENTRIES = 2**15
_MAX_NAMED_CONDITIONS = 10
# A step takes one unit of work for this many variables, and one more for this many control rows.
_VARIABLES_PER_UNIT_OF_WORK = 200
_ROWS_PER_UNIT_OF_WORK = 20_000


class InvarianceTests(Source):
    """A step has one test for each condition that does not act on the variable that it places."""

    name = "experiments"
    subject = "the experiments"
    assumption = "each condition changes only the equations of its targets"

    def __init__(self, experiments: Experiments, allowance: float = _ALLOWANCE) -> None:
        self._experiments, self._allowance = experiments, allowance
        self._control = control = experiments.control
        self.is_tested = ~experiments.targets.T
        self.n_tests = int(self.is_tested.sum())
        by_condition = [_summarise(control, rows) for rows in experiments.rows]
        means, self._spread, self._row_shares, self._unit_shares = map(
            np.array, zip(*by_condition, strict=True)
        )
        fixed_means, self._means = np.split(means, [-control.d], axis=1)
        self._fixed_distance = np.vecdot(fixed_means, fixed_means)
        self._working = WorkingModel(control)

        rows = control.whitened_rows()
        if control.clusters is not None:
            by_cluster = np.argsort(control.clusters[0], kind="stable")
            rows = rows[by_cluster]
            self._cluster_starts = np.unique(control.clusters[0][by_cluster], return_index=True)[1]
        self._rows = np.ascontiguousarray(rows[:, -control.d :].T)
        self._fixed_influence = fixed_means @ rows[:, : -control.d].T
        # As in HC2. No regression gives a row more leverage than that on all the columns does.
        one_minus_leverage = np.maximum(1 - np.vecdot(rows, rows) / control.n, MIN_RESIDUAL_SHARE)
        self._inflated_rows = self._rows / np.sqrt(one_minus_leverage)

    def pvalues(self, members: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        control = self._control
        unplaced, projection, residual = residuals_on_sets(control.factor, members)
        scale = np.linalg.norm(residual, axis=2, keepdims=True)
        residual /= scale

        # Axes: set, unplaced variable, condition.
        mean_residual = residual @ self._means.T
        predicted = (self._means @ control.factor).T[unplaced] / scale - mean_residual
        excess = np.abs(mean_residual) - self._allowance * np.abs(predicted)
        residual_dof = control.dof - int(members[0].sum())
        error_variance = control.n / residual_dof
        regressor_means = self._means @ projection  # (sets, conditions, d)
        distance = self._fixed_distance + np.vecdot(regressor_means, regressor_means)
        homoscedastic_v0 = error_variance * distance[:, None] / control.n
        c = self._working.correlation(residual)[..., None]
        homoscedastic_v1 = error_variance * ((1 - c) * self._row_shares + c * self._unit_shares)

        # The sandwich can only lower t. So it is needed only where t could matter without it.
        least_relevant_t = -ndtri(0.5 / self.n_tests)
        could_matter = excess > least_relevant_t * np.sqrt(homoscedastic_v0 + homoscedastic_v1)
        could_matter &= self.is_tested[unplaced]
        could_matter &= np.take_along_axis(wanted, unplaced, axis=1)[..., None]
        sets, places, conditions = could_matter.nonzero()

        v0, v1, dof0 = np.empty((3, len(sets)))
        size = max(_BLOCK_ENTRIES // control.n, 8)
        for start in range(0, len(sets), size):
            block = slice(start, start + size)
            u, condition = residual[sets[block], places[block]], conditions[block]
            at = regressor_means[sets[block], condition]
            v0[block], dof0[block] = self._prediction_variance(u, at, condition, residual_dof)
            v1[block] = np.vecdot((self._spread[condition] @ u[..., None])[..., 0], u)
        v0 = np.maximum(v0, homoscedastic_v0[sets, 0, conditions])
        v1 = np.maximum(v1, homoscedastic_v1[could_matter])
        dof1 = np.maximum(1 / self._unit_shares[conditions] - 1, 1)
        welch_dof = (v0 + v1) ** 2 / (v0**2 / dof0 + v1**2 / dof1)

        pvalues = np.ones((len(members), *self.is_tested.shape))
        t = excess[could_matter] / np.sqrt(v0 + v1)
        pvalues[sets, unplaced[sets, places], conditions] = 2 * stdtr(welch_dof, -t)
        return pvalues

    def work(self, members: np.ndarray, wanted: np.ndarray) -> float:
        control = self._control
        per_step = control.d / _VARIABLES_PER_UNIT_OF_WORK + control.n / _ROWS_PER_UNIT_OF_WORK
        return float(np.count_nonzero(wanted) * per_step)

    def without_allowance(self) -> Source:
        return InvarianceTests(self._experiments, allowance=0)

    def describe_contradiction(self, find_failures: Callable[[], np.ndarray]) -> str:
        variables = np.fromiter(self._control.variables, object)
        changes = [
            f"Under the condition {name!r}, the "
            + ("equations of {} seem" if changed.sum() > 1 else "equation of {} seems").format(
                listing(variables[changed])
            )
            + " to have changed."
            for name, changed in zip(self._experiments.names, find_failures().T, strict=True)
            if changed.any()
        ]
        if len(changes) > _MAX_NAMED_CONDITIONS:
            more = f"So it is with {len(changes) - _MAX_NAMED_CONDITIONS} more conditions."
            changes = [*changes[:_MAX_NAMED_CONDITIONS], more]
        advice = (
            "If a condition can act on such a variable directly, list that among its targets in "
            "intervened. A curved relation or a hidden confounder can look the same."
        )
        opening = (
            "No ordering agrees with the experiments, so the regions leave all of them out, and "
            "use the control rows alone."
        )
        return " ".join([opening, *changes, advice])

    def _prediction_variance(
        self, residual: np.ndarray, at: np.ndarray, condition: np.ndarray, residual_dof: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sandwich estimates of v₀, and their degrees of freedom.

        Each row of the arguments is one test, and `at` holds the condition's means of A. The
        prediction is a weighted sum of the control rows' outcomes, with the weights `influence`.
        """
        influence = at @ self._rows
        influence += self._fixed_influence[condition]
        scores = residual @ self._inflated_rows
        scores *= influence
        shares = np.square(influence, out=influence)
        # Without an intercept and a regressor, there is nothing to estimate, and all are zero.
        total = np.maximum(shares.sum(axis=1), np.finfo(float).eps)
        if self._control.clusters is not None:
            scores, shares = (np.add.reduceat(x, self._cluster_starts, 1) for x in (scores, shares))
            # As in the jackknife, with a cluster's share in place of its leverage.
            scores /= np.maximum(1 - shares / total[:, None], MIN_RESIDUAL_SHARE)
        squared_shares = np.maximum(np.vecdot(shares, shares) / total**2, 1 / self._control.n)
        dof = effective_dof(squared_shares, np.array(residual_dof))
        return np.vecdot(scores, scores) / self._control.n**2, dof


def _summarise(control: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return what the test needs of one condition, whose `rows` index the table.

    These are the weighted means of all the columns, the sandwich covariance of the variables'
    means, and the sums of the squared shares of the rows and of the units in those means.
    """
    values = control.whiten(control.rows().values[rows])
    design = control.design.take(rows)
    weights = design.weights_of(None)
    row_shares = (np.ones(len(rows)) if weights is None else weights) / len(rows)
    clusters = design.clusters_of(None)
    units = np.arange(len(rows)) if clusters is None else clusters[0]
    unit_shares = np.bincount(units, row_shares)
    means = row_shares @ values
    deviations = ((values - means) * row_shares[:, None])[:, -control.d :]
    scores = np.array([np.bincount(units, column) for column in deviations.T])
    spread = scores / np.maximum(1 - unit_shares, MIN_RESIDUAL_SHARE) @ scores.T  # as in HC2
    return means, spread, float(row_shares @ row_shares), float(unit_shares @ unit_shares)
