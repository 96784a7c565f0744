"""Physical measures of one step, which stand beside the image modes as evidence and give an alarm its words.

None of them depends on where the pool is or which way it travels, so they vary far less than its pixels do.
"""

import math

import numpy as np

from blast_agent.detection.parameters import Preparation, Scene

NAMES = ("peak", "mean", "area", "width", "length", "sharpness", "activity", "noise")
"""The first measures. The rest describe the pool's shape: three more isotherms, and the length of its tail."""
LOGARITHMIC = slice(5, 8)
"""These vary by factors, so their logarithms are the evidence."""
CHANGES = slice(6, 8)
"""These compare a step with the one before, and are NaN until there has been one."""
COUNT = len(NAMES) + 10
EDGES = (0.1, 0.3, 0.5, 0.7, 0.9)
"""Shares of the good picture's range. An isotherm is the band between two, so it does not jump cell by cell."""
POOL_BAND = 2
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
        self._powers = np.array([np.ones(size), x, y, x * x, x * y, y * y], np.float32).T
        edges = (scene.floor + scene.span * np.array(EDGES, np.float32))[:, None]
        self._edges = np.repeat(edges, size, axis=1) if size < 10_000 else edges
        self._above = np.empty((len(EDGES), size), np.float32)
        self._to_bands = (np.diff(np.eye(len(EDGES)), axis=0) / -np.diff(edges, axis=0)).astype(np.float32)
        self._mean = np.full(size, 1 / size, np.float32)
        self._down, self._across = np.empty(size - self._columns, np.float32), np.empty(size - 1, np.float32)
        self._row_ends = self._across[self._columns - 1 :: self._columns]
        self._least = (LEAST_CHANGE * scene.span) ** 2

    def measure(self, step: np.ndarray) -> list[float]:
        size, above, down, across = self._size, self._above, self._down, self._across
        cells = step[:size]
        np.maximum(cells, self._edges, out=above)
        above -= self._edges
        bands, centres = [], []
        for count, x, y, xx, xy, yy in self._to_bands.dot(above.dot(self._powers)).tolist():
            # The ellipse with the band's second moments. One cell more keeps it steady as the band vanishes.
            count = count if count > 1e-3 else 1e-3
            half_sum = (xx + yy - (x * x + y * y) / count) / 2
            spread = math.hypot((xx - yy - (x * x - y * y) / count) / 2, xy - x * y / count)
            scale = 16 / (count + 1)
            width, length = (
                math.sqrt(abs(half_sum - spread) * scale),
                math.sqrt(abs(half_sum + spread) * scale),
            )
            bands.append((math.sqrt(count * self._cell_area), width, length))
            centres.append((x / (count + 1), y / (count + 1)))
        side, width, length = bands.pop(POOL_BAND)

        np.subtract(cells[self._columns :], cells[: -self._columns], down)
        np.subtract(cells[1:], cells[:-1], across)
        self._row_ends.fill(0)
        return [
            cells.item(cells.argmax()),
            float(self._mean.dot(cells)),
            side * side,
            width,
            length,
            math.sqrt(float(down.dot(down) + across.dot(across)) / size + self._least),
            math.sqrt(step.item(size) / size + self._least),
            math.sqrt(step.item(size + 1) / size + 0.1),
            *bands[0],
            *bands[1],
            *bands[2],
            math.dist(centres[0], centres[POOL_BAND]),
        ]
