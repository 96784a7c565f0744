"""The vector of evidence that one step gives, which has mean zero while the process is good.

In order: the scalars; the whitened residual's patches at several sizes; its coordinates in the DGMRF's modes; and
the named changes of the picture again, decorrelated, for a fault that is a blend of them.
"""

import math
from itertools import accumulate, pairwise

import cv2
import numpy as np

from blast_agent.detection import measures
from blast_agent.detection.calibrated.innovation import Innovation
from blast_agent.detection.calibrated.pose import Pose
from blast_agent.detection.calibrated.rules import FOCUS, MEASURED, MISFIT, SCALARS, PoseRule, X, Y
from blast_agent.detection.projection import Projection

PATCH_SIZES = 4
CAP = 3.0
_FIRST_LOGARITHM = measures.LOGARITHMIC.start


class Layout:
    """Where each kind of channel lies in the vector."""

    def __init__(self, grid: tuple[int, int], modes: int) -> None:
        self.shapes = [grid]
        while len(self.shapes) < PATCH_SIZES and min(self.shapes[-1]) > 2:
            self.shapes.append(((self.shapes[-1][0] + 1) // 2, (self.shapes[-1][1] + 1) // 2))
        edges = accumulate([0, len(SCALARS), *map(math.prod, self.shapes), modes, X])
        self.scalars, *self.patches, self.modes, self.blends = (slice(*each) for each in pairwise(edges))
        self.size = self.blends.stop
        self.groups = [*self.patches, self.modes, self.blends]
        """Each shares one inflation of its variances."""


def residual_size(white: np.ndarray, pool: bool) -> float:
    """The mean absolute value. Round a pool each cell is capped, so that a hot spot does not scale itself down."""
    return float(np.add.reduce(np.minimum(np.abs(white), CAP) if pool else np.abs(white))) / white.size


class Channels:
    """Makes the vector, before `Model.centre` is taken off.

    A residual that is larger than `restless` all over, as in a gust or at a corner, is scaled down to that size.
    Its misfit is a channel that is not scaled, so that unrest which lasts is still a fault.
    """

    def __init__(
        self,
        layout: Layout,
        weight: np.ndarray,
        components: np.ndarray,
        leak: np.ndarray,
        project: Projection,
        pose: PoseRule | None,
        focus_per_blur: float,
        pool: bool,
    ) -> None:
        self._pool = pool
        self._layout, self._weight, self._components, self._project = layout, weight, components, project
        self._pose, self._focus_per_blur = pose, focus_per_blur
        self._least_residual = 0.1 * math.sqrt(weight.size) / float(weight.max())
        self.size, self._leak = layout.size, leak
        self.usual_residual, self.restless = 1.0, math.inf

    def update(
        self, innovation: Innovation, pose: Pose, lead: float, measured: list[float]
    ) -> tuple[np.ndarray, float]:
        """The vector, and the factor by which the residual's part is to be scaled down."""
        layout, values = self._layout, np.zeros(self._layout.size, np.float32)
        white = np.multiply(innovation.residual, self._weight, out=values[layout.patches[0]])
        scores = self._components.dot(white)
        white -= scores.dot(self._components)
        size = residual_size(white, self._pool) / self.usual_residual
        misfit = math.log(cv2.norm(innovation.residual, cv2.NORM_L2) + self._least_residual)
        self._fill_patches(values)
        values[layout.modes] = self._project(white[None])[0]

        scalars = (innovation.named - scores.dot(self._leak)).tolist()
        scalars[FOCUS] *= self._focus_per_blur
        if self._pose:
            stays = not self._pose.travels
            scalars[X] = stays * (pose.x - lead * math.cos(pose.heading) - self._pose.centre[0])
            scalars[Y] = stays * (pose.y - lead * math.sin(pose.heading) - self._pose.centre[1])
        values[: MISFIT + 1] = *scalars, misfit
        values[MEASURED] = *measured[:_FIRST_LOGARITHM], *map(math.log, measured[_FIRST_LOGARITHM:])
        return values, max(size / self.restless, 1.0)

    def spread(self, cells: np.ndarray) -> np.ndarray:
        """How far the patches and modes stray, if each cell does by `cells`, and its near neighbours with it."""
        values = np.zeros(self._layout.size, np.float32)
        values[self._layout.patches[0]] = cells
        self._fill_patches(values)
        values[self._layout.modes] = np.sqrt(np.mean(cells**2))
        return values[len(SCALARS) :]

    def _fill_patches(self, values: np.ndarray) -> None:
        """Fill the larger patches, each a smoothed and halved copy of the one before."""
        layout = self._layout
        finer = values[layout.patches[0]].reshape(layout.shapes[0])
        for part, shape in zip(layout.patches[1:], layout.shapes[1:], strict=True):
            finer = cv2.pyrDown(finer, values[part].reshape(shape))


def centred(values: np.ndarray, centre: np.ndarray, scale: float | np.ndarray, pool: bool) -> np.ndarray:
    """Take off the good mean and apply the scale, in place. A measure that is not known yet counts as good."""
    values -= centre
    changes = values[..., MEASURED][..., measures.CHANGES]
    changes[changes != changes] = 0
    values[..., len(SCALARS) :] /= scale
    if not pool:  # Then the named changes are only the residual's first components.
        values[..., :X] /= scale
    return values
