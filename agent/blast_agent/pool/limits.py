"""Fixed limits on the pool, which alarm beside the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from blast_agent import Reading
from blast_agent.pool.gauge import gauge
from blast_agent.pool.settings import LIMITED, Band, Limits, LimitSettings, PoolSettings
from blast_agent.sources.base import Frame

GAUGE_S = 0.0195
"""The gauge takes at most 50 frames a second, whatever the camera's rate."""


class Breach(NamedTuple):
    cause: str
    frame: int
    context: Mapping[str, Any]
    """Of `frame`, the first that was outside."""


@dataclass(slots=True)
class _Timer:
    """One band. Its time runs up while the pool is outside and down while it is inside, so flicker cannot reset it."""

    key: str
    band: Band
    scale: float
    outside_s: float = 0.0
    total: float = 0.0
    count: int = 0
    frame: int = 0
    context: Mapping[str, Any] | None = None


class LimitCheck:
    """Chooses each frame's measures, and holds them against the limits of the recipe.

    The measures are the monitor's, unless there is no monitor or the settings give the level of the pool's edge.
    """

    def __init__(self, pool: PoolSettings | None = None, limits: LimitSettings | None = None) -> None:
        self.pool, self.limits = pool or PoolSettings(), limits or LimitSettings()
        self.measures: Mapping[str, float] | None = None
        """Of the last frame that was measured. Replaced, never changed."""
        self.breach: Breach | None = None
        """Set from when a limit has been passed for `hold_s` until all have been kept for as long."""
        self._recipe: str | None = None
        self._from_monitor: Mapping[str, float] | None = None
        self._gauged_s = self._last_s = -math.inf
        self._step_s = math.inf
        self.reset()

    @property
    def in_force(self) -> Limits:
        return self.limits.of(self._recipe)

    def choose(self, recipe: str | None) -> bool:
        """Take a recipe's limits. Returns whether they are others than before."""
        before, self._recipe = self.in_force, recipe
        if changed := self.in_force is not before:
            self.reset()
        return changed

    def reset(self) -> None:
        scale, self.breach, self._hold_s = self.pool.pixel_mm or 1.0, None, self.in_force.hold_s
        self._timers = [_Timer(key, band, scale ** LIMITED[key][1]) for key, band in self.in_force.bands.items()]

    def update(self, frame: Frame, reading: Reading | None, context: Mapping[str, Any], roi: Sequence[int]) -> None:
        """`roi` is the x, y, width and height of the part of the frame to measure."""
        measures: Mapping[str, float] | None = None
        if reading is not None:
            if reading.measures is self._from_monitor or not reading.measures:  # The monitor has weighed nothing new.
                return
            measures = self._from_monitor = reading.measures
        if reading is None or self.pool.level is not None:
            if 0 <= frame.time_s - self._gauged_s < GAUGE_S:
                return
            self._gauged_s, (x, y, width, height) = frame.time_s, roi
            lit = context.get("laser_on") if reading is None else True
            measures = gauge(frame.pixels[y : y + height, x : x + width], self.pool.level, lit)
        if measures is not None:
            self.measures = measures
            if self._timers:
                self._check(measures, frame, context)

    def _check(self, measures: Mapping[str, float], frame: Frame, context: Mapping[str, Any]) -> None:
        # The shorter of the last two intervals, so that a pause counts as one frame.
        interval, self._last_s = abs(frame.time_s - self._last_s), frame.time_s
        step_s, self._step_s = min(interval, self._step_s), interval
        if step_s == math.inf:
            step_s = 0.0
        for timer in self._timers:
            value, band = measures[LIMITED[timer.key][0]] * timer.scale, timer.band
            if not ((band.min is not None and value < band.min) or (band.max is not None and value > band.max)):
                timer.outside_s = max(0.0, timer.outside_s - step_s)
                continue
            if not timer.outside_s:
                timer.total, timer.count, timer.frame, timer.context = 0.0, 0, frame.number, context
            timer.total, timer.count = timer.total + value, timer.count + 1
            timer.outside_s = min(self._hold_s, timer.outside_s + max(step_s, 1e-9))
            if self.breach is None and timer.outside_s == self._hold_s:
                self.breach = Breach(self._cause(timer), timer.frame, timer.context or {})
        if self.breach and not any(timer.outside_s for timer in self._timers):
            self.breach = None

    def _cause(self, timer: _Timer) -> str:
        (measure, _, unit), band, mean = LIMITED[timer.key], timer.band, timer.total / timer.count
        unit = f" {unit}".rstrip()
        if band.min is not None and mean < band.min:
            side = f"below its fixed limit of {band.min:g}"
        elif band.max is not None and mean > band.max:
            side = f"above its fixed limit of {band.max:g}"
        else:
            return f"pool {measure} swung outside its fixed limits of {band.min:g} to {band.max:g}{unit}"
        return f"pool {measure} {float(f'{mean:.4g}'):g}{unit}, {side}{unit} for {self._hold_s:g} s"
