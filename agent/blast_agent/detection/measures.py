"""Physical measures of one step, which stand beside the image modes as evidence and give an alarm its words."""

import math

import numpy as np

from blast_agent.detection.parameters import Preparation, Scene

NAMES = ("peak", "mean", "area", "width", "length", "sharpness", "activity", "noise")
LOGARITHMIC = ("sharpness", "activity", "noise")
"""These vary by factors, so their logarithms are the evidence."""
POOL_LEVEL = 0.6
"""The pool is what lies above this share of the good picture's range..."""
POOL_EDGE = 0.2
"""...with an edge this soft, so that its area does not jump cell by cell."""
LEAST_CHANGE = 0.001
"""Of the range: added to sharpness and activity, so that a nearly still picture has no wild logarithm."""


class Measurer:
    """Areas and lengths are in source pixels; the others in the frames' own unit, except `noise`, a ratio."""

    def __init__(self, preparation: Preparation, scene: Scene) -> None:
        rows, self._columns = preparation.grid
        self._size = size = rows * self._columns
        cell_width, cell_height = preparation.roi[2] / self._columns, preparation.roi[3] / rows
        y, x = np.indices(preparation.grid).reshape(2, -1)
        x, y = (x - self._columns / 2) * cell_width, (y - rows / 2) * cell_height
        self._cell_area = cell_width * cell_height
        edge = POOL_EDGE * scene.span
        self._moments = np.array([np.ones(size), x, y, x * x, x * y, y * y], np.float32) / np.float32(edge)
        self._lower = np.full(size, scene.floor + POOL_LEVEL * scene.span - edge / 2, np.float32)
        self._upper = self._lower + np.float32(edge)
        self._mean = np.full(size, 1 / size, np.float32)
        self._work = np.empty(size, np.float32)
        self._least = (LEAST_CHANGE * scene.span) ** 2

    def measure(self, step: np.ndarray) -> list[float]:
        """The values of `NAMES`. Activity and noise are NaN until there has been a step to compare with."""
        size, work = self._size, self._work
        cells = step[:size]
        np.maximum(cells, self._lower, out=work)
        np.minimum(work, self._upper, out=work)
        work -= self._lower
        count, x, y, xx, xy, yy = self._moments.dot(work).tolist()
        # One cell more at the centre keeps the ellipse steady as the pool vanishes.
        x, y, n = x / max(count, 1e-3), y / max(count, 1e-3), count + 1
        xx, xy, yy = (xx - count * x * x) / n, (xy - count * x * y) / n, (yy - count * y * y) / n
        middle, spread = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)

        down = np.subtract(cells[self._columns :], cells[: -self._columns], out=work[self._columns :])
        steepness = float(down.dot(down))
        across = np.subtract(cells[1:], cells[:-1], out=work[1:])
        across[self._columns - 1 :: self._columns] = 0
        steepness += float(across.dot(across))
        return [
            cells.item(cells.argmax()),
            float(self._mean.dot(cells)),
            count * self._cell_area,
            4 * math.sqrt(max(middle - spread, 0)),
            4 * math.sqrt(max(middle + spread, 0)),
            math.sqrt(steepness / size + self._least),
            math.sqrt(step.item(size) / size + self._least),
            math.sqrt(step.item(size + 1) / size + 0.1),
        ]
