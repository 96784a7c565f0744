"""A two-sided CUSUM on the mean of every patch, at three sizes and for the whole picture.

When the pool's tail swings round, a small patch varies by more than any fault would change it. So the small patches are
taken from the residual that the leading principal components leave.
"""

from collections.abc import Sequence

import numpy as np

from blast_training.baselines.base import Layout, Statistic, Stream, principal_axes, sample

TILINGS = ((16, 1, True), (8, 2, True), (8, 1, False), (4, 2, False), (1, 1, False))
"""For each tiling: the patches that fit along a side, the overlap factor, and whether it is laid on the residual."""


def _averages(cells: int, parts: int, overlap: int) -> np.ndarray:
    """A patches × cells matrix that averages along one axis. `overlap` patches begin within each patch's length."""
    size = max(round(cells / parts), 1)
    starts = np.unique(np.linspace(0, cells - size, (parts - 1) * overlap + 1).round())[:, None]
    places = np.arange(cells)
    return (((places >= starts) & (places < starts + size)) / size).astype(np.float32)


class PatchCusum(Statistic):
    """Two channels for each patch: its mean departure from the good picture, and the negative of that."""

    cumulative = True

    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None:
        steps = sample(pieces, 2000)
        self._mean = steps.mean(axis=0)
        self._axes, _ = principal_axes(steps - self._mean, layout.components)
        self._grid = rows, columns = layout.grid
        self._tilings = [
            (_averages(rows, parts, overlap), _averages(columns, parts, overlap).T, of_residual)
            for parts, overlap, of_residual in TILINGS
        ]
        self.least_spread += 0.003 * float(np.ptp(self._mean))

    def start(self) -> Stream:
        def update(steps: np.ndarray) -> np.ndarray:
            centred = steps - self._mean
            residual = centred - centred @ self._axes @ self._axes.T
            means = []
            for down, across, of_residual in self._tilings:
                pictures = (residual if of_residual else centred).reshape(-1, *self._grid)
                means.append((down @ pictures @ across).reshape(len(steps), -1))
            return np.hstack(means + [-each for each in means])

        return update
