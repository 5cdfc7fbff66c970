"""Would a curve in a covariate or in an adjustment variable move a region?

A straight line leaves the rest of a curved confounder in both residuals. Adding a few spline terms
of a column shows how far the slope then moves. That matters if it moves an end of the region by a
quarter of its width. It is reported if the effect's curve in a column is also firmly significant,
or else the move that all the columns' curves make together. A column that has a spline already is
judged in the same way, by finer terms: cosines of its ranks.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import betaincc, stdtr

from jaxci.checks import STRICT_LEVEL
from jaxci.checks.independence import check_independence
from jaxci.errors import AssumptionWarning, warn
from jaxci.knowledge.rules import Rules
from jaxci.names import listing
from jaxci.orderings.entropies import Entropies
from jaxci.precision import AGREEMENT, MIN_RESIDUAL_SHARE, TIE
from jaxci.sample.sample import Sample

_MAX_ROWS = 8192  # they show any curve that moves the slope by `_MIN_SHIFT`
_SHARE_OF_WIDTH = 0.25
_MIN_SHIFT = 0.01  # in residual deviations of the effect for one of the cause
_CLEARLY_CURVED = 0.1  # what the cause's curve explains, as a share of what its line does
_MIN_CURVE = 0.01  # the same, as a share of the residual variance
_FREQUENCIES = np.arange(1, 21).reshape(-1, 4)  # of the finer terms, in groups like the others


class Curves:
    """Groups of four further terms, each of a numeric column. `sample` has all columns."""

    def __init__(self, sample: Sample, main: Sample, known: np.ndarray) -> None:
        self._sample = sample
        self._main = main
        self._known = known
        table = sample.rows()
        in_use = (
            np.arange(sample.n) if sample.selection is None else np.flatnonzero(sample.selection)
        )
        self._rows = rows = np.arange(sample.n)
        if sample.n > _MAX_ROWS:
            rows = self._rows = np.sort(
                np.random.default_rng(0).choice(rows, _MAX_ROWS, replace=False)
            )
        values = (table.values[in_use[rows]] - sample.shift).T
        root = np.ones(len(rows)) if sample.weights is None else np.sqrt(sample.weights[rows])

        # Columns are counted from the first variable, so those of the covariates are negative.
        names = table.labels
        plain = [
            k for k, name in enumerate(names) if not table.categorical[k] and names.index(name) == k
        ]
        curved = [k for k in plain if names[k] in sample.columns.curved]
        groups = np.append(plain, np.repeat(curved, len(_FREQUENCIES))).astype(int)
        self._columns = groups - sample.covariate_columns
        self._is_finer = np.arange(len(groups)) >= len(plain)
        self._is_further = self._is_finer | ~np.isin(groups, curved)  # than the model's own terms
        z = values[plain] - values[plain].mean(axis=1, keepdims=True)
        z /= np.maximum(z.std(axis=1, keepdims=True), np.finfo(float).tiny)
        terms = np.stack([z, z, np.abs(z - 0.5), np.abs(z + 0.5)], axis=1)
        terms *= terms * terms
        terms[:, 0] = z * z
        for k in curved:
            ranks = (np.searchsorted(np.sort(values[k]), values[k]) + 0.5) / len(rows)
            terms = np.vstack([terms, np.cos(np.pi * _FREQUENCIES[..., None] * ranks)])
        terms *= root
        self._sizes = np.vecdot(terms, terms)

        design = np.vstack([np.ones((int(sample.center), len(rows))), values]) * root
        design = solve_triangular(sample.joint, design, trans="T", check_finite=False)
        fixed, variables = np.split(design, [-sample.d])
        if sample.n > _MAX_ROWS:  # these rows by themselves are not orthonormal
            _, sizes, fixed = np.linalg.svd(fixed, full_matrices=False)
            fixed = fixed[sizes > AGREEMENT]
            basis, upper = np.linalg.qr((variables - variables @ fixed.T @ fixed).T)
            self._variables, self._factor = basis.T, upper @ sample.factor
        else:
            fixed = fixed / np.sqrt(sample.n)
            self._variables, self._factor = variables / np.sqrt(sample.n), sample.factor
        self._leverage = np.square(fixed).sum(axis=0)
        self._dof = len(rows) - self._leverage.sum()  # left by the mean and the covariates
        self._terms = terms - terms @ fixed.T @ fixed
        self._cross = self._terms @ self._variables.T
        self._own = self._terms @ self._terms.mT

    def warn(
        self,
        pair: tuple[int, int],
        sets: np.ndarray,
        ends: np.ndarray,
        scales: np.ndarray,
        is_open: bool,
    ) -> bool:
        """Judge some sets, whose intervals include the region's ends. Return whether that warns.

        `is_open` says that the order is not settled. A regression in the wrong order is curved even
        in a linear model, unless the errors are Gaussian. So the linear model must then fail too.
        """
        cause, effect = pair
        low, high = ends.min(), ends.max()
        moving: dict[int, None] = {}
        moved = 0.0
        bent = []
        for given, (least, most), scale in zip(sets, ends, scales, strict=True):
            basis = self._basis([*np.flatnonzero(given), cause, effect])
            shifts, curves, line = self._first_look(basis, effect)
            adjusted = ((self._columns < 0) | given[self._columns.clip(0)]) & self._is_further
            needed = max(_SHARE_OF_WIDTH * (high - low) / scale, _MIN_SHIFT)
            suspects = (
                adjusted & (np.abs(shifts) > needed / 8) & (np.abs(shifts) @ adjusted > needed / 2)
            )
            found = [
                k
                for k in np.flatnonzero(suspects).tolist()
                if self._is_curve(k, basis, adjusted.sum())
            ]
            if abs(shifts @ adjusted) > needed / 2 and self._moves_slope(adjusted, basis):
                found = sorted({*found, *self._carrying(shifts * adjusted, needed, len(basis))})
            if found:
                shift = self._shift(found, basis) * scale
                beyond = max(low - least - shift, most + shift - high)
                if beyond > needed * scale:
                    moving |= dict.fromkeys(found)
                    moved = max(moved, beyond)
            own = np.flatnonzero((self._columns == cause) & ~self._is_finer)
            is_large = (curves[own] > max(_CLEARLY_CURVED * line, _MIN_CURVE)).any()
            bent.append(
                is_large and self._is_curve(own[0], basis, 1, adjusted & (curves > _MIN_CURVE / 2))
            )

        labels = self._sample.rows().labels
        cause_name, effect_name = (labels[k - self._sample.d] for k in pair)
        if moving and (not is_open or self._is_not_linear(list(moving), pair)):
            straight = [k for k in moving if not self._is_finer[k]]
            names = [labels[self._columns[k] - self._sample.d] for k in straight or moving]
            names = list(dict.fromkeys(names))
            if straight:
                fault = f"A straight line does not adjust for {listing(names)}: allowing a curve"
                remedy = (
                    f"Pass curved={names!r} to the method jaxci.Robust(math.inf), or transform "
                    "the columns."
                )
            else:
                fault = f"The spline is too stiff to adjust for {listing(names)}: a finer curve"
                remedy = (
                    "Transform the columns, as by a logarithm, and give a threshold or a heap of "
                    "zeros an indicator of its own."
                )
            message = (
                f"{fault} moves an end of the region for {cause_name!r} on {effect_name!r} by "
                f"about {moved:.2g}, so it may miss the true effect. {remedy}"
            )
        elif all(bent) and (not is_open or self._is_not_linear(own.tolist(), pair)):
            message = (
                f"The relation of {effect_name!r} to {cause_name!r} is clearly curved. "
                "So the region is for an average slope, which depends on the values that the cause "
                "takes in this table. Transform the cause, or cut it into a category."
            )
        else:
            return False
        warn(message, AssumptionWarning)
        return True

    def _basis(self, columns: list[int]) -> np.ndarray:
        """Return orthonormal directions for the columns in turn. The last are the residuals."""
        basis, upper = np.linalg.qr(self._factor[:, columns])
        return np.asarray((basis * np.where(np.diagonal(upper) < 0, -1, 1)).T)

    def _fit_terms(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's terms times the last two residuals, and the slopes of the two."""
        along = self._cross @ basis.T
        left = self._own - along[..., :-1] @ along[..., :-1].mT
        left += (TIE * self._sizes + np.finfo(float).tiny)[..., None] * np.eye(left.shape[1])
        return along[..., -2:], np.linalg.solve(left, along[..., -2:])

    def _first_look(self, basis: np.ndarray, effect: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Return how each column's terms move the slope, and the share of u that they explain.

        Also return what the cause's line explains, in the same units.
        """
        along, slopes = self._fit_terms(basis)
        products = along.mT @ slopes[..., -1:]
        line, residual = basis[-2:] @ self._factor[:, effect]
        return -products[:, 0, 0], products[:, 1, 0], float((line / residual) ** 2)

    def _moves_slope(self, columns: np.ndarray, basis: np.ndarray) -> bool:
        """Test the one term that biases the slope: the cause's own curves in the marked columns.

        That finds many slight curves, and one in few rows. The term is made without the effect, so
        choosing it costs no level. Its variance is the largest of HC3, the classical and, with
        clusters, the score test's.
        """
        rows = basis @ self._variables
        given, residual = rows[:-1], rows[-1]
        term = np.tensordot(self._fit_terms(basis)[1][..., 0] * columns[:, None], self._terms)
        term -= given @ term @ given
        size, dof = np.linalg.norm(term), self._dof - len(basis)
        if size < AGREEMENT or dof < 1:
            return False
        term /= size
        slope = term @ residual
        freedom = np.maximum(
            1 - self._leverage - (given**2).sum(axis=0) - term**2, MIN_RESIDUAL_SHARE
        )
        scores = term * (residual - slope * term) / freedom
        variance = max(scores @ scores, (1 - slope**2) / dof, np.finfo(float).tiny)
        if self._sample.clusters is not None:
            sums = np.bincount(self._sample.clusters[0][self._rows], term * residual)
            variance = max(variance, sums @ sums)
        return bool(2 * stdtr(dof, -abs(slope) / np.sqrt(variance)) < STRICT_LEVEL)

    def _carrying(self, shifts: np.ndarray, needed: float, regressors: int) -> list[int]:
        """Return the fewest columns that leave little of the total shift, if the rows allow."""
        total = abs(shifts.sum())
        shifts = shifts * np.sign(shifts.sum())
        order = np.argsort(-shifts)
        count = 1 + np.argmax(total - shifts[order].cumsum() < max(needed / 4, total / 10))
        most = max(int((self._dof - regressors) / 2) // self._terms.shape[1], 1)
        return list(order[: min(count, most)].tolist())

    def _is_curve(
        self, column: int, basis: np.ndarray, tests: int, besides: np.ndarray | None = None
    ) -> bool:
        """Test one column's terms in the last direction's regression, by a sandwich score test.

        The terms of the columns that `besides` marks are in the regression already.
        """
        rows = basis @ self._variables
        if besides is not None and besides.any():
            others = self._terms[besides].reshape(-1, rows.shape[1])
            rows = np.linalg.qr(np.vstack([others, rows]).T)[0].T
        terms = self._terms[column] - self._terms[column] @ rows[:-1].T @ rows[:-1]
        _, sizes, terms = np.linalg.svd(terms / np.sqrt(self._sizes[column])[:, None], False)
        scores = terms[sizes > AGREEMENT] * rows[-1]
        if self._sample.clusters is not None:
            clusters = self._sample.clusters[0][self._rows]
            scores = np.array([np.bincount(clusters, one) for one in scores])
        if not 0 < len(scores) < scores.shape[-1]:
            return False
        count, units = scores.shape
        explained = (np.linalg.lstsq(scores.T, np.ones(units))[0] @ scores).mean()
        return bool(
            tests * betaincc(count / 2, (units - count) / 2, min(explained, 1)) < STRICT_LEVEL
        )

    def _shift(self, columns: list[int], basis: np.ndarray) -> float:
        """Return how the terms of several columns together move the slope, in units of S."""
        rows = basis @ self._variables
        terms = (self._terms[columns] / np.sqrt(self._sizes[columns])[..., None]).reshape(
            -1, rows.shape[1]
        )
        design = np.vstack([terms, rows[:-1]])
        return float(np.linalg.lstsq(design.T, rows[-1], rcond=AGREEMENT)[0][-1])

    def _is_not_linear(self, columns: list[int], pair: tuple[int, int]) -> bool:
        """Whether the likeliest ordering has dependent errors, or one of these curves."""
        cause, effect = pair
        order, is_dependent = self._likeliest
        if is_dependent or effect not in order:
            return True
        earlier = order[: order.index(effect)]
        owner = self._sample.columns.owner or range(self._sample.d)
        given = [k for k, one in enumerate(owner) if one in earlier]
        basis = self._basis([*sorted(given, key=lambda k: k == cause), effect])
        is_earlier = (self._columns < 0) | np.isin(self._columns, earlier)
        if any(self._is_curve(k, basis, len(self._columns)) for k in columns if is_earlier[k]):
            return True
        adjusted = is_earlier & (self._columns != cause) & self._is_further
        return cause in given and self._moves_slope(adjusted, basis)

    @cached_property
    def _likeliest(self) -> tuple[list[int], bool]:
        order = Entropies(self._main, Rules(before=self._known)).greedy_order(0)
        return order.tolist(), check_independence(self._main, order).is_rejected
