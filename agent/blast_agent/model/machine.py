"""What the machine is doing, as the terms on which the picture's features are regressed."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from blast_agent.context.fields import age_of
from blast_agent.model.lag import Lag
from blast_agent.model.rules import Rules

AGES_S = (0.15, 0.5, 1.5)
"""The pool, its tail and the metal round them warm up over about these times after a track's start."""
FOLLOWS_S = (0.08, 0.3)
"""The pool, and its tail, follow a change of power or speed over about these."""
PICTURE_TERMS, MACHINE_TERMS = len(AGES_S), len(AGES_S) + 7
SLOPES = {"power": slice(3, 6), "speed": slice(6, 9)}
"""The terms whose slopes add up to the effect of a lasting change in a signal's logarithm."""
_SAME_SETTING = 1.03
_UNITS = {"power": "W", "speed": "mm/s"}


class Setting(NamedTuple):
    """The machine's signals at one time. An unknown one is NaN."""

    time_s: float
    power: float
    speed: float
    firing: bool
    silent_s: float
    """How long ago the log last spoke."""


def _known(value: Any) -> float:
    return math.nan if value is None or not math.isfinite(value) else float(value)


def setting_of(time_s: float, context: Mapping[str, Any], laser_on: bool | None) -> Setting:
    power, speed = _known(context.get("power")), abs(_known(context.get("speed")))
    # The log's own word counts: one that is early says on while the picture is still dark, and is not believed then.
    told_on = laser_on is not False or bool(context.get("laser_on"))
    return Setting(time_s, power, speed, told_on and not power <= 0, age_of(context))


def is_known(rules: Rules, now: Setting) -> bool:
    """Whether the machine says all that the references' log said, and has said it lately."""
    rule = rules.log
    assert rule
    told = (rule.power is None or now.power == now.power) and (rule.speed is None or now.speed == now.speed)
    return told and now.silent_s <= rules.stale_s


def age_terms(age_s: float) -> list[float]:
    return [math.exp(-age_s / each) for each in AGES_S]


class Machine:
    """Keeps the log's latest settings, and gives the terms of each step in turn."""

    def __init__(self, rules: Rules) -> None:
        assert rules.log
        self._rules, self._rule, self._outside = rules, rules.log, rules.tuning.outside
        self._shares = [-math.expm1(-rules.step_s / each) for each in FOLLOWS_S]
        self.settings: deque[Setting] = deque(maxlen=4096)
        self.lag = Lag(rules)
        self._settled_lag_s = self.lag.seconds
        self.untrained: str | None = None
        """Names a power or speed that lies well outside the trained range."""
        self.known = False
        """Whether the log is in use, if only for a part of each track."""
        self._held: Setting | None = None
        self._recent: list[float] = []
        self._time_s = self._held_since_s = -math.inf
        self._age_s, self._owed_s, self._doubted_until_s = math.inf, 0.0, -math.inf

    def terms(self, time_s: float, age_s: float) -> list[float] | None:
        """The `age_terms`; p and v, each also as two recent means; and p early in a track.

        p and v are the logarithms of the power and the speed over their medians. None while the log is not known, or
        has had no row since the track began, which may have another setting.
        """
        settings, rule, due_s = self.settings, self._rule, time_s + self.lag.seconds
        while len(settings) > 1 and settings[0].time_s + settings[1].time_s < 2 * due_s:
            settings.popleft()
        # A log that has been silent may have missed a change between its other rows, too.
        if settings and settings[0].silent_s > self._rules.stale_s:
            self._doubted_until_s = max(self._doubted_until_s, time_s + self._rules.tuning.delay_s)
        if abs(self.lag.seconds - self._settled_lag_s) > self._rules.stale_s:  # It takes a few gaps to be found well.
            self._doubted_until_s, self._settled_lag_s = time_s + self._rules.tuning.level_s, self.lag.seconds
        self.known = bool(settings) and is_known(self._rules, settings[0]) and time_s >= self._doubted_until_s
        if not self.known:
            self._held = self.untrained = None
        elif settings[0].firing:  # A lit picture while the log says off is only out of step with it.
            self._held, self._held_since_s = settings[0], time_s - settings[0].silent_s
        if self._held is None or self._held_since_s < time_s - age_s:
            self._recent = []
            return None
        before, self.untrained = self.untrained, None
        p, v = self._share("power", rule.power, self._held.power), self._share("speed", rule.speed, self._held.speed)
        # Between two spells at such a setting, as in a corner, the pool has no time to become a trained one.
        self._owed_s = min(self._owed_s + self._rules.step_s * (1 if self.untrained else -1), 2 * FOLLOWS_S[-1])
        self._owed_s = max(self._owed_s, 0.0)
        self.untrained = self.untrained or (before if self._owed_s else None)
        unseen, self._time_s = time_s - self._time_s > FOLLOWS_S[-1], time_s
        if not self._recent or age_s < self._age_s or unseen:
            self._recent = [p, p, v, v]
        (quick, slow), (p1, p2, v1, v2), self._age_s = self._shares, self._recent, age_s
        p1, p2, v1, v2 = p1 + quick * (p - p1), p2 + slow * (p - p2), v1 + quick * (v - v1), v2 + slow * (v - v2)
        self._recent, ages = [p1, p2, v1, v2], age_terms(age_s)
        return [*ages, p, p1, p2, v, v1, v2, p * ages[1]]

    def _share(self, name: str, span: tuple[float, float, float] | None, value: float) -> float:
        if span is None:
            return 0.0
        outside = self._outside
        if self._rules.self_taught:  # It can learn a new setting, so it trusts a slope only as far again as it saw it.
            outside = min(outside, _SAME_SETTING * span[2] / span[0])
        low, high = span[0] / outside, span[2] * outside
        if name == "power" and self._rule.closed_loop:  # A controller goes wherever the part's heat takes it.
            low, high = span[0] / 4, span[2] * 4
        elif not low <= value <= high:
            trained = f"{span[0]:.3g} to {span[2]:.3g}" if span[2] > 1.01 * span[0] else f"{span[1]:.3g}"
            unit = _UNITS[name]
            self.untrained = f"the {name} of {value:.4g} {unit} is well outside the trained {trained} {unit}"
        return math.log(min(max(value, low), high) / span[1])
