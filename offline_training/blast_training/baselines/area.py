"""What industry does: keep the melt pool's area, averaged over a short time, inside a band."""

from collections.abc import Sequence

import numpy as np

from blast_training.baselines.base import Layout, Statistic, Stream, running_mean, sample

LEVEL, EDGE = 0.6, 0.1
"""Shares of the good picture's range: the pool's isotherm, and its softness, which undoes the binning."""


class BrightRegion:
    def __init__(self, picture: np.ndarray) -> None:
        span = float(np.ptp(picture)) or 1.0
        self._start, self._edge = float(picture.min()) + (LEVEL - EDGE / 2) * span, EDGE * span

    def share(self, steps: np.ndarray) -> np.ndarray:
        """How much of each cell lies inside."""
        return np.clip((steps - self._start) / self._edge, 0, 1)


class AreaBand(Statistic):
    """One band for each window: a wide, quick one and narrower, slower ones."""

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
