"""Sampled steps, put through the agent's own projection and measures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blast_agent.detection import measures
from blast_agent.detection.parameters import Arrays, Preparation, Scene
from blast_agent.detection.projection import numpy_projection
from blast_training.calibration.tolerances import POOL_TIMES, disturb, measure_tolerances
from blast_training.sample import Stretch

MEASURED = slice(-measures.COUNT, None)
"""A row of the sample is a step and then its measures."""


class Disturbed(NamedTuple):
    """A few rows as they are, and as the tolerances for pixels and for measures would leave them."""

    rows: np.ndarray
    pixels: np.ndarray
    measures: np.ndarray


@dataclass(frozen=True)
class Setting:
    """What is known before any model is."""

    preparation: Preparation
    scene: Scene
    shift: float
    """How far, in cells, one good recording may sit from another."""
    gusts: float
    """The share by which its activity may differ."""
    builds: int
    """How many recordings can be held out in turn; 1 where one dominates."""
    clipped_at: tuple[float, float]
    """The ends of the camera's range; infinite where the picture does not lie against them."""

    @property
    def grid(self) -> tuple[int, int]:
        return self.preparation.grid

    @property
    def saturated_pool(self) -> bool:
        return self.scene.pool and self.clipped_at[1] < np.inf

    def tolerances(self, usual: np.ndarray) -> np.ndarray:
        return measure_tolerances(usual, self.preparation, self.scene, self.gusts, self.saturated_pool)

    def remeasure(self, rows: np.ndarray) -> np.ndarray:
        """Bring the measures of altered rows up to date, in place."""
        rows[:, MEASURED] = list(map(measures.Measurer(self.preparation, self.scene).measure, rows))
        return rows

    def disturb(self, stretches: list[Stretch]) -> Disturbed:
        count, width = sum(len(each.rows) for each in stretches), stretches[0].rows.shape[1]
        every = max(count // max(8, min(200, 2_000_000 // width)), 1)
        # Of each few neighbours the smoothest, so that no spark is among them.
        detail = MEASURED.start + measures.NAMES.index("detail")
        groups = [
            each.rows[start : start + min(every, 5)] for each in stretches for start in range(0, len(each.rows), every)
        ]
        rows = np.array([group[group[:, detail].argmin()] for group in groups])
        pixels = disturb(rows, self.grid, self.scene, self.shift, POOL_TIMES if self.scene.pool else 1.0)
        # A shift cannot move the measures; interpolating one would.
        return Disturbed(rows, pixels, self.remeasure(disturb(rows, self.grid, self.scene, 0.0, 1.0)))


def projected(rows: np.ndarray, arrays: Arrays) -> Iterator[tuple[np.ndarray, np.ndarray, list[float]]]:
    """The arguments of a model's `update` for each row, projected in batches."""
    project, mu0 = numpy_projection(arrays), arrays["mu0"]
    batch = max(1, (1 << 20) // mu0.size)
    for start in range(0, len(rows), batch):
        steps = rows[start : start + batch]
        centred = steps[:, : mu0.size] - mu0
        yield from zip(project(centred), centred, steps[:, MEASURED].tolist(), strict=True)
