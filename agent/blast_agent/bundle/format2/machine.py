"""What the machine is doing, as the terms on which the expected picture is regressed."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blast_agent.bundle.format2.rules import MachineRule

TERMS, POWER_TERM = 13, 6
SETTING_STEP = 0.04
"""Settings are compared on a grid with this spacing in the logarithms of speed and power."""
_UNITS = {"power": "W", "speed": "mm/s"}


class Activity(NamedTuple):
    """The machine's signals at one time. An unknown one is NaN."""

    time_s: float
    power: float
    speed: float
    recent_speed: float
    earlier_speed: float
    recent_power: float
    """These three are exponential averages: the speed over a short and a longer time, and the power."""
    fresh: float
    """1 at a track's start, falling to 0."""


def _known(value: Any) -> float:
    return math.nan if value is None or not math.isfinite(value) else float(value)


def _towards(average: float, now: float, share: float) -> float:
    """One step of an exponential average, which starts again where it is unknown."""
    return average + share * (now - average) if average == average else now


class MachineTracker:
    """Follows the context from frame to frame. The pool lags the machine, so the recent past counts too."""

    def __init__(self, recent_s: tuple[float, float], jump: float) -> None:
        self._recent_s, self._jump = recent_s, jump
        self._last = Activity(-math.inf, *[math.nan] * 6)
        self._was_on = False

    def update(self, time_s: float, context: Mapping[str, Any], laser_on: bool | None) -> Activity:
        last, interval = self._last, time_s - self._last.time_s
        power, speed = _known(context.get("power")), abs(_known(context.get("speed")))
        quick, slow = -math.expm1(-interval / self._recent_s[0]), -math.expm1(-interval / self._recent_s[1])
        # A track starts from where the signals have settled: the moves between tracks leave nothing in the pool.
        on = laser_on is not False and not power <= self._jump * last.power and not last.power <= self._jump * power
        on &= not power <= 0
        follows, self._was_on = on and self._was_on, on
        if follows:
            recent_speed, earlier_speed = (
                _towards(last.recent_speed, speed, quick),
                _towards(last.earlier_speed, speed, slow),
            )
            recent_power, fresh = _towards(last.recent_power, power, quick), last.fresh * (1 - slow)
            self._last = Activity(time_s, power, speed, recent_speed, earlier_speed, recent_power, fresh)
        else:
            self._last = Activity(time_s, power, speed, speed, speed, power, 1.0)
        return self._last


def _shares(values: tuple[float, ...], span: tuple[float, float, float], outside: float) -> list[float]:
    """Each value over the trained mean, once it has been brought into the range that can be judged."""
    low, high = span[0] / outside, span[2] * outside
    return [(low if each < low else high if each > high else each) / span[1] for each in values]


def has_signals(rule: MachineRule, now: Activity) -> bool:
    """Whether the machine says all that the references' log said."""
    return (rule.power is None or now.power == now.power) and (rule.speed is None or now.speed == now.speed)


def untrained(rule: MachineRule, now: Activity) -> str | None:
    """Names a power or speed that lies well outside the trained range."""
    for name, span, value in (("power", rule.power, now.power), ("speed", rule.speed, now.speed)):
        if span and (value < span[0] / rule.outside or value > span[2] * rule.outside):
            trained = f"{span[0]:.3g} to {span[2]:.3g}" if span[2] > 1.01 * span[0] else f"{span[1]:.3g}"
            unit = _UNITS[name]
            return f"the {name} of {value:.4g} {unit} is well outside the trained {trained} {unit}"
    return None


def terms(rule: MachineRule, now: Activity) -> list[float]:
    """(1, u, u², u′, u″, fresh) × (1 + w, w), then w′.

    u is the logarithm of the speed over its mean, and w the power's share above its mean. The first term
    is 1. A prime marks a recent value less the present one.
    """
    u = u1 = u2 = 0.0
    gain = recent_gain = 1.0
    if span := rule.speed:
        u, u1, u2 = map(math.log, _shares((now.speed, now.recent_speed, now.earlier_speed), span, rule.outside))
    if span := rule.power:
        gain, recent_gain = _shares((now.power, now.recent_power), span, rule.outside)
    w, by_speed = gain - 1, (u, u * u, u1 - u, u2 - u, now.fresh)
    return [1.0, *[gain * each for each in by_speed], w, *[w * each for each in by_speed], recent_gain - gain]


def speed_derivative() -> np.ndarray:
    """The matrix M for which terms·M is the terms' derivative by u, when the speed has been steady."""
    matrix = np.zeros((TERMS, TERMS))
    for first in (0, POWER_TERM):
        matrix[first, first + 1], matrix[first + 1, first + 2] = 1, 2
    matrix[POWER_TERM, 1] = 1
    return matrix


class Familiarity:
    """Widens the allowance for a setting that lies between or beyond the trained ones."""

    def __init__(self, rule: MachineRule, settings: np.ndarray) -> None:
        self._rule, self._settings = rule, settings
        self._widening: dict[tuple[int, int], float] = {}

    def widening(self, given: list[float]) -> float:
        """The factor on every standard deviation, at the setting that these terms describe."""
        key = setting_of(given)
        if key not in self._widening:
            distance = math.sqrt(((self._settings - key) ** 2).sum(axis=1).min()) * SETTING_STEP
            self._widening[key] = math.hypot(1, max(distance - self._rule.familiar, 0) / self._rule.unfamiliar)
        return self._widening[key]


def setting_of(given: list[float]) -> tuple[int, int]:
    """The logarithms of speed and power in these terms, counted in `SETTING_STEP`."""
    w = given[POWER_TERM]
    return round(given[1] / (1 + w) / SETTING_STEP), round(math.log1p(w) / SETTING_STEP)
