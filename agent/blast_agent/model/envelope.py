"""Is it where good builds were? Two measures, less the settings' effect, against the references' range.

They are the pool's area or a scene's mean level, and a pool's light. Nothing here learns from the build,
but that with no references the range is taken from the build's own start.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from blast_agent.model.filters import filter_names
from blast_agent.model.parameters import Arrays, named
from blast_agent.model.rules import Rules

_SMALLISH = 0.25
"""The light is an estimate, so it counts only while the area is no further up its range than this."""
_FITTED = 3
"""Its weights were chosen to make the references' range narrow, so its margin is this many times as wide."""


class Range(NamedTuple):
    """The references' range of one measure."""

    weights: np.ndarray
    """They give it from a row of terms and features."""
    edges: np.ndarray
    """Steps × 2: the lowest and the highest mean over 1, 2, ... steps, up to `range_s`."""
    coldest: np.ndarray
    """One number: the lowest mean over a reference's first half of `range_s`."""


class _Scale(NamedTuple):
    """A measure as a place between its limits, which are −1 and 1."""

    weights: np.ndarray
    middle: float
    half: float
    limits: list[list[float]]
    """For a mean over 1, 2, ... steps."""
    edges: list[float]
    """Of the references' range."""
    colder: float
    """How far below that range they began."""


class _Mean:
    """A measure's mean over `range_s`. At a build's start it is over fewer steps, and so is the range.

    Values are kept as places between the limits, so the log may come and go.
    """

    def __init__(self, rules: Rules, arrays: Arrays, measure: str, least: float, wider: float = 1) -> None:
        self._scales: dict[str, _Scale] = {}
        tuning = rules.tuning
        for name in filter_names(rules):
            weights, edges, coldest = Range(**named(arrays, f"range_{name}_{measure}"))
            margin = np.maximum(wider * tuning.range_margin * np.diff(edges), least)
            # A build begins on cold metal, which the references show only once each.
            margin *= np.maximum(6 * rules.hold_steps / np.arange(1, len(edges) + 1), 1)[:, None]
            margin = margin * (1, tuning.heat_margin if rules.scene.pool else 1)
            margin[-1, 0] *= tuning.cold_margin if rules.gate and measure == "area" else 1
            limits = edges + margin * (-1, 1)
            middle, half = float(limits[-1].mean()), float(np.ptp(limits[-1])) / 2
            places = ((limits - middle) / half).tolist(), ((edges[-1] - middle) / half).tolist()
            self._scales[name] = _Scale(weights, middle, half, *places, max(edges[-1, 0] - coldest[0], 0) / half)
        self.places: deque[float] = deque(maxlen=rules.steps(tuning.range_s))
        self._first_layers = bool(rules.gate) * rules.steps(tuning.young_s)
        self._slack = rules.self_taught * wider**0.5 * tuning.other_shape
        self.own = [math.inf, -math.inf]
        """With no references: the lowest and the highest place in the part's own start."""
        self.restart(True)

    def restart(self, new_build: bool) -> None:
        self.places.clear()
        self._sum, self.starting, self.outside, self.excess, self.small = 0.0, new_build, False, 0.0, False
        self._cold_steps = new_build * self._first_layers

    def update(self, name: str, row: np.ndarray, own_start: bool, good: bool) -> None:
        """`own_start` says that the part's own range is still being taken."""
        weights, middle, half, limits, (least, most), colder = self._scales[name]
        places = self.places
        if full := len(places) == places.maxlen:
            self._sum, self.starting = self._sum - places[0], False
        places.append((float(row.dot(weights)) - middle) / half)
        self._sum += places[-1]
        if full or self.starting:
            mean, (low, high) = self._sum / len(places), limits[len(places) - 1]
            if own_start:
                self.own = [min(self.own[0], mean), max(self.own[1], mean)] if full and good else self.own
                slack = self._slack / half
                low, least, most, high = low - slack, least - slack, most + slack, high + slack
            elif self.own[0] <= self.own[1]:
                (least, most), low, high = self.own, low + self.own[0] - least, high + self.own[1] - most
            elif self._cold_steps:  # A new shape may stay as the references began for longer than they did.
                self._cold_steps = 0 if full and mean > least else self._cold_steps - 1
                least, low = least - colder, min(low, limits[-2][0] - colder)
            self.outside, self.small = not low <= mean <= high, full and mean < least + _SMALLISH * (most - least)
            self.excess = half * (mean - min(max(mean, least), most))


