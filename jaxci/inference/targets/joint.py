"""The region for two targets at once."""

import numpy as np

from jaxci.inference import unions
from jaxci.inference.answers import JointGrid, RawJointRegion
from jaxci.inference.targets.candidates import WORK_PER_FIT
from jaxci.inference.targets.fits import require_converged
from jaxci.inference.targets.point_fits import PointFits
from jaxci.inference.targets.pvalues import PointTests
from jaxci.progress import Progress

_FAR = 2.0  # the score of a node that no structure comes near


class JointTest(RawJointRegion):
    """Each structure accepts a patch of the plane; if targets are settled, a segment or a point."""

    def __init__(self, own: PointFits) -> None:
        pool = own.pool
        self._tests = PointTests(own)
        self._most_fits = pool.work // WORK_PER_FIT
        slack = pool.increase(self._tests.allowed)
        ranges = [own.ranges(target, slack) for target in range(2)]
        for found in ranges:
            require_converged(np.isinf(found.low))
        # The box around what each structure accepts. Axes: structure, target.
        self._low = np.column_stack([found.low for found in ranges])
        self._high = np.column_stack([found.high for found in ranges])
        self._plausible = self._tests.plausible & (self._low <= self._high).all(axis=1)
        self.estimate = tuple(
            pool.estimate(one, np.flatnonzero(self._plausible))
            for one in own.value[self._plausible].T
        )
        self.extents = tuple(
            unions.union(low[self._plausible], high[self._plausible]) for low, high in ranges
        )

    def holds(self, point: np.ndarray) -> bool:
        return bool(self._tests.accept(point[None])[0])

    def pvalues(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._tests(points)
        return found.pvalue, found.exact & self.exact

    def grid(self, resolution: int) -> JointGrid:
        own = self._tests.own
        is_patch = own.free.all(axis=1) & (self._high > self._low).all(axis=1)
        # A segment is a diagonal of its box: the falling one if the slope is negative.
        thin = self._plausible & ~is_patch
        segments = np.stack([self._low[thin], self._high[thin]], axis=1)
        falling = own.slope[thin] < 0
        segments[falling, :, 1] = segments[falling, ::-1, 1]
        (patches,) = (self._plausible & is_patch).nonzero()
        if not len(patches):
            return JointGrid(np.zeros(0), np.zeros(0), np.zeros((0, 0)), segments, self.exact)

        low = self._low[patches].min(axis=0)
        high = self._high[patches].max(axis=0)
        # The grid overhangs by half a step, so that the outline closes.
        step = (high - low) / (resolution - 2)
        xs, ys = np.linspace(low - step / 2, high + step / 2, resolution).T
        nodes = np.stack(np.meshgrid(xs, ys), axis=-1)
        score, exact = self._scores(patches, nodes, step)
        return JointGrid(xs, ys, score, segments, exact and self.exact)

    def _scores(
        self, patches: np.ndarray, nodes: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Return `JointGrid.score` at the nodes, and whether every fit that it needs was made."""
        from scipy.ndimage import binary_erosion  # slow to import, and rarely needed

        own = self._tests.own
        score = np.full(nodes.shape[:2], _FAR)
        exact = True
        fits_left = self._most_fits
        with Progress("Testing the grid", len(patches), "orderings") as progress:
            for count, row in enumerate(patches):
                # The outline runs between nodes, so those just outside it and just inside count.
                near = (self._low[row] - step <= nodes) & (nodes <= self._high[row] + step)
                todo = near.all(axis=2) & ~binary_erosion(score <= 1)
                points = nodes[todo]
                rows = np.full(len(points), row)
                if len(points) <= fits_left:
                    increase, solved = own.solve(rows, points)
                    fits_left -= len(points)
                else:  # the whole box counts as accepted
                    increase = np.zeros(len(points))
                    solved = np.zeros(len(points), bool)
                found = own.pool.excess(rows, increase) / self._tests.allowed[row]
                exact &= not (~solved & (found <= 1) & (score[todo] > 1)).any()
                score[todo] = np.minimum(score[todo], found)
                progress.show(count + 1)
        return score, exact
