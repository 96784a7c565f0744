"""The vector of evidence that one step gives: zero on average while the process is good.

In order: the physical channels; the same negated, since a rise and a fall have different tails; the normal
variation's own components; patches of what those leave unexplained, at several sizes; and the DGMRF's modes.
"""

import math
from itertools import accumulate, pairwise

import numpy as np

from blast_agent.detection import measures
from blast_agent.detection.parameters import Arrays

CHANNELS = ("brightness", *measures.NAMES)
"""`brightness` is the best linear estimate of a change in the pool's gain, as a laser's power would make."""
MAX_PATCH_LEVELS = 5
_FIRST_LOGARITHM = len(measures.NAMES) - len(measures.LOGARITHMIC)


def patch_shapes(grid: tuple[int, int]) -> list[tuple[int, int]]:
    """How many patches there are of 1, 2, 4, ... cells a side; each size overlaps itself by half."""
    shapes, (rows, columns) = [grid], grid
    while min(rows, columns) > 1 and len(shapes) < MAX_PATCH_LEVELS:
        shapes.append((rows - 1, columns - 1))
        rows, columns = rows // 2, columns // 2
    return shapes


class Features:
    """`P` is [brightness | the components | dense modes]; `components` maps those back to weighted cells."""

    def __init__(self, arrays: Arrays, grid: tuple[int, int]) -> None:
        self._weight = arrays["cell_weight"]
        self._components = arrays["components"]
        self._centre = arrays["measure_centre"].tolist()
        self._leak = arrays.get("cosine_leak")
        self._rank = rank = len(self._components)
        shapes = patch_shapes(grid)
        sizes = [1] * (2 * len(CHANNELS)) + [rank] + [rows * columns for rows, columns in shapes]
        edges = list(accumulate([0, *sizes, len(arrays["D"])]))
        *self.families, self.modes = [slice(start, stop) for start, stop in pairwise(edges)]
        """In each of `families` the largest member alone is tested; the modes are tested together."""
        self.channels = slice(0, 2 * len(CHANNELS))
        self.components, *self.patches = self.families[2 * len(CHANNELS) :]
        self.values = np.zeros(edges[-1], np.float32)

        levels = [self.values[part].reshape(shape) for part, shape in zip(self.patches, shapes, strict=True)]
        self._residual = self.values[self.patches[0]]
        self._explained = np.zeros_like(self._residual)
        self._additions = []
        for index, (finer, coarser) in enumerate(pairwise(levels)):
            tiles = finer[::2, ::2] if index else finer
            pairs = np.zeros((tiles.shape[0] - 1, tiles.shape[1]), np.float32)
            self._additions += [(tiles[:-1], tiles[1:], pairs), (pairs[:, :-1], pairs[:, 1:], coarser)]

    def compute(self, coordinates: np.ndarray, centred: np.ndarray, measured: list[float]) -> np.ndarray:
        """Fill and return `values`."""
        values, scores = self.values, coordinates[1 : 1 + self._rank]
        levels = measured[:_FIRST_LOGARITHM] + [math.log(each) for each in measured[_FIRST_LOGARITHM:]]
        rises = [coordinates.item(0)]
        rises += [now - usual if now == now else 0.0 for now, usual in zip(levels, self._centre, strict=True)]
        values[self.channels] = rises + [-each for each in rises]
        values[self.components] = scores
        values[self.modes] = coordinates[1 + self._rank :]
        if self._leak is not None:
            values[self.modes] -= scores.dot(self._leak)
        np.multiply(centred, self._weight, out=self._residual)
        self._residual -= np.dot(scores, self._components, out=self._explained)
        self.pool()
        return values

    def pool(self) -> None:
        """Sum the cells in `values` into the larger patches."""
        for left, right, out in self._additions:
            np.add(left, right, out)
