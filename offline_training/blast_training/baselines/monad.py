"""A detector after MONAD, a video anomaly detector: a CUSUM of the distance to the nearest good feature vectors.

MONAD's features are a GAN's prediction error and the output of an object detector. Here the error of a linear predictor
of the next step replaces the first, and the bright region's area, centre and peak replace the second.
"""

from collections.abc import Sequence

import numpy as np

from blast_training.baselines.area import BrightRegion
from blast_training.baselines.base import Layout, Past, Statistic, Stream, principal_axes, sample, squared_distances

LAGS = 2
"""The number of earlier steps that the predictor uses."""
NEIGHBOURS = 5


class MonadStyle(Statistic):
    """One channel: the distance from a step's standardised features to the `NEIGHBOURS`-th nearest good ones."""

    cumulative = True

    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None:
        # Alternate stretches train the predictor and supply the good features, so those errors are out of sample.
        length = int(np.clip(sum(map(len, pieces)) // 8, LAGS + 1, 200))
        stretches = [piece[at : at + length] for piece in pieces for at in range(0, len(piece), length)]
        training, others = stretches[::2], stretches[1::2]
        steps = sample(training, 2000)
        self._mean = steps.mean(axis=0)
        self._axes, self._spreads = principal_axes(steps - self._mean, min(layout.components, len(steps)))
        self._region = BrightRegion(self._mean)
        self._places = np.indices(layout.grid).reshape(2, -1).T.astype(np.float32)

        weights = [(each - self._mean) @ self._axes / self._spreads for each in training]
        before = np.concatenate([self._lagged(each) for each in weights])
        after = np.concatenate([each[LAGS:] for each in weights])
        ridge = before.shape[1] * np.eye(before.shape[1], dtype=np.float32)
        self._predictor = np.linalg.solve(before.T @ before + ridge, before.T @ after)

        good = sample([self._features()(each)[min(LAGS, len(each) - 1) :] for each in others], 2000)
        self._centre = good.mean(axis=0)
        self._scale = good.std(axis=0) + 1e-3 * np.abs(self._centre) + 1e-9
        self._good = (good - self._centre) / self._scale

    @staticmethod
    def _lagged(weights: np.ndarray) -> np.ndarray:
        """The predictor's inputs: the `LAGS` rows before each row of `weights` that has so many, side by side."""
        count = max(len(weights) - LAGS, 0)
        return np.hstack([weights[lag : lag + count] for lag in range(LAGS)])

    def _features(self) -> Stream:
        """A stream of features: the log squared prediction error, the region's area, row and column, and the peak."""
        past: Past | None = None

        def update(steps: np.ndarray) -> np.ndarray:
            nonlocal past
            centred = steps - self._mean
            weights = centred @ self._axes / self._spreads
            past = past or Past(weights[[0] * LAGS])
            predicted = self._lagged(past.join(weights)) @ self._predictor * self._spreads
            error = centred - predicted @ self._axes.T
            inside = self._region.share(steps)
            area = inside.sum(axis=1)
            place = inside @ self._places / np.maximum(area, 1e-3)[:, None]
            return np.column_stack([np.log(np.vecdot(error, error) + 1e-12), area, place, steps.max(axis=1)])

        return update

    def start(self) -> Stream:
        features, k = self._features(), min(NEIGHBOURS, len(self._good)) - 1

        def update(steps: np.ndarray) -> np.ndarray:
            distances = squared_distances((features(steps) - self._centre) / self._scale, self._good)
            return np.sqrt(np.partition(distances, k, axis=1)[:, k : k + 1])

        return update
