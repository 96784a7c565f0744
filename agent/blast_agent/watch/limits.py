"""Fixed limits on the pool and on the machine's further signals, which alarm beside the model."""

import math
from collections.abc import Mapping
from functools import partial

from blast_agent import Monitor, Reading
from blast_agent.context.fields import further_of
from blast_agent.pool.gauge import gauge
from blast_agent.pool.settings import LIMITED, LimitSettings, PoolSettings
from blast_agent.sources.base import Frame
from blast_agent.watch.timers import Breach, Timer, Timers

POOL = ""
"""Stands for the pool among the names of signals."""
GAUGE_S = 0.0195
"""The least time in seconds between two raw frames that are measured: about 50 a second, whatever the camera's rate."""
GLOW_SHARE, GLOW_S = 0.7, 30.0
"""A pool below this share of its recent height may be the glow in a pause; and that height's time constant."""


class LimitCheck:
    """Checks the pool's measures in each frame against the fixed limits of the present recipe.

    The measures are the monitor's, unless it is blind or has no bundle, or the settings give the pool's edge. A limit
    must not move with a start that may have been bad.
    Further signals are checked while the laser is on, by the picture or by the machine's word.
    """

    def __init__(self, pool: PoolSettings | None = None, limits: LimitSettings | None = None) -> None:
        self.pool, self.settings = pool or PoolSettings(), limits or LimitSettings()
        self.measures: Mapping[str, float] | None = None
        """The measures of the last frame that was measured. The mapping is replaced, never changed in place."""
        self.lit = False
        """Whether that frame showed a pool."""
        every = (self.settings, *self.settings.recipes.values())
        self._limited = any(limits.bands for limits in every)
        self._signals = list(dict.fromkeys(name for limits in every for name in limits.signals))
        self.silent: list[str] = []
        """The signals that have a limit, and have been unknown for `hold_s` with the laser on."""
        self._unknown_s = dict.fromkeys(self._signals, 0.0)
        self._gauged_s = self._height_s = -math.inf
        self._height = 0.0
        self.reset()

    @property
    def breaches(self) -> dict[str, Breach]:
        """By `POOL` or a signal's name. Each lasts from `hold_s` outside a limit until as long inside all."""
        return {name: timers.breach for name, timers in self._timers.items() if timers.breach}

    @property
    def has_checked(self) -> bool:
        """Whether any pool has been held against a limit."""
        return self._limited and self.measures is not None

    def reset(self) -> None:
        self._timers = {POOL: Timers(self._of_the_pool)}
        self._timers |= {name: Timers(partial(self._of_a_signal, name)) for name in self._signals}

    def end_build(self) -> None:
        for timers in self._timers.values():
            timers.end_build()

    def lapsed(self, name: str) -> bool:
        """Whether the last breach of this name ended only because its recipe is no longer run."""
        return self._timers[name].lapsed

    def update(self, frame: Frame, reading: Reading, monitor: Monitor) -> None:
        """Check one frame.

        `monitor` gives the region of interest: the one that gave `reading`, or any of this camera.
        """
        if reading.state in ("blind", "learning") and reading.usable and not reading.watched:
            measures = self._gauge(frame, monitor, frame.context.get("laser_on"))
        elif reading.watched and (self.pool.level is not None or (monitor.study and self._limited)):
            measures = self._gauge(frame, monitor, True)
        else:
            measures, self.lit = reading.measures if reading.watched else None, reading.watched
        if measures:
            # Where the model measures once it has learnt, the record would show a step from one gauge to the other.
            if reading.state != "learning" or self._limited or self.pool.level is not None:
                self.measures = measures
            if self._limited:
                glow = self._may_be_glow(measures, frame)
                self._timers[POOL].check(measures, frame, self._recipe_of(frame), may_clear=not glow)
        if self._signals:
            self._check_signals(frame, bool(measures or frame.context.get("laser_on")))

    def _gauge(self, frame: Frame, monitor: Monitor, lit: bool | None) -> dict[str, float] | None:
        if 0 <= frame.time_s - self._gauged_s < GAUGE_S:
            return None
        self._gauged_s, pixels = frame.time_s, frame.pixels
        if pixels.shape[:2] == monitor.frame_shape:
            x, y, width, height = monitor.roi
            pixels = pixels[y : y + height, x : x + width]
        measures = gauge(pixels, self.pool.level, lit)
        self.lit = measures is not None
        return measures

    def _may_be_glow(self, measures: Mapping[str, float], frame: Frame) -> bool:
        """Metal that cools in a pause can have a good pool's size, and must not be taken for the end of a fault."""
        height = measures.get("peak", 0.0) - measures.get("mean", 0.0)
        faded = self._height * math.exp(-abs(frame.time_s - self._height_s) / GLOW_S)
        self._height, self._height_s = max(height, faded), frame.time_s
        return not frame.context.get("laser_on") and (frame.context.get("power") == 0 or height < GLOW_SHARE * faded)

    def _check_signals(self, frame: Frame, lit: bool) -> None:
        signals, recipe = further_of(frame.context), self._recipe_of(frame)
        for name in self._signals:
            if name in signals:
                self._unknown_s[name] = 0.0
            if lit:
                step_s = self._timers[name].check(signals, frame, recipe)
                if name not in signals and name in self.settings.of(recipe).signals:
                    self._unknown_s[name] += step_s
        hold_s = self.settings.of(recipe).hold_s
        self.silent = [name for name, seconds in self._unknown_s.items() if seconds >= hold_s]

    def _recipe_of(self, frame: Frame) -> str | None:
        """The frame's recipe, if that has limits of its own."""
        return self.settings.listed_as(frame.context.get("recipe"))

    def _of_the_pool(self, recipe: str | None) -> list[Timer]:
        limits, pixel_mm = self.settings.of(recipe), self.pool.pixel_mm or 1.0
        return [
            Timer(measure, band, limits.hold_s, f"pool {measure}", unit, pixel_mm**power)
            for key, band in limits.bands.items()
            for measure, power, unit in [LIMITED[key]]
        ]

    def _of_a_signal(self, name: str, recipe: str | None) -> list[Timer]:
        limits = self.settings.of(recipe)
        return [Timer(name, limits.signals[name], limits.hold_s, name)] if name in limits.signals else []


def silence_in_words(names: list[str]) -> str:
    return f"the machine gives no value for {', '.join(names)} while the laser is on, so that limit is not checked"
