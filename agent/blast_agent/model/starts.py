"""Weak starts: the pool's top in a track's first moments, against that of the same track a little later."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from blast_agent.model.rules import Rules
from blast_agent.model.runs import Sums, add

_LEAST_STARTS, _REMEMBERED_STARTS, _LEAST_SPREAD, _WEAK = 3, 30, 0.03, 3.0
"""The last is in standard deviations of the ratio's logarithm."""


class Starts:
    """Learns the ratio of the two from each start that is not weak. `prior` may have `starts`, the references' sums.

    A start can be too weak for the gate, so it is timed from its first glimmer.
    """

    def __init__(self, rules: Rules, prior: Mapping[str, np.ndarray]) -> None:
        self._tuning, self._steps = rules.tuning, max(round(rules.tuning.start_s / rules.step_s), 1)
        self.sums: Sums = {"starts": np.array(prior.get("starts", np.zeros(3)), float)}
        self._dark: deque[float] = deque(maxlen=2 * self._steps)
        self._track: list[float] = []

    @property
    def waiting(self) -> bool:
        """Whether the latest track's start is still to be judged."""
        return bool(self._dark or self._track)

    def forget(self) -> None:
        """Leave out a start that a freeze may have hidden."""
        self._dark.clear()
        self._track = []

    def is_weak(self, top: float, lit: bool) -> bool:
        """Take each step while the laser is off or it is `waiting`. True once, early in a track that began weakly."""
        steps, dark = self._steps, self._dark
        if not lit:
            dark.append(top)
            self._track = []
            return False
        lowest = min(dark, default=0.0)
        while dark and dark[-1] > lowest + self._tuning.least_change:
            self._track.insert(0, dark.pop())
        dark.clear()
        self._track.append(top)
        if len(self._track) < 2 * steps - steps // 3:
            return False
        light, self._track = np.log(np.maximum(self._track, 0) + self._tuning.dark_share), []
        # The first steps depend on where in them the laser came on, and the last may be past the weak spell.
        early = light[2 * steps // 5 : steps - (steps > 2)]
        return self._is_low(float(early.mean() - light[-max(steps // 2, 1) :].mean()))

    def _is_low(self, ratio: float) -> bool:
        count, total, squares = self.sums["starts"].tolist()
        if count >= _LEAST_STARTS:
            spread = math.sqrt(max(squares - total**2 / count, 0) / (count - 1) + _LEAST_SPREAD**2)
            if abs(ratio - total / count) > _WEAK * spread * (1 + 1 / count):
                return ratio < total / count
        add(self.sums, {"starts": np.array([1, ratio, ratio**2])}, 1 - 1 / _REMEMBERED_STARTS)
        return False
