"""Fixed limits on the pool, which alarm beside the model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from blast_agent import Monitor, Reading
from blast_agent.pool.gauge import gauge
from blast_agent.pool.settings import LIMITED, LimitSettings, PoolSettings
from blast_agent.sources.base import Frame

GAUGE_S = 0.0195
"""The least time in seconds between two raw frames that are measured: about 50 a second, whatever the camera's rate."""
RECIPE_AWAY_S = 60.0
"""A breach ends when other recipes have run for this long."""


class Breach(NamedTuple):
    """A fixed limit that has been broken for long enough to raise an alarm."""

    cause: str
    frame: int
    context: Mapping[str, Any]
    """The context at `frame`, the first frame that was outside the limit."""


@dataclass(slots=True)
class _Timer:
    """The time that one measure has spent outside its limits.

    It counts down while inside, so flicker cannot reset it.
    """

    measure: str
    unit: str
    scale: float
    low: float
    high: float
    hold_s: float
    outside_s: float = 0.0
    total: float = 0.0
    count: int = 0
    frame: int = 0
    context: Mapping[str, Any] | None = None

    def cause(self) -> str:
        mean, unit = self.total / self.count, f" {self.unit}".rstrip()
        if self.low <= mean <= self.high:
            return f"pool {self.measure} was often outside its fixed limits"
        side, limit = ("below", self.low) if mean < self.low else ("above", self.high)
        shown = f"pool {self.measure} {float(f'{mean:.4g}'):g}{unit}"
        return f"{shown}, {side} its fixed limit of {limit:g}{unit} for {self.hold_s:g} s"


class LimitCheck:
    """Checks the pool's measures in each frame against the fixed limits of the present recipe.

    The measures are the monitor's, unless it is absent or blind, or the settings give the level of the pool's edge.
    """

    def __init__(self, pool: PoolSettings | None = None, limits: LimitSettings | None = None) -> None:
        self.pool, self.settings = pool or PoolSettings(), limits or LimitSettings()
        self.measures: Mapping[str, float] | None = None
        """The measures of the last frame that was measured. The mapping is replaced, never changed in place."""
        self.breach: Breach | None = None
        """Set from when a limit has been passed for `hold_s` until all have been kept for as long."""
        self._limited = self.settings.given
        self._gauged_s = self._last_s = self._breached_at = -math.inf
        self._step_s = math.inf
        self.reset()

    def reset(self) -> None:
        self.breach = None
        self._timers: dict[str | None, list[_Timer]] = {}
        self._breached: list[_Timer] = []

    def update(self, frame: Frame, reading: Reading | None, monitor: Monitor | None) -> None:
        """Check one frame.

        `monitor` gives the region of interest: the one that gave `reading`, or any of this camera.
        """
        if reading is None or (reading.state == "blind" and reading.usable and not reading.watched):
            measures = self._gauge(frame, monitor, frame.context.get("laser_on"))
        elif not reading.watched:
            return
        else:
            measures = reading.measures if self.pool.level is None else self._gauge(frame, monitor, True)
        if measures:
            self.measures = measures
            if self._limited:
                self._check(measures, frame)

    def _gauge(self, frame: Frame, monitor: Monitor | None, lit: bool | None) -> dict[str, float] | None:
        if 0 <= frame.time_s - self._gauged_s < GAUGE_S:
            return None
        self._gauged_s, pixels = frame.time_s, frame.pixels
        if monitor and pixels.shape[:2] == monitor.frame_shape:
            x, y, width, height = monitor.roi
            pixels = pixels[y : y + height, x : x + width]
        return gauge(pixels, self.pool.level, lit)

    def _check(self, measures: Mapping[str, float], frame: Frame) -> None:
        # A frame counts for the shorter of the last two intervals, so that a pause counts as one frame.
        interval, self._last_s = abs(frame.time_s - self._last_s), frame.time_s
        step_s, self._step_s = min(interval, self._step_s), interval
        step_s = step_s if 0 < step_s < math.inf else 1e-9
        timers = self._timers_of(frame.context.get("recipe"))
        for timer in timers:
            value = measures.get(timer.measure, math.nan) * timer.scale
            if not (value < timer.low or value > timer.high):
                timer.outside_s = max(0.0, timer.outside_s - step_s)
                continue
            if not timer.outside_s:
                timer.total, timer.count, timer.frame, timer.context = 0.0, 0, frame.number, frame.context
            timer.total, timer.count = timer.total + value, timer.count + 1
            timer.outside_s = min(timer.hold_s, timer.outside_s + step_s)
            if timer.outside_s == timer.hold_s:
                self.breach = self.breach or Breach(timer.cause(), timer.frame, timer.context or {})
                self._breached = timers
        if self.breach is None:
            return
        if timers is self._breached:
            self._breached_at = frame.time_s
        elif abs(frame.time_s - self._breached_at) > RECIPE_AWAY_S:
            for timer in self._breached:
                timer.outside_s = 0.0
        if not any(timer.outside_s for timer in self._breached):
            self.breach = None

    def _timers_of(self, recipe: str | None) -> list[_Timer]:
        """A recipe's timers. Each has its own, since contour and infill may alternate more quickly than `hold_s`."""
        limits = self.settings.of(recipe)
        recipe = None if limits is self.settings else recipe
        if recipe not in self._timers:
            pixel_mm = self.pool.pixel_mm or 1.0
            self._timers[recipe] = [
                _Timer(
                    measure,
                    unit,
                    pixel_mm**power,
                    -math.inf if band.min is None else band.min,
                    math.inf if band.max is None else band.max,
                    limits.hold_s,
                )
                for key, band in limits.bands.items()
                for measure, power, unit in [LIMITED[key]]
            ]
        return self._timers[recipe]
