"""The results of a run-length model: its posterior after each step, and how the picture departs from good.

A step is one update of the posterior, made from one frame or from the mean of a few.
"""

from typing import NamedTuple

import numpy as np


class Belief(NamedTuple):
    """The posterior after one step, and the figures that are read from it."""

    score: float
    """The weight of evidence for a change, in nats."""
    p_change: float
    """The posterior probability of a change."""
    posterior: np.ndarray
    """The probability of each of the model's `run_lengths`."""
    map_run_length: int
    change_age: int = 0
    """How many steps, this one included, the likeliest change has lasted; 0 where none is likely."""
    faint_steps: int = 0
    """How many of the change's first steps were too weak to count towards the alarm's on-delay.

    Without this, a brief dip in a pool that was already slightly cool would count as a lasting fault.
    """


class Departure(NamedTuple):
    """How the picture has differed from good since the likeliest change."""

    levels: np.ndarray
    """The mean difference from good in each cell of the grid, in the frames' own unit."""
    z: np.ndarray
    """The same in standard deviations."""
    local: bool
    """Whether it is in one place, rather than in the process as a whole."""
    measures: dict[str, tuple[float, float]]
    """For each measure that the model tests: its change in standard deviations, and as a share of its usual value."""
