"""Test whether a nonlinear term in a covariate or an adjustment variable would move a region.

If a confounder has a curved effect, a linear adjustment leaves part of it in the residuals of both
the cause and the effect. Adding a few spline terms of that column shows how far the slope would
move. A warning needs two things. First, an end of the region must move by a quarter of the region's
width. Second, the evidence must be significant at the strict level: either for one column's terms
in the effect's regression, or for the shift in the slope from all columns' terms together.

A column that already has a spline is tested in the same way with finer terms, which are cosines of
its ranks. A separate warning says when the effect is clearly curved in the cause itself.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import betaincc, stdtr

from jaxci.checks import STRICT_LEVEL
from jaxci.checks.independence import check_independence
from jaxci.errors import AssumptionWarning, warn_together
from jaxci.knowledge.rules import Rules
from jaxci.names import listing, listing_of_pairs
from jaxci.orderings.entropies import Entropies
from jaxci.precision import AGREEMENT, MIN_RESIDUAL_SHARE, TIE
from jaxci.sample.sample import Sample

_MAX_ROWS = 8192  # enough to detect a curve that moves the slope by `_MIN_SHIFT`
_SHARE_OF_WIDTH = 0.25
# Shifts of the slope are multiples of S, the effect's residual standard deviation over the cause's.
_MIN_SHIFT = 0.01
# The effect is clearly curved in the cause if the cause's nonlinear terms explain both this share
# of what its linear term explains, and `_MIN_CURVE_SHARE` of the residual variance.
_CLEARLY_CURVED = 0.1
_MIN_CURVE_SHARE = 0.01
_FREQUENCIES = np.arange(1, 21).reshape(-1, 4)  # of the cosines, in groups of four


class Curves:
    """The nonlinear terms of a sample's numeric columns, and the tests that use them.

    The terms come in groups of four. Each numeric column has a group of cubic spline terms, and a
    column with a spline of its own also has five groups of cosines.

    `sample` has every indicator and spline term as a column, and `unexpanded` has one column a
    variable. `known` holds the precedences that the knowledge implies.
    """

    def __init__(self, sample: Sample, unexpanded: Sample, known: np.ndarray) -> None:
        self._sample = sample
        self._unexpanded = unexpanded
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
        sqrt_weights = (
            np.ones(len(rows)) if sample.weights is None else np.sqrt(sample.weights[rows])
        )

        # `_columns` holds each group's column. It counts from the first variable, so the covariates
        # have negative indices.
        names = table.labels
        numeric = [
            k for k, name in enumerate(names) if not table.categorical[k] and names.index(name) == k
        ]
        curved = [k for k in numeric if names[k] in sample.columns.curved]
        group_columns = np.append(numeric, np.repeat(curved, len(_FREQUENCIES))).astype(int)
        self._columns = group_columns - sample.covariate_columns
        self._is_finer = np.arange(len(group_columns)) >= len(numeric)
        # A column's spline terms add nothing if the model already gives it a spline.
        self._is_new = self._is_finer | ~np.isin(group_columns, curved)
        z = values[numeric] - values[numeric].mean(axis=1, keepdims=True)
        z /= np.maximum(z.std(axis=1, keepdims=True), np.finfo(float).tiny)
        # The four spline terms are z², z³, |z − ½|³ and |z + ½|³.
        terms = np.stack([z, z, np.abs(z - 0.5), np.abs(z + 0.5)], axis=1)
        terms *= terms * terms
        terms[:, 0] = z * z
        for k in curved:
            ranks = (np.searchsorted(np.sort(values[k]), values[k]) + 0.5) / len(rows)
            terms = np.vstack([terms, np.cos(np.pi * _FREQUENCIES[..., None] * ranks)])
        terms *= sqrt_weights
        self._term_squares = np.vecdot(terms, terms)

        design = np.vstack([np.ones((int(sample.center), len(rows))), values]) * sqrt_weights
        design = solve_triangular(sample.joint, design, trans="T", check_finite=False)
        fixed, variables = np.split(design, [-sample.d])
        if sample.n > _MAX_ROWS:  # the columns are not orthonormal over a subsample
            _, singular_values, fixed = np.linalg.svd(fixed, full_matrices=False)
            fixed = fixed[singular_values > AGREEMENT]
            basis, upper = np.linalg.qr((variables - variables @ fixed.T @ fixed).T)
            self._variables, self._factor = basis.T, upper @ sample.factor
        else:
            fixed = fixed / np.sqrt(sample.n)
            self._variables, self._factor = variables / np.sqrt(sample.n), sample.factor
        self._leverage = np.square(fixed).sum(axis=0)
        self._dof = len(rows) - self._leverage.sum()  # after the intercept and the covariates
        self._terms = terms - terms @ fixed.T @ fixed
        self._term_variable_products = self._terms @ self._variables.T
        self._term_products = self._terms @ self._terms.mT

    def warn(
        self,
        pair: tuple[int, int],
        sets: np.ndarray,
        ends: np.ndarray,
        scales: np.ndarray,
        order_is_uncertain: bool,
    ) -> None:
        """Warn if a curve would move the region.

        `sets` holds the adjustment sets to test, with their intervals in `ends` and their S in
        `scales`. They include the sets that give the two ends of the region.

        Unless the errors are Gaussian, a regression in the wrong causal order is curved even in a
        linear model. So if the order is uncertain, a warning also needs evidence against the linear
        model in the most likely ordering.
        """
        cause, effect = pair
        low, high = ends.min(), ends.max()
        moving_groups: dict[int, None] = {}
        largest_move = 0.0
        curved_in_cause = True
        for given, (set_low, set_high), scale in zip(sets, ends, scales, strict=True):
            basis = self._basis([*np.flatnonzero(given), cause, effect])
            shifts, explained, explained_by_line = self._screen_groups(basis, effect)
            adjusted = ((self._columns < 0) | given[self._columns.clip(0)]) & self._is_new
            relevant_shift = max(_SHARE_OF_WIDTH * (high - low) / scale, _MIN_SHIFT)
            suspects = (
                adjusted
                & (np.abs(shifts) > relevant_shift / 8)
                & (np.abs(shifts) @ adjusted > relevant_shift / 2)
            )
            significant = [
                k
                for k in np.flatnonzero(suspects).tolist()
                if self._is_significant(k, basis, adjusted.sum())
            ]
            total_is_large = abs(shifts @ adjusted) > relevant_shift / 2
            if total_is_large and self._shift_is_significant(adjusted, basis):
                main = self._main_contributors(shifts * adjusted, relevant_shift, len(basis))
                significant = sorted({*significant, *main})
            if significant:
                shift = self._joint_shift(significant, basis) * scale
                beyond = max(low - set_low - shift, set_high + shift - high)
                if beyond > relevant_shift * scale:
                    moving_groups |= dict.fromkeys(significant)
                    largest_move = max(largest_move, beyond)
            cause_group = np.flatnonzero((self._columns == cause) & ~self._is_finer)
            min_explained = max(_CLEARLY_CURVED * explained_by_line, _MIN_CURVE_SHARE)
            is_large = bool((explained[cause_group] > min_explained).any())
            other_curves = adjusted & (explained > _MIN_CURVE_SHARE / 2)
            if curved_in_cause:  # it must be so given every set
                curved_in_cause = is_large and self._is_significant(
                    cause_group[0], basis, 1, other_curves
                )

        sample = self._sample
        pair_names = sample.names_of(pair)
        if moving_groups and (
            not order_is_uncertain or self._linear_model_fails(list(moving_groups), pair)
        ):
            without_spline = [k for k in moving_groups if not self._is_finer[k]]
            labels = sample.rows().labels
            names = [labels[self._columns[k] - sample.d] for k in without_spline or moving_groups]
            to_curve = [sample.lagged_variables.get(name, name) for name in names]
            describe = _describe_straight_lines if without_spline else _describe_stiff_splines
            finding = _CurvedAdjustment(pair_names, names, to_curve, largest_move)
            warn_together(describe, finding, AssumptionWarning)
        elif curved_in_cause and (
            not order_is_uncertain or self._linear_model_fails(cause_group.tolist(), pair)
        ):
            warn_together(_describe_curved_effects, pair_names, AssumptionWarning)

    def _basis(self, columns: list[int]) -> np.ndarray:
        """Return the direction of each column's residual on the columns before it, one a row."""
        basis, upper = np.linalg.qr(self._factor[:, columns])
        return np.asarray((basis * np.where(np.diagonal(upper) < 0, -1, 1)).T)

    def _fit_terms(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regress the residuals of the cause and of the effect on each group's terms.

        Return the terms' products with those two residuals, and the coefficients.
        """
        products = self._term_variable_products @ basis.T
        residual_products = self._term_products - products[..., :-1] @ products[..., :-1].mT
        ridge = TIE * self._term_squares + np.finfo(float).tiny
        residual_products += ridge[..., None] * np.eye(residual_products.shape[1])
        return products[..., -2:], np.linalg.solve(residual_products, products[..., -2:])

    def _screen_groups(
        self, basis: np.ndarray, effect: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return each group's approximate shift of the slope, and the variance that it explains.

        The third value is the variance that the cause's linear term explains. Variances are
        relative to the effect's residual variance.
        """
        along, slopes = self._fit_terms(basis)
        products = along.mT @ slopes[..., -1:]
        line, residual = basis[-2:] @ self._factor[:, effect]
        return -products[:, 0, 0], products[:, 1, 0], float((line / residual) ** 2)

    def _shift_is_significant(self, groups: np.ndarray, basis: np.ndarray) -> bool:
        """Test whether the marked groups together shift the slope.

        Only one combination of their terms can bias the slope: the one that predicts the cause. A
        test of that single term can detect many slight curves, or one curve in a small sample. The
        term is chosen without looking at the effect, so the test keeps its level. Its variance is
        the largest of HC3, the classical one and, with clusters, that of the score test.
        """
        rows = basis @ self._variables
        given, residual = rows[:-1], rows[-1]
        term = np.tensordot(self._fit_terms(basis)[1][..., 0] * groups[:, None], self._terms)
        term -= given @ term @ given
        norm, dof = np.linalg.norm(term), self._dof - len(basis)
        if norm < AGREEMENT or dof < 1:
            return False
        term /= norm
        slope = term @ residual
        one_minus_leverage = np.maximum(
            1 - self._leverage - (given**2).sum(axis=0) - term**2, MIN_RESIDUAL_SHARE
        )
        scores = term * (residual - slope * term) / one_minus_leverage
        variance = max(scores @ scores, (1 - slope**2) / dof, np.finfo(float).tiny)
        if self._sample.clusters is not None:
            sums = np.bincount(self._sample.clusters[0][self._rows], term * residual)
            variance = max(variance, sums @ sums)
        return bool(2 * stdtr(dof, -abs(slope) / np.sqrt(variance)) < STRICT_LEVEL)

    def _main_contributors(
        self, shifts: np.ndarray, relevant_shift: float, regressors: int
    ) -> list[int]:
        """Return the fewest groups that account for nearly all of the total shift.

        Their terms may use at most half of the residual degrees of freedom, but one group is always
        returned.
        """
        total = abs(shifts.sum())
        shifts = shifts * np.sign(shifts.sum())
        order = np.argsort(-shifts)
        count = 1 + np.argmax(total - shifts[order].cumsum() < max(relevant_shift / 4, total / 10))
        max_groups = max(int((self._dof - regressors) / 2) // self._terms.shape[1], 1)
        return list(order[: min(count, max_groups)].tolist())

    def _is_significant(
        self, group: int, basis: np.ndarray, n_tests: int, adjusted_for: np.ndarray | None = None
    ) -> bool:
        """Test one group's terms by a sandwich score test, Bonferroni-corrected for `n_tests`.

        The regression is that of the last direction in `basis` on the others, and on the groups
        that `adjusted_for` marks.
        """
        rows = basis @ self._variables
        if adjusted_for is not None and adjusted_for.any():
            others = self._terms[adjusted_for].reshape(-1, rows.shape[1])
            rows = np.linalg.qr(np.vstack([others, rows]).T)[0].T
        terms = self._terms[group] - self._terms[group] @ rows[:-1].T @ rows[:-1]
        _, singular_values, terms = np.linalg.svd(
            terms / np.sqrt(self._term_squares[group])[:, None], False
        )
        scores = terms[singular_values > AGREEMENT] * rows[-1]
        if self._sample.clusters is not None:
            clusters = self._sample.clusters[0][self._rows]
            scores = np.array([np.bincount(clusters, one) for one in scores])
        if not 0 < len(scores) < scores.shape[-1]:
            return False
        n_terms, n_units = scores.shape
        explained = (np.linalg.lstsq(scores.T, np.ones(n_units))[0] @ scores).mean()
        return bool(
            n_tests * betaincc(n_terms / 2, (n_units - n_terms) / 2, min(explained, 1))
            < STRICT_LEVEL
        )

    def _joint_shift(self, groups: list[int], basis: np.ndarray) -> float:
        """Return how far the terms of several groups together move the slope, in multiples of S."""
        rows = basis @ self._variables
        terms = (self._terms[groups] / np.sqrt(self._term_squares[groups])[..., None]).reshape(
            -1, rows.shape[1]
        )
        design = np.vstack([terms, rows[:-1]])
        return float(np.linalg.lstsq(design.T, rows[-1], rcond=AGREEMENT)[0][-1])

    def _linear_model_fails(self, groups: list[int], pair: tuple[int, int]) -> bool:
        """Return whether the data reject the linear model in the most likely ordering too.

        They do if its errors are dependent, if one of `groups` is significant in the effect's
        regression, or if the earlier columns' terms together shift the slope significantly.
        """
        cause, effect = pair
        order, is_dependent = self._greedy_fit
        if is_dependent or effect not in order:
            return True
        earlier = order[: order.index(effect)]
        given = sorted(self._sample.columns.in_order(np.array(earlier, int)).tolist())
        basis = self._basis([*sorted(given, key=lambda k: k == cause), effect])
        is_earlier = (self._columns < 0) | np.isin(self._columns, earlier)
        if any(self._is_significant(k, basis, len(self._columns)) for k in groups if is_earlier[k]):
            return True
        adjusted = is_earlier & (self._columns != cause) & self._is_new
        return cause in given and self._shift_is_significant(adjusted, basis)

    @cached_property
    def _greedy_fit(self) -> tuple[list[int], bool]:
        """The greedy ordering by the residuals' entropies, and whether its errors are dependent."""
        order = Entropies(self._unexpanded, Rules(before=self._known)).greedy_order(0)
        return order.tolist(), check_independence(self._unexpanded, order).is_rejected


class _CurvedAdjustment(NamedTuple):
    """The columns whose curves would move one pair's region."""

    pair: tuple[Hashable, Hashable]
    columns: list[Hashable]
    to_curve: list[Hashable]  # the same, but with each lag replaced by its variable
    move: float


def _describe_straight_lines(findings: list[_CurvedAdjustment]) -> str:
    columns, moves = _columns_and_moves(findings)
    to_curve = list(dict.fromkeys(name for one in findings for name in one.to_curve))
    return (
        f"A straight line does not adjust for {columns}: allowing a curve {moves} Pass "
        f"curved={to_curve!r} to the method jaxci.Robust(math.inf), or transform the columns."
    )


def _describe_stiff_splines(findings: list[_CurvedAdjustment]) -> str:
    columns, moves = _columns_and_moves(findings)
    return (
        f"The spline is too stiff to adjust for {columns}: a finer curve {moves} Transform the "
        "columns, as by a logarithm, and give a threshold or a heap of zeros an indicator of its "
        "own. Look for outliers too, since each costs the spline a term."
    )


def _columns_and_moves(findings: list[_CurvedAdjustment]) -> tuple[str, str]:
    """Return the list of the columns, and the end of a sentence that lists the pairs."""
    columns = listing(dict.fromkeys(name for one in findings for name in one.columns))
    moves = {one.pair: f"by about {one.move:.2g}" for one in findings}
    if len(moves) > 1:
        pairs = listing_of_pairs(list(moves), [f"({move})" for move in moves.values()])
        return columns, f"moves an end of the regions for {pairs}, so they may miss."
    pairs = listing_of_pairs(list(moves), list(moves.values()))
    return columns, f"moves an end of the region for {pairs}, so it may miss the true effect."


def _describe_curved_effects(pairs: list[tuple[Hashable, Hashable]]) -> str:
    cause, effect = pairs[0]
    fault = f"The relation of {effect!r} to {cause!r} is clearly curved. So the region"
    if len(pairs) > 1:
        fault = f"The relation is clearly curved for {listing_of_pairs(pairs)}. So each region"
    return (
        f"{fault} is for an average slope, which depends on the values that the cause takes in "
        "this table. Transform the cause, or cut it into a category."
    )
