"""What a model says after each step, and the interface that both models offer."""

from typing import NamedTuple, Protocol

import numpy as np


class Verdict(NamedTuple):
    score: float
    p_change: float
    posterior: np.ndarray
    """Over the model's `run_lengths`."""
    map_run_length: int
    change_age: int = 0
    """How many steps, this one included, the likeliest change has lasted; 0 where none is likely."""


class Model(Protocol):
    run_lengths: np.ndarray
    """In steps. The last one stands for "this long or longer"."""

    def update(self, coordinates: np.ndarray, centred: np.ndarray, measured: list[float]) -> Verdict | None:
        """None where the step was set aside as a flash."""

    def change_map(self) -> np.ndarray:
        """Each cell's mean departure from good since the likeliest change, in standard deviations."""

    def departure(self) -> np.ndarray:
        """The same in the frames' own unit."""

    def measure_shifts(self) -> dict[str, tuple[float, float]]:
        """For each physical measure that is evidence: its departure in standard deviations, and as a share."""
