"""Sampled steps, put through the agent's own projection and measures."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blast_agent.detection.measures import Measurer
from blast_agent.detection.parameters import Arrays, Preparation, Scene
from blast_agent.detection.projection import numpy_projection
from blast_training.calibration.tolerances import POOL_TIMES, disturb


@dataclass(frozen=True)
class Setting:
    """What is known before any model is."""

    preparation: Preparation
    scene: Scene
    shift: float
    """How far, in cells, one good recording may sit from another."""

    @property
    def grid(self) -> tuple[int, int]:
        return self.preparation.grid

    @property
    def disturbed_rows(self) -> int:
        """How many steps it is worth disturbing to see the effect."""
        return max(8, min(200, 2_000_000 // (self.grid[0] * self.grid[1])))

    def disturb_pixels(self, rows: np.ndarray) -> np.ndarray:
        return disturb(rows, self.grid, self.scene, self.shift, POOL_TIMES if self.scene.pool else 1.0)

    def disturb_measures(self, rows: np.ndarray) -> np.ndarray:
        """A shift cannot move the measures; interpolating one would."""
        return disturb(rows, self.grid, self.scene, 0.0, 1.0)

    def measurer(self) -> Measurer:
        return Measurer(self.preparation, self.scene)


def projected(
    rows: np.ndarray, arrays: Arrays, setting: Setting
) -> Iterator[tuple[np.ndarray, np.ndarray, list[float]]]:
    """The arguments of a model's `update` for each row, projected in batches."""
    project, measurer, mu0 = numpy_projection(arrays), setting.measurer(), arrays["mu0"]
    batch = max(1, (1 << 20) // mu0.size)
    for start in range(0, len(rows), batch):
        steps = rows[start : start + batch]
        centred = steps[:, : mu0.size] - mu0
        yield from zip(project(centred), centred, map(measurer.measure, steps), strict=True)
