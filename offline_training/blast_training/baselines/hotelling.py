"""Hotelling's T² of a short moving average on the leading principal components, summed by a CUSUM.

Unlike in the BLAST paper, the squared residual Q is a second channel, as is usual in PCA monitoring. T² alone cannot
see a change that is orthogonal to the references' variation.
"""

from collections.abc import Sequence

import numpy as np

from blast_training.baselines.base import Layout, Statistic, Stream, principal_axes, running_mean, sample


class Hotelling(Statistic):
    """Two channels: T² and Q."""

    cumulative = True

    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None:
        steps = sample(pieces, 2000)
        self._mean = steps.mean(axis=0)
        self._axes, self._spreads = principal_axes(steps - self._mean, layout.components)
        self._window = layout.windows[0]

    def start(self) -> Stream:
        average = running_mean(self._window, self._mean.size)

        def update(steps: np.ndarray) -> np.ndarray:
            means = average(steps - self._mean)
            weights = means @ self._axes
            scaled, residual = weights / self._spreads, means - weights @ self._axes.T
            return np.column_stack([np.vecdot(scaled, scaled), np.vecdot(residual, residual)])

        return update