class Envelope:
    """Heat makes a pool larger than its settings promise. That counts once it is larger than any good one, too."""

    def __init__(self, rules: Rules, arrays: Arrays) -> None:
        self._least_steps, self._least_margin = 2 * rules.hold_steps, rules.tuning.least_margin
        self._area, self._plain = (_Mean(rules, arrays, each, rules.tuning.least_margin) for each in ("area", "plain"))
        self._light = _Mean(rules, arrays, "light", rules.tuning.least_light, _FITTED) if rules.scene.pool else None
        self._name = "pool area" if rules.scene.pool else "mean level"
        self._longest_hole = rules.steps(rules.tuning.memory_s) if rules.log and rules.log.closed_loop else 0
        self._patience = 0
        self._means = [each for each in (self._area, self._plain, self._light) if each]
        self._own_steps = rules.self_taught * rules.steps(rules.tuning.start_range_s)
        self.outside, self.excess = False, 0.0
        self.restart(True)

    def restart(self, new_build: bool) -> None:
        if new_build and not (self.outside and self.excess < 0):  # Heat ends with its part, but a loss may go on.
            self.to_see = self._own_steps
            """How many good steps the part's own range still lacks."""
            for each in self._means:
                each.own = [math.inf, -math.inf]
        self._area.restart(new_build)
        self.starting = new_build
        """Whether the build is too young for a whole mean."""
        self.steps, self.outside = 0, False
        """How many steps the mean is over, and whether it is past a limit."""
        self.excess, self.subject = 0.0, self._name
        """The logarithm of how far the subject is above the references' range; negative below it, and 0 within it."""

    @property
    def sunk(self) -> bool:
        """Whether the pool is well on its way out below. It then flickers in new ways, as when its core unsaturates."""
        return not self.starting and self.excess < -self._least_margin / 2

    def remember(self) -> list[list[float]]:
        """The part's own range, once it is known."""
        return [each.own for each in self._means] if self._own_steps and not self.to_see else []

    def recall(self, ranges: list[list[float]]) -> None:
        for each, (least, most) in zip(self._means, ranges, strict=False):
            each.own, self.to_see = [float(least), float(most)], 0

    def update(self, name: str, row: np.ndarray, good: bool = True) -> None:
        """Take a step's terms and features, as the filter `name` has them. It is not `good` during an incident."""
        # A closed loop takes the power where no reference had it, so the picture alone says little. Wait for the log.
        self._patience = self._longest_hole if name == "machine" else max(self._patience - 1, 0)
        if name != "machine" and self._patience:
            return
        area, plain, light = self._area, self._plain, self._light
        for each in self._means:
            each.update(name, row, self.to_see > 0, good)
        self.to_see -= self.to_see > 0 and good
        self.starting, self.steps, self.excess, self.subject = area.starting, len(area.places), area.excess, self._name
        self.outside = area.outside and self.steps >= self._least_steps
        if area.excess > 0 and not area.starting:
            self.excess = min(area.excess, max(plain.excess, 0.0))
            self.outside &= plain.outside and plain.excess > 0
        if light:
            if area.small and light.excess < min(area.excess, 0) and not self.outside:
                self.excess, self.outside, self.subject = light.excess, light.outside, "pool light"
            elif area.small and light.excess < 0:
                self.outside |= light.outside
