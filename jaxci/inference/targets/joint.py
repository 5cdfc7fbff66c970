"""The region for two targets at once."""

import numpy as np

from jaxci.inference import unions
from jaxci.inference.answers import JointGrid, RawJointRegion
from jaxci.inference.targets.candidates import WORK_PER_FIT
from jaxci.inference.targets.fits import require_converged
from jaxci.inference.targets.point_fits import PointFits
from jaxci.inference.targets.pvalues import PointTests
from jaxci.progress import Progress

_MAX_SCORE = 2.0  # a score above 1 means rejection, and the outline needs no larger ones


class JointTest(RawJointRegion):
    """The union of the sets of points that the plausible structures accept.

    A structure accepts a set with an area if both targets are free on it. With one free target it
    accepts a line segment, and with none a single point.
    """

    def __init__(self, null_fits: PointFits) -> None:
        candidates = null_fits.candidates
        self._tests = PointTests(null_fits)
        self._max_fits = candidates.work // WORK_PER_FIT
        slack = candidates.slack_at(self._tests.critical_lack_of_fit)
        ranges = [null_fits.ranges(target, slack) for target in range(2)]
        for of_target in ranges:
            require_converged(np.isinf(of_target.low))
        # The bounding box of what each structure accepts. Axes: structure, target.
        self._low = np.column_stack([of_target.low for of_target in ranges])
        self._high = np.column_stack([of_target.high for of_target in ranges])
        self._plausible = self._tests.plausible & (self._low <= self._high).all(axis=1)
        self.estimate = tuple(
            candidates.estimate(values, np.flatnonzero(self._plausible))
            for values in null_fits.value[self._plausible].T
        )
        self.extents = tuple(
            unions.union(low[self._plausible], high[self._plausible]) for low, high in ranges
        )

    def holds(self, point: np.ndarray) -> bool:
        return bool(self._tests.accept(point[None])[0])

    def pvalues(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tested = self._tests(points)
        return tested.pvalue, tested.exact & self.exact

    def grid(self, resolution: int) -> JointGrid:
        null_fits = self._tests.null_fits
        has_area = null_fits.free.all(axis=1) & (self._high > self._low).all(axis=1)
        # A line segment is a diagonal of its box: the falling one if the slope is negative.
        without_area = self._plausible & ~has_area
        segments = np.stack([self._low[without_area], self._high[without_area]], axis=1)
        falling = null_fits.slope[without_area] < 0
        segments[falling, :, 1] = segments[falling, ::-1, 1]
        (with_area,) = (self._plausible & has_area).nonzero()
        if not len(with_area):
            return JointGrid(np.zeros(0), np.zeros(0), np.zeros((0, 0)), segments, self.exact)

        low = self._low[with_area].min(axis=0)
        high = self._high[with_area].max(axis=0)
        # The grid extends half a step past the region, so that the outline is a closed curve.
        step = (high - low) / (resolution - 2)
        xs, ys = np.linspace(low - step / 2, high + step / 2, resolution).T
        nodes = np.stack(np.meshgrid(xs, ys), axis=-1)
        score, exact = self._scores(with_area, nodes, step)
        return JointGrid(xs, ys, score, segments, exact and self.exact)

    def _scores(
        self, with_area: np.ndarray, nodes: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Return `JointGrid.score` at the nodes, and whether every fit that it needs was made.

        A node's score is its lack of fit over the critical one, minimised over the structures.
        """
        from scipy.ndimage import binary_erosion  # slow to import, and rarely needed

        null_fits, critical = self._tests.null_fits, self._tests.critical_lack_of_fit
        score = np.full(nodes.shape[:2], _MAX_SCORE)
        exact = True
        fits_left = self._max_fits
        with Progress("Testing the grid", len(with_area), "orderings") as progress:
            for count, row in enumerate(with_area):
                # The outline is interpolated between nodes, so it needs the scores on both sides.
                # Skip the nodes more than a step outside the box, or well inside the region so far.
                near_box = (self._low[row] - step <= nodes) & (nodes <= self._high[row] + step)
                todo = near_box.all(axis=2) & ~binary_erosion(score <= 1)
                points = nodes[todo]
                rows = np.full(len(points), row)
                if len(points) <= fits_left:
                    increase, solved = null_fits.solve(rows, points)
                    fits_left -= len(points)
                else:  # past the limit on the work, the whole box counts as accepted
                    increase = np.zeros(len(points))
                    solved = np.zeros(len(points), bool)
                new_score = null_fits.candidates.lack_of_fit(rows, increase) / critical[row]
                exact &= not (~solved & (new_score <= 1) & (score[todo] > 1)).any()
                score[todo] = np.minimum(score[todo], new_score)
                progress.show(count + 1)
        return score, exact
