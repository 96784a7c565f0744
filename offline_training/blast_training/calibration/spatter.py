"""Flashes in the reference: which steps hold one, and how long the agent must put up with them."""

import math

import numpy as np

from blast_agent.detection.parameters import Arrays
from blast_training.calibration.gate import runs

LEAST_LEVEL, LEVEL_RATIO = 6.0, 1.8
"""A flash is a cell this many standard deviations off, and this many times as far as a step's worst usually is."""
MAX_PATIENCE_S = 0.32
SPARK_STEPS = 3


def residuals(rows: np.ndarray, arrays: Arrays) -> np.ndarray:
    """What the components leave of each step, in each cell's standard deviations."""
    weighted = (rows[:, : arrays["mu0"].size] - arrays["mu0"]) * arrays["cell_weight"]
    weighted -= weighted @ arrays["components"].T @ arrays["components"]
    return weighted


def extremes(rows: np.ndarray, arrays: Arrays) -> np.ndarray:
    """For each step, the signed residual of the cell that the components explain worst."""
    parts = []
    for batch in np.array_split(rows, 1 + rows.size // (1 << 22)):
        residual = residuals(batch, arrays)
        highest, lowest = residual.max(axis=1, initial=0), residual.min(axis=1, initial=0)
        parts.append(np.where(highest > -lowest, highest, lowest))
    return np.concatenate(parts)


def flash_level(worst: np.ndarray) -> float:
    return max(LEAST_LEVEL, LEVEL_RATIO * float(np.median(np.abs(worst))))


def spatter_patience(worst: np.ndarray, level: float, rate: float, hours: float) -> int:
    """Steps of flashes that sparks following one another are unlikely to fill in `hours`; 0 if there are no sparks.

    Sparks are bright and brief. Leaves in the wind flash too, but either way, and get no such patience.
    """
    bright, dark = (np.diff(runs(side > level)).ravel() for side in (worst, -worst))
    if (bright <= SPARK_STEPS).sum() < max(3, 2 * len(dark), len(bright) / 2) or SPARK_STEPS / rate > MAX_PATIENCE_S:
        return 0
    # A spark lasts about two steps, and meets another about as often as a step holds one.
    meeting = min(max(float(np.mean(np.abs(worst) > level)), 0.005), 0.5)
    sparks = len(bright) / len(worst) * rate * 3600 * hours
    chain = 1 + math.log(max(20 * sparks, 1)) / -math.log(meeting)
    return min(math.ceil(2.5 * chain), round(MAX_PATIENCE_S * rate))
