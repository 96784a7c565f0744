"""The time that values spend outside their fixed limits, and the breach that comes of it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from blast_agent.pool.settings import Band
from blast_agent.sources.base import Frame

RECIPE_AWAY_S = 60.0
"""A breach ends when other recipes have run for this long."""
AGAIN_S = 0.5
"""A breach that goes on into the next build is one again after this many seconds."""


class Breach(NamedTuple):
    """A fixed limit that has been broken for long enough to raise an alarm."""

    cause: str
    frame: int
    context: Mapping[str, Any]
    """The context at `frame`, the first frame that was outside the limit."""


@dataclass(slots=True)
class Timer:
    """The time that one value has spent outside its limits. It counts down inside, so flicker cannot reset it."""

    key: str
    band: Band
    hold_s: float
    title: str
    unit: str = ""
    scale: float = 1.0
    outside_s: float = 0.0
    total: float = 0.0
    count: int = 0
    frame: int = 0
    context: Mapping[str, Any] | None = None

    def passed(self, value: float) -> tuple[str, float] | None:
        """The side on which a value is outside, and the limit there."""
        if self.band.min is not None and value < self.band.min:
            return "below", self.band.min
        return ("above", self.band.max) if self.band.max is not None and value > self.band.max else None

    def cause(self) -> str:
        mean, unit = self.total / self.count, f" {self.unit}".rstrip()
        if not (passed := self.passed(mean)):
            return f"{self.title} was often outside its fixed limits"
        shown = f"{self.title} {float(f'{mean:.4g}'):g}{unit}"
        return f"{shown}, {passed[0]} its fixed limit of {passed[1]:g}{unit} for {self.hold_s:g} s"


class Timers:
    """The timers behind one breach, as `make` gives them for a recipe.

    Each recipe has its own, since contour and infill may alternate more quickly than `hold_s`.
    """

    def __init__(self, make: Callable[[str | None], list[Timer]]) -> None:
        self.breach: Breach | None = None
        self.lapsed = False
        """Whether the last breach ended because other recipes ran, and not because its limits were kept."""
        self._make = make
        self._timers: dict[str | None, list[Timer]] = {}
        self._breached: list[Timer] = []
        self._lasting: dict[str, float] = {}
        """From the end of a build to the next frame: for each value in breach, the seconds until it is so again."""
        self._last_s = self._breached_at = -math.inf
        self._step_s = math.inf

    def end_build(self) -> None:
        """The next part starts with a clean sheet, but for a breach that goes on."""
        broken = (timer for timer in self._breached if self.breach and timer.outside_s > AGAIN_S)
        self._lasting = {timer.key: timer.hold_s - timer.outside_s + AGAIN_S for timer in broken}
        for timers in self._timers.values():
            for timer in timers:
                lasting = self.breach and timers is self._breached
                timer.outside_s, timer.count = max(0.0, timer.outside_s - AGAIN_S) if lasting else 0.0, 0
        self.breach = None

    def check(self, values: Mapping[str, float], frame: Frame, recipe: str | None, may_clear: bool = True) -> float:
        """Returns the seconds that the frame counts for.

        The timer of a value that is not given stands still. So does one in a breach, unless the frame `may_clear` it.
        """
        # A frame counts for the shorter of the last two intervals, so that a pause counts as one frame.
        interval, self._last_s = abs(frame.time_s - self._last_s), frame.time_s
        step_s, self._step_s = min(interval, self._step_s), interval
        step_s = step_s if 0 < step_s < math.inf else 1e-9
        if (timers := self._timers.get(recipe)) is None:
            timers = self._timers[recipe] = self._make(recipe)
        for timer in timers:
            if timer.key not in values:
                continue
            again_s = self._lasting.pop(timer.key, math.inf)
            if not timer.passed(value := values[timer.key] * timer.scale):
                if may_clear or not self.breach:
                    timer.outside_s = max(0.0, timer.outside_s - step_s)
                continue
            timer.outside_s = max(timer.outside_s, timer.hold_s - again_s)  # The next build may have another recipe.
            if not (timer.outside_s and timer.count):
                timer.total, timer.count, timer.frame, timer.context = 0.0, 0, frame.number, frame.context
            timer.total, timer.count = timer.total + value, timer.count + 1
            timer.outside_s = min(timer.hold_s, timer.outside_s + step_s)
            if timer.outside_s == timer.hold_s:
                self.breach = self.breach or Breach(timer.cause(), timer.frame, timer.context or {})
                self._breached = timers
        if timers is self._breached:
            self._breached_at = frame.time_s
        elif abs(frame.time_s - self._breached_at) > RECIPE_AWAY_S:
            for timer in self._breached:
                timer.outside_s = 0.0
        if self.breach and not any(timer.outside_s for timer in self._breached):
            self.breach, self.lapsed = None, timers is not self._breached
        return step_s
