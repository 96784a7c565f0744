"""Averaging a picture down to a coarser grid, and from its cells back to pixels."""

import math

import numpy as np
from numpy.typing import DTypeLike

from blast_agent.model.parameters import Preparation

SMALL = 4096
"""Pixels up to which two matrix products beat summing."""


def area_weights(cells: int, pixels: int) -> np.ndarray:
    """The cells × pixels matrix that averages over equal intervals, splitting a pixel where one ends."""
    edges = np.linspace(0, pixels, cells + 1)[:, None]
    starts = np.arange(pixels)
    overlap = np.minimum(edges[1:], starts + 1) - np.maximum(edges[:-1], starts)
    return np.clip(overlap, 0, None) * cells / pixels


def box_round(cells: np.ndarray, preparation: Preparation) -> list[int]:
    """The box round `cells`, a cell wider on each side, in source pixels."""
    x, y, width, height = preparation.roi
    box: list[tuple[int, int]] = []
    for hits, origin, extent in ((cells.any(axis=0), x, width), (cells.any(axis=1), y, height)):
        found, size = np.flatnonzero(hits).tolist(), extent / hits.size
        margin = max(size, 2.0)
        start = max(math.floor(found[0] * size - margin), 0)
        box.append((origin + start, min(math.ceil((found[-1] + 1) * size + margin), extent) - start))
    return [box[0][0], box[1][0], box[0][1], box[1][1]]


class Binner:
    """`cells` = area_weights(rows) · picture · area_weights(columns)ᵀ, row by row; by sums where whole pixels fit."""

    def __init__(self, shape: tuple[int, int], grid: tuple[int, int], dtype: DTypeLike) -> None:
        (height, width), (rows, columns) = shape, grid
        self._grid, self.cells = tuple(grid), np.zeros(rows * columns, dtype)
        self._whole = height % rows == 0 and width % columns == 0 and (height == 2 * rows or height * width > SMALL)
        self._half_done = np.empty((rows, width), dtype)
        if self._whole:
            self._stacks = (rows, height // rows, width)
            self._by_column = np.full(width // columns, rows * columns / (height * width), dtype)
        else:
            self._by_row = area_weights(rows, height).astype(dtype)
            self._by_column = np.ascontiguousarray(area_weights(columns, width).T, dtype)

    def bin(self, picture: np.ndarray) -> None:
        if picture.shape == self._grid:
            self.cells[:] = picture.reshape(-1)
        elif self._whole:
            if self._stacks[1] == 2:
                np.add(picture[::2], picture[1::2], self._half_done)
            else:
                np.add.reduce(picture.reshape(self._stacks), axis=1, out=self._half_done)
            self._half_done.reshape(len(self.cells), -1).dot(self._by_column, self.cells)
        else:
            self._by_row.dot(picture, self._half_done)
            self._half_done.dot(self._by_column, self.cells.reshape(self._grid))
