"""The feature vector of one step. Each feature is zero on average while the process is good.

In order: the physical measures (`CHANNELS`); the same negated, since a rise and a fall have different tails; the pool's
shape; the scores of the principal components of normal variation; the residual that those leave, summed over square
patches of several sizes; and the DGMRF's modes.
"""

import math
from itertools import accumulate, pairwise

import numpy as np

from blast_agent.bundle.format1 import measures
from blast_agent.bundle.format1.flashes import FlashFilter
from blast_agent.model.parameters import Arrays

CHANNELS = ("brightness", *measures.NAMES)
"""`brightness` is the blend of measures that best tells a change of power from warm-up."""
MAX_PATCH_LEVELS = 4
MAX_DISCOUNT, GUST_HEADROOM = 4.0, 1.5
FORGETTING = 0.2
_MEAN, _ACTIVITY = measures.NAMES.index("mean"), measures.NAMES.index("activity")


def patch_shapes(grid: tuple[int, int]) -> list[tuple[int, int]]:
    """How many patches there are of 1, 2, 4, ... cells a side; each size overlaps itself by half."""
    shapes, (rows, columns) = [grid], grid
    while min(rows, columns) > 1 and len(shapes) < MAX_PATCH_LEVELS:
        shapes.append((rows - 1, columns - 1))
        rows, columns = rows // 2, columns // 2
    return shapes


class Features:
    """Computes the feature vector, `values`, of each step.

    The columns of the bundle's projection `P` are the principal components and then the modes. The array `components`
    maps the components' scores back to weighted cells.
    """

    def __init__(self, arrays: Arrays, grid: tuple[int, int]) -> None:
        self._weight = arrays["cell_weight"]
        self._rank = len(arrays["components"])
        # The same memory as the projection has just used, so it is still in the cache: W·U, a component a row.
        self._weighted_components = np.asfortranarray(arrays["P"])[:, : self._rank].T
        self._unweight = 1 / self._weight
        self._blend = arrays["measure_blend"]
        self._usual = self._blend.dot(arrays["measure_centre"])
        self._hottest, self._hot_step = arrays.get("hottest", np.array([np.inf, 1])).tolist()
        self._calm = float(arrays.get("calm", 0))
        self._shown = None
        if "clipped_at" in arrays:
            self._shown = tuple((arrays["clipped_at"][:, None] - arrays["mu0"]) * self._weight)
        self._leak = arrays.get("cosine_leak")
        self.flashes = FlashFilter(float(arrays["flash_level"]), int(arrays["flash_patience"]))
        channels, shapes = 2 * len(CHANNELS), patch_shapes(grid)
        sizes = [1] * channels + [len(self._blend) - channels, self._rank] + [a * b for a, b in shapes]
        edges = list(accumulate([0, *sizes, len(arrays["D"])]))
        *self.families, self.modes = [slice(start, stop) for start, stop in pairwise(edges)]
        """In each of `families` the largest member alone is tested; the modes are tested together."""
        self.channels, self.physical = slice(0, channels), slice(0, len(self._blend))
        self.shape, self.components, *self.patches = self.families[channels:]
        self.values = np.zeros(edges[-1], np.float32)
        self._changes = arrays["measure_centre"][measures.CHANGES].tolist()
        self._usual_changes = self._changes.copy()
        self._change_rise = arrays.get("change_rise", np.full(2, np.inf)).tolist()
        self._after_flash = False

        levels = [self.values[part].reshape(shape) for part, shape in zip(self.patches, shapes, strict=True)]
        self._residual = self.values[self.patches[0]]
        self._explained = np.zeros_like(self._residual)
        self._additions = []
        for index, (finer, coarser) in enumerate(pairwise(levels)):
            tiles = finer[::2, ::2] if index else finer
            pairs = np.zeros((tiles.shape[0] - 1, tiles.shape[1]), np.float32)
            self._additions += [(tiles[:-1], tiles[1:], pairs), (pairs[:, :-1], pairs[:, 1:], coarser)]

    def compute(self, coordinates: np.ndarray, centred: np.ndarray, measured: list[float]) -> bool:
        """Fill `values` from one step. Returns False if the step is a flash, which is to be skipped."""
        values, residual, scores = self.values, self._residual, coordinates[: self._rank]
        np.multiply(centred, self._weight, residual)
        explained = scores.dot(self._weighted_components, self._explained)
        explained *= self._unweight
        if self._shown:  # Clip the prediction to the camera's range, or saturated pixels would leave a residual.
            np.maximum(explained, self._shown[0], out=explained)
            np.minimum(explained, self._shown[1], out=explained)
        residual -= explained
        discount = min(max(self._misfit(measured), 1), MAX_DISCOUNT)
        worst = max(residual.item(residual.argmax()), -residual.item(residual.argmin()))
        if not self.flashes.admits(worst / discount):
            self._after_flash = True
            return False

        levels = measured.copy()
        levels[measures.LOGARITHMIC] = map(math.log, measured[measures.LOGARITHMIC])
        levels[measures.CHANGES] = self._believed(*levels[measures.CHANGES])
        self._after_flash = False
        values[self.physical] = self._blend.dot(levels) - self._usual
        values[self.components] = scores
        values[self.modes] = coordinates[self._rank :]
        if self._leak is not None:
            values[self.modes] -= scores.dot(self._leak)
        if discount > 1:
            values[self.components.start :] /= discount
        self.pool()
        return True

    def _misfit(self, measured: list[float]) -> float:
        """How many times worse than usual the components are expected to fit this step, with no fault."""
        if self._calm:  # In a scene that moves, a gust raises the residual everywhere; an intruding object does not.
            stir = float(np.abs(self._residual, self._explained).sum()) / self._residual.size / self._calm
            # A gust also raises the frame-to-frame change; a camera that was knocked aside does not.
            moving = max(math.exp(self._changes[0]), measured[_ACTIVITY]) / math.exp(self._usual_changes[0])
            return min(stir, GUST_HEADROOM * moving**2)
        # In a picture hotter than any reference, pixels that were clipped there rise into the camera's range.
        return 1 + (measured[_MEAN] - self._hottest) / self._hot_step

    def _believed(self, activity: float, noise: float) -> list[float]:
        """The two measures of frame-to-frame change, with their rise at each step limited.

        The limit removes the single jump of a pool that turns a corner.
        """
        lately, usual, rise = self._changes, self._usual_changes, self._change_rise
        if self._after_flash or math.isnan(activity):
            return lately  # A difference from a flash, or across a gap, means nothing.
        activity = min(activity, max(lately[0], usual[0]) + rise[0])
        noise = min(noise, max(lately[1], usual[1]) + rise[1])
        lately[0] += FORGETTING * (activity - lately[0])
        lately[1] += FORGETTING * (noise - lately[1])
        return [activity, noise]

    def pool(self) -> None:
        """Sum the cells in `values` into the larger patches."""
        for left, right, out in self._additions:
            np.add(left, right, out)
