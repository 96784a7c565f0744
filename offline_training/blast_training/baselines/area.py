"""The usual industrial monitor: control limits on a moving average of the melt pool's area."""

from collections.abc import Sequence

import numpy as np

from blast_training.baselines.base import Layout, Statistic, Stream, running_mean, sample

LEVEL, EDGE = 0.6, 0.1
"""The isotherm at the pool's edge and the width of a ramp across it, as shares of the good picture's range.

The ramp lets a cell count in part, so that binning does not make the area jump.
"""


class BrightRegion:
    """The part of a picture that is above an isotherm. The isotherm is set from the good `picture`."""

    def __init__(self, picture: np.ndarray) -> None:
        span = float(np.ptp(picture)) or 1.0
        self._start, self._edge = float(picture.min()) + (LEVEL - EDGE / 2) * span, EDGE * span

    def share(self, steps: np.ndarray) -> np.ndarray:
        """The share of each cell that lies inside the region, from 0 to 1."""
        return np.clip((steps - self._start) / self._edge, 0, 1)


class AreaBand(Statistic):
    """The area's departure from its usual value, in cells, averaged over each window: a channel for each sign."""

    least_spread = 0.01

    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None:
        steps = sample(pieces, 2000)
        self._region = BrightRegion(steps.mean(axis=0))
        self._usual = self._region.share(steps).sum(axis=1).mean()
        self._windows = layout.windows

    def start(self) -> Stream:
        averages = [running_mean(window, 1) for window in self._windows]

        def update(steps: np.ndarray) -> np.ndarray:
            excess = self._region.share(steps).sum(axis=1, keepdims=True) - self._usual
            means = np.hstack([average(excess) for average in averages])
            return np.hstack([means, -means])

        return update
