"""What the references' logs say: their lag, their pace, and the ranges of power and speed."""

import numpy as np

from blast_agent.model.lag import MOST_LAG_S
from blast_agent.model.machine import Setting
from blast_agent.model.rules import LogRule

LEAST_STEPS = 12
TRIMMED_SHARE = 0.5
"""Under a closed loop, less than this share of the steps have one of the few commonest powers."""
POWER, SPEED, FIRING, SILENT = (Setting._fields.index(name) for name in ("power", "speed", "firing", "silent_s"))


def stale_after(settings: list[np.ndarray], step_s: float) -> float:
    """The silence that is a hole: two and a half of the log's usual intervals, of which the median age is half."""
    return 5 * float(np.median(np.concatenate(settings)[:, SILENT])) + max(2 * step_s, 0.1)


def _span(values: np.ndarray) -> tuple[float, float, float] | None:
    known = values[values > 0]
    if len(known) < max(LEAST_STEPS, len(values) / 5):
        return None
    low, middle, high = np.quantile(known, [0.002, 0.5, 0.998]).tolist()
    return low, middle, high


def learn_log(settings: list[np.ndarray], levels: list[np.ndarray], step_s: float) -> LogRule | None:
    """`settings` has a `Setting` for each step of each recording, and `levels` the picture's level."""
    reach = round(MOST_LAG_S / step_s)

    def pairs(lag: int) -> tuple[np.ndarray, np.ndarray]:
        return (
            np.concatenate([each[(np.arange(len(each)) + lag).clip(0, len(each) - 1)] for each in settings]),
            np.concatenate(levels),
        )

    def misfit(lag: int) -> float:
        """Of the level, from whether the laser fires, and from its power and speed while it does."""
        told, level = pairs(lag)
        terms = np.nan_to_num(told[:, [FIRING, POWER, SPEED]]) * told[:, [FIRING]]
        terms = np.c_[np.ones(len(terms)), terms]
        return float(np.abs(level - terms @ np.linalg.lstsq(terms, level)[0]).var() + 1e-12) * (1 + abs(lag) * 1e-4)

    firing = np.concatenate(settings)
    firing = firing[firing[:, FIRING] > 0]
    power, speed = _span(firing[:, POWER]), _span(firing[:, SPEED])
    if not power and not speed:
        return None
    lag = min(range(-reach, reach + 1), key=misfit)
    told = pairs(lag)[0]
    counts = np.sort(np.unique(told[told[:, POWER] > 0, POWER], return_counts=True)[1])
    return LogRule(power, speed, lag * step_s, bool(counts[-8:].sum() < TRIMMED_SHARE * counts.sum()))
