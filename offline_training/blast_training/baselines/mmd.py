"""Maximum mean discrepancy with a Gaussian kernel, whose width is the median distance in the reference.

    MMD² = mean k(window, window) − 2·mean k(window, reference) + mean k(reference, reference)

It departs from the BLAST paper's baseline in three ways:

- The latest steps are compared with the reference, not with the steps before them, so that slow drifts and a build
  that is bad from its start show too.
- A second kernel is a quarter as wide. On a build the median distance is that between two directions of travel,
  which is far larger than a fault.
- A CUSUM sums the result. MMD² is bounded, so a threshold on it alone can lie out of reach.
"""

from collections.abc import Sequence

import numpy as np

from blast_training.baselines.base import Layout, Past, Statistic, Stream, sample, squared_distances


class MMD(Statistic):
    """MMD² as a channel for each kernel width and each of the two shortest windows."""

    cumulative = True
    least_spread = 1e-6

    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None:
        steps = sample(pieces, 300)
        self._mean = steps.mean(axis=0)
        self._reference = steps - self._mean
        pairs = squared_distances(self._reference, self._reference)[np.triu_indices(len(steps), 1)]
        median = float(np.median(pairs) or pairs.mean() or 1)
        self._within = {width: float(np.exp(-pairs / width).mean()) for width in (median, median / 16)}
        self._windows = layout.windows[:2]

    def start(self) -> Stream:
        longest = self._windows[-1]
        # The window starts full of steps from all over the reference, so that MMD² starts low.
        past = Past(self._reference[np.linspace(0, len(self._reference) - 1, longest).astype(int)])

        def update(steps: np.ndarray) -> np.ndarray:
            rows = past.join(steps - self._mean)
            among, apart = squared_distances(rows, rows), squared_distances(rows, self._reference)
            end, channels = np.arange(longest, len(rows)), []
            for width, within in self._within.items():
                own = np.exp(-among / width).cumsum(axis=0, dtype=float).cumsum(axis=1)
                across = np.exp(-apart / width).mean(axis=1).cumsum(dtype=float)
                for n in self._windows:
                    inside = own[end, end] - 2 * own[end, end - n] + own[end - n, end - n]
                    channels.append(inside / n**2 - 2 * (across[end] - across[end - n]) / n + within)
            return np.column_stack(channels)

        return update
