"""Weak starts: the light in a track's first moments, against that of the same track a little later."""

import math
from collections.abc import Mapping

import numpy as np

from blast_agent.model.rules import Rules
from blast_agent.model.runs import Sums, add

_LEAST_STARTS, _REMEMBERED_STARTS, _LEAST_SPREAD, _WEAK = 3, 30, 0.03, 3.5
"""The last is in standard deviations of the ratio's logarithm."""


class Starts:
    """Learns the ratio of the two from each start that is not weak. `prior` may have `starts`, the references' sums."""

    def __init__(self, rules: Rules, prior: Mapping[str, np.ndarray]) -> None:
        self._start_s, self._step_s = rules.tuning.start_s, rules.step_s
        self.sums: Sums = {"starts": np.array(prior.get("starts", np.zeros(3)), float)}
        self._light: list[float] = []

    def is_weak(self, view: np.ndarray, age_s: float) -> bool:
        """Take each step of a track. True once, about twice `start_s` into a track that began weakly."""
        steps = max(round(self._start_s / self._step_s), 1)
        if age_s > (2 * steps + 0.5) * self._step_s:
            return False
        if age_s < 1.5 * self._step_s:
            self._light = []
        self._light.append(float(np.maximum(view, 0).mean()) + 1e-6)
        if len(self._light) != 2 * steps:
            return False
        ratio = math.log(np.mean(self._light[:steps]) / np.mean(self._light[-max(steps // 2, 1) :]))
        count, total, squares = self.sums["starts"].tolist()
        if count >= _LEAST_STARTS:
            spread = math.sqrt(max(squares - total**2 / count, 0) / (count - 1) + _LEAST_SPREAD**2)
            if abs(ratio - total / count) > _WEAK * spread * (1 + 1 / count):
                return ratio < total / count
        add(self.sums, {"starts": np.array([1, ratio, ratio**2])}, 1 - 1 / _REMEMBERED_STARTS)
        return False
