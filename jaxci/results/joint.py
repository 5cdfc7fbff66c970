"""The confidence region for two targets at once."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxci import text
from jaxci.errors import SearchLimitWarning, warn
from jaxci.inference.answers import RawJointRegion
from jaxci.options import check_count
from jaxci.plots.regions import plot_plane
from jaxci.process import one_blas_thread
from jaxci.results import caveats, markup, wording
from jaxci.results.region import Region

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONSERVATIVE_NOTE = "conservative region, may be much too wide"


class JointRegion:
    """The joint confidence region for two targets: the pairs of values that are not rejected.

    ``(x, y) in region`` tests one pair. An ordering can fix a target's value, for example at 0 if
    it puts the effect before the cause. Such an ordering adds a line segment or a point to the
    region.

    Attributes
    ----------
    targets
        The two targets, in words.
    estimate
        Their values in the best fit.
    alpha, method, exact
        As in a `Region`.
    """

    def __init__(
        self, joint: RawJointRegion, targets: tuple[str, str], alpha: float, method: str
    ) -> None:
        self._joint = joint
        self.targets = targets
        self.estimate = joint.estimate
        self.alpha = alpha
        self.method = method
        self.exact = joint.exact
        self._warn_if_conservative()

    @one_blas_thread()
    def __contains__(self, point: Iterable[float]) -> bool:
        return self._joint.holds(_check_point(point))

    @one_blas_thread()
    def pvalue(self, x: ArrayLike, y: ArrayLike) -> float | np.ndarray:
        """Return the p-value of a pair of values. It is at least `alpha` exactly in the region.

        Parameters
        ----------
        x, y
            Values of the first and the second target: numbers, or arrays that broadcast together.

        Returns
        -------
        float or numpy.ndarray
            A float for two numbers, and otherwise an array of the broadcast shape. A warning says
            if a p-value is only an upper bound.

        Examples
        --------
        >>> import jaxci
        >>> from jaxci.targets import DirectEffect
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> joint = model.joint_region(DirectEffect(0, 1), DirectEffect(1, 0))
        >>> joint.pvalue([0.45, 0.5], 0).round(2)
        array([0.29, 1.  ])
        """
        points = _check_points(x, y)
        if not points.size:
            return np.zeros(points.shape[:-1])
        pvalues, exact = self._joint.pvalues(points.reshape(-1, 2))
        if not exact.all():
            caveats.warn_of_bound(pvalues[~exact].max(), several=len(pvalues) > 1)
        return float(pvalues[0]) if points.ndim == 1 else pvalues.reshape(points.shape[:-1])

    @one_blas_thread()
    def plot(self, ax: Axes | None = None, *, resolution: int = 41) -> Axes:
        """Draw the region from a grid of tests, and return the axes.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default those of a new figure.
        resolution
            The number of grid points along each axis. A part of the region that is thinner than a
            grid cell can be missed, but line segments and points are always drawn.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import jaxci
        >>> from jaxci.targets import DirectEffect
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> ax = model.joint_region(DirectEffect(0, 1), DirectEffect(1, 0)).plot()
        """
        grid = self._joint.grid(check_count(resolution, "resolution", least=5))
        title = self._heading() if grid.exact else f"{self._heading()}\n{_CONSERVATIVE_NOTE}"
        labels = [text.name(target) for target in self.targets]
        xs, ys, score, segments, _ = grid
        return plot_plane(xs, ys, score, segments, self.estimate, labels, title, ax)

    def __repr__(self) -> str:
        return text.facts(self._heading(), self._facts())

    def _repr_html_(self) -> str:
        return markup.card(self._heading(), self._facts())

    def _warn_if_conservative(self) -> None:
        if not self.exact:
            warn(
                f"The search reached a limit, so the joint region is a {_CONSERVATIVE_NOTE}. "
                "The coverage guarantee holds. A larger max_work or max_memory can tighten it.",
                SearchLimitWarning,
            )

    def _heading(self) -> str:
        return f"Joint region, {text.procedure(self.method, self.alpha)}"

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("x", text.name(self.targets[0])), ("y", text.name(self.targets[1]))]
        facts.append(("estimate", f"({', '.join(map(wording.number_or_none, self.estimate))})"))
        for axis, extent in zip("xy", self._joint.extents, strict=True):
            projection = Region(
                cause=None,
                effect=None,
                intervals=extent,
                includes_zero=any(low <= 0 <= high for low, high in extent),
                estimate=math.nan,
                alpha=self.alpha,
                method=self.method,
            )
            facts.append((f"{axis} within", wording.notation(projection)))
        return facts if self.exact else [*facts, ("note", _CONSERVATIVE_NOTE)]


def _check_point(point: Iterable[float]) -> np.ndarray:
    values = [np.asarray(value)[()] for value in point] if np.iterable(point) else []
    finite = (isinstance(value, numbers.Real) and math.isfinite(value) for value in values)
    if len(values) != 2 or not all(finite):
        raise ValueError(f"A point is two finite numbers, one for each target; got {point!r}.")
    return np.array(values, float)


def _check_points(x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Return the points in the broadcast shape, with one more axis for the two targets."""
    values = np.asarray(x), np.asarray(y)
    if not all(array.dtype.kind in "fiub" and np.isfinite(array).all() for array in values):
        raise ValueError(f"A point is two finite numbers, one for each target; got {(x, y)!r}.")
    try:
        return np.stack(np.broadcast_arrays(*values), axis=-1).astype(float)
    except ValueError:
        raise ValueError(
            f"x and y must have shapes that broadcast together; got {values[0].shape} and "
            f"{values[1].shape}. For a grid, pass x[None, :] and y[:, None]."
        ) from None
