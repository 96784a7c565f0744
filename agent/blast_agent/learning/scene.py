"""What kind of picture this is: its good level, and whether it shows a pool."""

import numpy as np

from blast_agent.learning.sample import Stretch
from blast_agent.model.parameters import Scene


def describe_scene(rows: np.ndarray, grid: tuple[int, int]) -> Scene:
    """The floor and height of the good picture, and whether it looks like a pool, from a sample of laser-on frames."""
    typical = np.median(rows, axis=0)
    floor = float(typical.min())
    noise = float(np.sqrt(np.median(rows.var(axis=0))))
    # A pool that travels is lost in the median picture, but not in the median peak.
    span = max(float(np.median(rows.max(axis=1))) - floor, 4 * noise, 1e-3 * float(np.ptp(rows)))
    hot = np.argwhere((typical > floor + 0.6 * span).reshape(grid))
    pool = False
    if 3 <= len(hot) < 0.35 * typical.size and np.median(typical) < floor + 0.4 * span:
        ellipse = 4 * np.pi * np.sqrt(np.linalg.det(np.cov(hot.T, bias=True) + np.eye(2) / 12))
        pool = bool(len(hot) > 0.7 * ellipse)
    return Scene(floor, span, pool)


def jitter(stretches: list[Stretch], scene: Scene) -> np.ndarray:
    """Each cell's usual change from one frame to the next."""
    changes = np.concatenate([np.abs(np.diff(each.rows, axis=0)) for each in stretches])
    usual = 1.25 * changes.mean(axis=0)
    return np.hypot(np.maximum(usual, np.median(usual)), scene.span / 1600)
