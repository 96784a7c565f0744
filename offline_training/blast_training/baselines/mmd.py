"""Maximum mean discrepancy with a Gaussian kernel, whose width is the median distance in the reference.

    MMD² = mean k(window, window) − 2·mean k(window, reference) + mean k(reference, reference)

Departure: the latest steps are compared with the reference, not with the steps before them as in the
paper, so that slow drifts and a build that is bad from its start show too.
"""

from collections.abc import Sequence

import numpy as np

from blast_training.baselines.base import Layout, Past, Statistic, Stream, sample, squared_distances


class MMD(Statistic):
    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None:
        steps = sample(pieces, 300)
        self._mean = steps.mean(axis=0)
        self._reference = steps - self._mean
        distances = squared_distances(self._reference, self._reference)
        pairs = distances[np.triu_indices(len(steps), 1)]
        self._width = float(np.median(pairs) or pairs.mean() or 1)
        self._within = float(np.exp(-pairs / self._width).mean())
        self._windows = layout.windows

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.exp(-squared_distances(a, b).astype(float) / self._width)

    def start(self) -> Stream:
        longest = self._windows[-1]
        # Steps from all over the reference stand for the time before the start.
        past = Past(self._reference[np.linspace(0, len(self._reference) - 1, longest).astype(int)])

        def update(steps: np.ndarray) -> np.ndarray:
            rows = past.join(steps - self._mean)
            own = self._kernel(rows, rows).cumsum(axis=0).cumsum(axis=1)
            across = self._kernel(rows, self._reference).mean(axis=1).cumsum()
            end, channels = np.arange(longest, len(rows)), []
            for n in self._windows:
                inside = own[end, end] - 2 * own[end, end - n] + own[end - n, end - n]
                channels.append(inside / n**2 - 2 * (across[end] - across[end - n]) / n + self._within)
            return np.column_stack(channels)

        return update
