"""Physical measures of one step, which stand beside the image modes as evidence and give an alarm its words.

None of them depends on where the pool is or which way it travels, so they vary far less than its pixels do.
"""

import math
from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np

from blast_agent.model.frames.binning import Binner
from blast_agent.model.parameters import Preparation, Scene

NAMES = ("peak", "mean", "area", "width", "length", "crest", "sharpness", "detail", "activity", "noise")
"""The first measures. The rest describe the pool's shape: the area, width² and length² within each further isotherm,
and last the length of its tail. Squares follow the laser's power more evenly than lengths do."""
SQUARES = slice(len(NAMES), -1)
LOGARITHMIC = slice(5, 10)
"""These vary by factors, so their logarithms are the evidence."""
CHANGES = slice(8, 10)
"""These compare a step with the one before, and are NaN until there has been one."""
COUNT = len(NAMES) + 10
EDGES = (0.1, 0.3, 0.5, 0.7, 0.9)
"""Shares of the good picture's range. An isotherm is the band between two, so it does not jump cell by cell."""
POOL_BAND = 2
MAX_CELLS = 5000
"""A finer grid is binned first: it would add cost, and nothing to these measures."""
CREST_SHARE = 0.1
"""The crest is how far the peak stands above the mean of this share of the brightest cells."""
LEAST_CHANGE = 0.001
"""Of the range: added to the logarithmic measures, so that a flat or still picture has no wild logarithm."""


class Measurer:
    """Measures pictures on one grid.

    Areas and lengths are in source pixels; the others in the frames' own unit, except `noise`, a ratio.

    `isotherms` are the further ones, each a band of levels. By default they are the three other bands of `EDGES`.
    """

    def __init__(
        self, preparation: Preparation, scene: Scene, isotherms: Sequence[Sequence[float]] | None = None
    ) -> None:
        self._fine = preparation.grid
        factor = math.ceil(math.sqrt(math.prod(self._fine) / MAX_CELLS))
        rows, self._columns = grid = (max(self._fine[0] // factor, 1), max(self._fine[1] // factor, 1))
        self._binner = Binner(self._fine, grid, np.float32) if factor > 1 else None
        self._changes_at = math.prod(self._fine)
        self._size = size = rows * self._columns
        cell_width, cell_height = preparation.roi[2] / self._columns, preparation.roi[3] / rows
        y, x = np.indices(grid).reshape(2, -1)
        x, y = (x - self._columns / 2) * cell_width, (y - rows / 2) * cell_height
        self._cell_area = cell_width * cell_height
        self._powers = np.array([np.ones(size), x, y, x * x, x * y, y * y], np.float32)
        bands = list(pairwise((scene.floor + scene.span * np.array(EDGES, np.float32)).tolist()))
        pool = bands.pop(POOL_BAND)
        levels = np.array([pool, *(bands if isotherms is None else isotherms)], np.float32)
        edges = np.unique(levels)
        self._edges = np.repeat(edges[:, None], size, axis=1)
        self._above = np.empty((len(edges), size), np.float32)
        self._above_rows = self._above[:, None]
        low, high = levels.T[:, :, None]
        self._to_bands = ((edges == low) / (high - low) - (edges == high) / (high - low)).astype(np.float32)
        self._mean = np.full(size, 1 / size, np.float32)
        self._ranked = np.empty(size, np.float32)
        self._brightest = self._ranked[-max(2, round(CREST_SHARE * size)) :]
        self._brightest_mean = np.full(self._brightest.size, 1 / self._brightest.size, np.float32)
        # Differences to the cell above and to the left, which are zero at the picture's edges.
        self._slopes = np.zeros(2 * size + self._columns + 1, np.float32)
        self._down, self._across = self._slopes[: size + self._columns], self._slopes[size + self._columns :]
        self._row_starts = self._across[:: self._columns]
        self._curvature = np.empty(size, np.float32)
        self._least = (LEAST_CHANGE * scene.span) ** 2

    def measure(self, step: np.ndarray) -> list[float]:
        """`step` is the cells, row by row, then the mean square change since the step before and its unevenness."""
        size, columns, above, down, across = self._size, self._columns, self._above, self._down, self._across
        cells = step[: self._changes_at]
        if self._binner:
            self._binner.bin(cells.reshape(self._fine).astype(np.float32, copy=False))
            cells = self._binner.cells
        np.maximum(cells, self._edges, out=above)
        above -= self._edges
        bands, centres = [], []
        for count, x, y, xx, xy, yy in self._to_bands.dot(np.vecdot(self._above_rows, self._powers)).tolist():
            # The ellipse with the band's second moments. One cell more keeps it steady as the band vanishes.
            count = count if count > 1e-3 else 1e-3
            half_sum = (xx + yy - (x * x + y * y) / count) / 2
            spread = math.hypot((xx - yy - (x * x - y * y) / count) / 2, xy - x * y / count)
            scale = 16 / (count + 1)
            bands.append((count * self._cell_area, abs(half_sum - spread) * scale, abs(half_sum + spread) * scale))
            centres.append((x / (count + 1), y / (count + 1)))
        area, width_squared, length_squared = bands[0]

        np.subtract(cells[columns:], cells[:-columns], down[columns:size])
        np.subtract(cells[1:], cells[:-1], across[1:size])
        self._row_starts.fill(0)
        curvature = np.subtract(down[columns:], down[:size], self._curvature)
        curvature += across[1:]
        curvature -= across[:-1]
        self._ranked[...] = cells
        self._ranked.partition(size - self._brightest.size)
        peak = self._brightest.item(self._brightest.argmax())
        return [
            peak,
            float(self._mean.dot(cells)),
            area,
            math.sqrt(width_squared),
            math.sqrt(length_squared),
            math.sqrt((peak - float(self._brightest_mean.dot(self._brightest))) ** 2 + 25 * self._least),
            math.sqrt(float(self._slopes.dot(self._slopes)) / size + self._least),
            math.sqrt(float(curvature.dot(curvature)) / size + self._least),
            math.sqrt(step.item(self._changes_at) + self._least),
            math.sqrt(step.item(self._changes_at + 1) + 0.1),
            *chain.from_iterable(bands[1:]),
            math.dist(centres[0], centres[len(centres) > 1]),
        ]
