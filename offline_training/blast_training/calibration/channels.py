"""Blending the physical measures into channels: the measures themselves, brightness, and shape."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from blast_agent.detection import measures
from blast_training.calibration.steps import MEASURED, Disturbed, Setting
from blast_training.calibration.tolerances import OFFSET
from blast_training.sample import Stretch

WINDOW = 21
"""Steps over which flicker mostly averages out, and a fault does not."""
RIDGE = 0.002
RISE_Z, LEAST_RISE = 2.5, np.log(2)
"""How far a pool's frame-to-frame change may rise in one step: in standard deviations, and at least."""


def _levels(rows: np.ndarray) -> np.ndarray:
    levels = rows[:, MEASURED].astype(float)
    levels[:, measures.LOGARITHMIC] = np.log(levels[:, measures.LOGARITHMIC])
    return levels


def learn_channels(stretches: list[Stretch], disturbed: Disturbed, setting: Setting) -> dict[str, np.ndarray]:
    """From steps that hold no flash."""
    series = [_levels(each.rows) for each in stretches]
    whole = np.concatenate(series)
    centre = np.ma.masked_invalid(whole).mean(axis=0).filled(0.0)
    tolerance = setting.tolerances(centre)
    still = np.delete(np.arange(measures.COUNT), measures.CHANGES)

    def standard(levels: np.ndarray) -> np.ndarray:
        return ((levels - centre) / tolerance)[:, still]

    steps = standard(whole)
    window = min(WINDOW, max(len(steps) // 100, 1))
    slow = np.concatenate([uniform_filter1d(standard(each), window, axis=0) for each in series])
    allowed = standard(_levels(disturbed.measures)) - standard(_levels(disturbed.rows))
    covariance = slow.T @ slow / len(slow) + allowed.T @ allowed / len(allowed) + np.eye(len(still))

    # A change of power looks like flicker that stays. Generalised least squares along flicker's pattern cancels
    # slow variation of any other pattern, such as warm-up; the ridge keeps it from leaning on fine detail.
    quick = steps - slow if window > 1 else steps
    pattern = quick.T @ quick[:, measures.NAMES.index("area")] + 1e-9
    pattern /= np.linalg.norm(pattern)
    brightness = np.linalg.solve(covariance + RIDGE * (pattern @ covariance @ pattern) * np.eye(len(still)), pattern)
    # Shape: the blends that normal variation hardly moves. A change of speed or focus moves them.
    shape = np.linalg.eigh(covariance)[1].T[:-1]

    learnt = np.zeros((1 + len(shape), measures.COUNT))
    learnt[:, still] = np.vstack([brightness / (brightness @ pattern), shape]) / tolerance[still]
    rises = np.vstack([learnt[:1], np.eye(len(measures.NAMES), measures.COUNT)])
    arrays = {"measure_centre": centre, "measure_blend": np.vstack([rises, -rises, learnt[1:]])}
    if setting.scene.pool:
        spread = np.ma.masked_invalid(whole[:, measures.CHANGES]).std(axis=0).filled(0.0)
        arrays["change_rise"] = np.maximum(RISE_Z * spread, LEAST_RISE)
    if setting.scene.pool and np.isfinite(setting.clipped_at).any():
        arrays["clipped_at"] = np.array(setting.clipped_at, np.float32)
        means = whole[:, measures.NAMES.index("mean")]
        arrays["hottest"] = np.array([np.quantile(means, 0.98), max(means.std() / 2, OFFSET * setting.scene.span)])
    return arrays
