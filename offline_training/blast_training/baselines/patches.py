"""A two-sided CUSUM on the mean of every patch, at three sizes and for the whole picture."""

from collections.abc import Sequence

import numpy as np

from blast_training.baselines.base import Layout, Statistic, Stream, sample

TILINGS = ((16, 1), (8, 2), (4, 2), (1, 1))
"""Patches that fit along a side, and how many begin within one patch's length."""


def _averages(cells: int, parts: int, overlap: int) -> np.ndarray:
    size = max(round(cells / parts), 1)
    starts = np.unique(np.linspace(0, cells - size, (parts - 1) * overlap + 1).round())[:, None]
    places = np.arange(cells)
    return (((places >= starts) & (places < starts + size)) / size).astype(np.float32)


class PatchCusum(Statistic):
    cumulative = True

    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None:
        self._mean = sample(pieces, 2000).mean(axis=0)
        self._grid = rows, columns = layout.grid
        self._tilings = [(_averages(rows, *each), _averages(columns, *each).T) for each in TILINGS]
        self.least_spread += 0.001 * float(np.ptp(self._mean))

    def start(self) -> Stream:
        def update(steps: np.ndarray) -> np.ndarray:
            pictures = (steps - self._mean).reshape(-1, *self._grid)
            means = [(down @ pictures @ across).reshape(len(steps), -1) for down, across in self._tilings]
            return np.hstack(means + [-each for each in means])

        return update
