"""Sampled steps, put through the agent's own projection and measures."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blast_agent.detection.measures import Measurer
from blast_agent.detection.parameters import Arrays, Preparation, Scene
from blast_agent.detection.projection import numpy_projection


@dataclass(frozen=True)
class Setting:
    """What is known before any model is."""

    preparation: Preparation
    scene: Scene

    @property
    def grid(self) -> tuple[int, int]:
        return self.preparation.grid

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
