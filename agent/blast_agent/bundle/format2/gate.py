"""Whether the laser is on, from how a frame's level moves and from the machine's word."""

import math
from enum import Enum, auto

import numpy as np

from blast_agent.bundle.format2.rules import GateRule, IntakeRule


class Phase(Enum):
    """Where in a track a step lies."""

    OFF = auto()
    STARTING = auto()
    ON = auto()
    FALLING = auto()
    """Perhaps the end of a track; the next steps will tell."""
    MISSING = auto()
    """Dark, although the machine has been saying on for some time."""


def level_of(cells: np.ndarray, count: int) -> float:
    """The mean of the `count` brightest cells."""
    ranked = cells.copy()
    ranked.partition(cells.size - count)
    return float(np.add.reduce(ranked[-count:])) / count


class Gate:
    """Follows the laser from step to step.

    The laser is off when the picture is dark or cooling. A level that is merely low is a weak laser.
    """

    def __init__(self, rule: GateRule | None, intake: IntakeRule) -> None:
        self._rule, self._skew_s = rule, intake.skew_s
        self._lead_steps = rule.lead_steps if rule else round(intake.lead_s / intake.step_s)
        self.lit, self._steps = rule is None, 0 if rule else self._lead_steps
        self._level = self._lowest = self._held = -math.inf
        self._held_since = self._missing_since = math.inf
        self._falls = 0

    def resume(self) -> None:
        """Start again after a freeze, in which a track may have ended or begun."""
        if self._rule:
            self._steps, self.lit, self._falls = 0, False, 0
            self._level, self._lowest, self._missing_since = -math.inf, math.inf, math.inf

    def update(self, level: float, time_s: float, laser_on: bool | None) -> Phase:
        if (rule := self._rule) is None:
            self._steps = 0 if laser_on is False else self._steps + 1
            return Phase.ON if self._steps > self._lead_steps else Phase.STARTING if self._steps else Phase.OFF
        falling = self._follow(rule, level, time_s)
        if not self.lit:
            self._steps = 0
            self._missing_since = min(self._missing_since, time_s) if laser_on else math.inf
            if time_s - self._missing_since < self._skew_s:
                return Phase.OFF
            return Phase.MISSING if level < rule.cold or falling else Phase.ON
        self._missing_since = math.inf
        self._steps += 1
        if self._steps <= self._lead_steps:
            return Phase.STARTING
        if falling:
            return Phase.FALLING
        return Phase.STARTING if laser_on is False else Phase.ON

    def _follow(self, rule: GateRule, level: float, time_s: float) -> bool:
        """Bring `lit` up to date, and say whether the level is falling."""
        falling = level - rule.dark < rule.keep * (self._level - rule.dark)
        self._level, self._falls = level, self._falls + 1 if falling else 0
        if self.lit:
            self.lit = level >= rule.cold and (level >= rule.lit or self._falls < rule.falling_steps)
            self._lowest, self._held = level, math.inf
            return falling
        self._lowest = min(self._lowest, level)
        if level < rule.cold or level - rule.dark < rule.steady * (self._held - rule.dark) or self._held < rule.cold:
            self._held, self._held_since = level, time_s  # Glowing metal keeps cooling.
        if level >= rule.cold and not falling:
            rose = level >= rule.lit or level > self._lowest + rule.rise
            self.lit = rose or time_s - self._held_since > rule.cooling_s
        return falling
