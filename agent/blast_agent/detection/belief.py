"""What a run-length model holds after each step."""

from typing import NamedTuple

import numpy as np


class Belief(NamedTuple):
    """The posterior after one step, and the figures that are read from it."""

    score: float
    p_change: float
    posterior: np.ndarray
    """Over the model's `run_lengths`."""
    map_run_length: int
    change_age: int = 0
    """How many steps, this one included, the likeliest change has lasted; 0 where none is likely."""
    faint_steps: int = 0
    """Of those, the first ones that do not count towards the on-delay: a brief dip in a cool pool is still brief."""


class Departure(NamedTuple):
    """How the picture has differed from good since the likeliest change."""

    levels: np.ndarray
    """For each cell, in the frames' own unit."""
    z: np.ndarray
    """The same in standard deviations."""
    local: bool
    """Whether it is in one place, rather than in the process as a whole."""
    measures: dict[str, tuple[float, float]]
    """For each physical measure that is evidence: standard deviations, and the share of its usual value."""
