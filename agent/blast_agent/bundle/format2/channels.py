"""The vector of evidence that one step gives, which has mean zero while the process is good.

In order: the scalars; the whitened residual's patches at several sizes; its coordinates in the DGMRF's modes; and
groups of the scalars again, decorrelated, for a fault that is a little of each.
"""

import math
from itertools import accumulate, pairwise

import cv2
import numpy as np

from blast_agent.bundle.format1 import measures
from blast_agent.bundle.format2.innovation import Innovation
from blast_agent.bundle.format2.pose import Pose
from blast_agent.bundle.format2.rules import BLENDED, CHANGES, FOCUS, SCALARS, PoseRule, X, Y
from blast_agent.model.projection import Projection

PATCH_SIZES = 4
_FIRST_LOGARITHM = measures.LOGARITHMIC.start


class Layout:
    """Where each kind of channel lies in the vector."""

    def __init__(self, grid: tuple[int, int], modes: int) -> None:
        self.shapes = [grid]
        while len(self.shapes) < PATCH_SIZES and min(self.shapes[-1]) > 2:
            self.shapes.append(((self.shapes[-1][0] + 1) // 2, (self.shapes[-1][1] + 1) // 2))
        blends = [each.stop - each.start for each in BLENDED]
        edges = accumulate([0, len(SCALARS), *map(math.prod, self.shapes), modes, *blends])
        self.scalars, *self.groups = (slice(*each) for each in pairwise(edges))
        """The channels of each group share one inflation of their variances."""
        *self.patches, self.modes = self.groups[: -len(blends)]
        self.blends = self.groups[-len(blends) :]
        self.size = self.groups[-1].stop


class Channels:
    """Makes a step's vector, but for `flicker` and the blends, which need the steps before it.

    A residual that is larger than `restless` all over, as in a gust or at a corner, is scaled down to that size.
    Its misfit is a channel that is not scaled, so that unrest which lasts is still a fault.
    """

    def __init__(
        self,
        layout: Layout,
        weight: np.ndarray,
        components: np.ndarray,
        centre: np.ndarray,
        project: Projection,
        pose: PoseRule | None,
        focus_per_blur: float,
        pool: bool,
        residual_cap: float,
        restless: float,
    ) -> None:
        self.layout, self._weight, self._centre, self._project = layout, weight, centre, project
        self._pose, self._focus_per_blur, self._pool = pose, focus_per_blur, pool
        self._components = components
        self._cap, self._restless = np.array(residual_cap, np.float32), restless
        self._least_residual = 0.1 * math.sqrt(weight.size) / float(weight.max())
        self._mean = np.full(weight.size, 1 / weight.size, np.float32)
        self._raw = np.zeros(layout.size, np.float32)
        self._patches = [
            self._raw[part].reshape(shape) for part, shape in zip(layout.patches, layout.shapes, strict=True)
        ]
        self._cells = self._raw[layout.patches[0]]

    def update(self, innovation: Innovation, pose: Pose, lead: float, measured: list[float]) -> np.ndarray:
        """`lead` is how far ahead of its usual place the pool is expected, in pixels."""
        residual, raw = innovation.residual, self._raw
        cells = np.multiply(residual, self._weight, self._cells)
        cells -= self._components.dot(cells).dot(self._components)
        self._fill_patches()
        raw[self.layout.modes] = self._project(cells[None])

        scalars = innovation.named.copy()
        scalars[FOCUS] *= self._focus_per_blur
        if self._pose:
            stays = not self._pose.travels
            scalars[X] = stays * (pose.x - lead * math.cos(pose.heading) - self._pose.centre[0])
            scalars[Y] = stays * (pose.y - lead * math.sin(pose.heading) - self._pose.centre[1])
        misfit = math.log(cv2.norm(residual, cv2.NORM_L2) + self._least_residual)
        plain, logarithms = measured[:_FIRST_LOGARITHM], map(math.log, measured[_FIRST_LOGARITHM:])
        raw[: len(SCALARS)] = [*scalars, misfit, 0.0, *plain, *logarithms]

        values = raw - self._centre
        if math.isnan(measured[measures.CHANGES.start]):  # There has been no step before this one.
            values[CHANGES] = 0
        if (scale := self.residual_size(cells) / self._restless) > 1:
            values[len(SCALARS) :] /= scale
            if not self._pool:  # Then the named changes are only more of the residual.
                values[:X] /= scale
        return values

    def residual_size(self, cells: np.ndarray) -> float:
        """The mean absolute value of a residual in standard deviations, with each cell capped."""
        return float(np.minimum(np.abs(cells), self._cap).dot(self._mean))

    def spread(self, cells: np.ndarray) -> np.ndarray:
        """How far the patches and modes stray, if each cell does by `cells`, and its near neighbours with it."""
        self._cells[...] = cells
        self._fill_patches()
        self._raw[self.layout.modes] = np.sqrt(np.mean(cells**2))
        return self._raw[len(SCALARS) :].copy()

    def _fill_patches(self) -> None:
        """Fill the larger patches, each a smoothed and halved copy of the one before."""
        for finer, coarser in pairwise(self._patches):
            cv2.pyrDown(finer, coarser)
