"""What the two filters share: run lengths, a history in rounds, sums with forgetting, and the tails of a test."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from blast_agent.model.rules import Rules

Sums = dict[str, np.ndarray]
"""Sufficient statistics by name. They add over steps, so a prior is a few steps' worth of them."""
PARTS = 3
"""A fault must show in each of this many parts of a run. What shows in only some was a passing disturbance."""
HEAT = 4
"""A new shape keeps more heat, if anything, so more light gets this many times `Tuning.new_shape`."""
_PRIOR_RUNS, _BROAD = 4.0, 10.0


def ladder(rules: Rules) -> np.ndarray:
    """The run lengths in steps: from `hold_steps` to `longest_run_s`, each about twice the one before."""
    first, last = rules.hold_steps, max(rules.steps(rules.tuning.longest_run_s), rules.hold_steps)
    return np.unique(np.geomspace(first, last, math.ceil(math.log2(last / first)) + 1).round().astype(int))


def delay_rounds(rules: Rules) -> int:
    """How many rounds learning waits."""
    return round(rules.tuning.delay_s / rules.tuning.round_s)


def passing_steps(rules: Rules) -> float:
    """How long the briefest disturbance lasts."""
    return max(rules.tuning.passing_s / rules.step_s, 1)


def youth_of(rules: Rules, known: float) -> float:
    """1 for a part of which nothing has been learnt, falling with the `known` steps. A scene is no part."""
    return bool(rules.gate) * math.exp(-((known / rules.steps(rules.tuning.young_s)) ** 2))


def part_weights(lengths: np.ndarray, window: int) -> np.ndarray:
    """Runs × `PARTS` × `window`: the weights of each part's mean over the latest steps, oldest first."""
    edges = np.rint(np.multiply.outer(lengths, np.arange(PARTS + 1)) / PARTS)
    starts = np.minimum(edges[:, :-1], lengths[:, None] - 1)[..., None]
    stops, ages = np.maximum(edges[:, 1:, None], starts + 1), np.arange(window)[::-1]
    return ((ages >= starts) & (ages < stops)) / (stops - starts)


def windows(rows: np.ndarray, at: int, steps: int, window: int) -> np.ndarray:
    """`steps` × `window` × columns: for each row from `at` on, the rows that end with it."""
    rows = rows[at - window + 1 : at + steps]
    return rows[None] if steps == 1 else sliding_window_view(rows, window, axis=0).swapaxes(1, 2)


def add(sums: Sums, lesson: Mapping[str, np.ndarray], keep: float = 1.0) -> None:
    """The conjugate update with forgetting: S ← keep·S + the new steps' S."""
    for name, each in lesson.items():
        sums[name] = keep * sums.get(name, 0.0) + each


class Tails:
    """How high each of some tests runs on good builds, since none follows a textbook's law there.

    A test's unit is the root mean fourth power of its excess over its mean, which its highest peaks set.
    """

    def __init__(self, sums: Mapping[str, np.ndarray], lengths: np.ndarray) -> None:
        """`lengths` has each test's run length."""
        steps, total, fourth = sums.get("tails", np.zeros((3, len(lengths))))
        self._lengths, self.mean = lengths, total / (steps + 1e-9)
        runs = 1 + steps / lengths  # Few runs show little of a tail, and none show nothing.
        self.unit = (fourth / (steps + 1e-9)) ** 0.25 * (1 + _PRIOR_RUNS / runs) + _BROAD / runs**3

    def lesson(self, tests: np.ndarray, seen: int, most: float) -> Sums:
        """From the latest of `seen` steps × tests. None counts for more than `most` units, so no fault dulls a test."""
        whole = seen - np.arange(len(tests))[::-1, None] >= self._lengths
        excess = np.minimum(tests - self.mean, most * self.unit)
        return {"tails": (np.array([whole, self.mean + excess, np.maximum(excess, 0) ** 4]) * whole).sum(axis=1)}


def date(series: np.ndarray) -> tuple[int, bool]:
    """How many steps ago a series began to rise, and whether a ramp fits that better than a step."""
    count = len(series)
    ages = np.arange(1.0, count)
    since = np.cumsum((series - series.mean())[::-1])[:-1]
    ramps = ages * (ages + 1) / 2
    step = np.maximum(since, 0) ** 2 / (ages * (1 - ages / count))
    ramp = np.maximum(np.cumsum(since), 0) ** 2 / (ramps * (2 * ages + 1) / 3 - ramps**2 / count)
    gradual = bool(ramp.max() > step.max())
    return 1 + int((ramp if gradual else step).argmax()), gradual
