"""Is it where good builds were? One plain measure, less the settings' effect, against the references' range.

Nothing here learns from the build.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from blast_agent.model.features import COUNT, SLOW
from blast_agent.model.filters import filter_names
from blast_agent.model.parameters import Arrays, named
from blast_agent.model.rules import Rules


class Range(NamedTuple):
    """The references' range of the `SLOW` feature, for one set of terms."""

    slopes: np.ndarray
    """Of the feature in each term."""
    edges: np.ndarray
    """Steps × 2: the lowest and the highest mean over 1, 2, ... steps, up to `range_s`."""


class _Mean:
    """The measure's mean over `range_s`. At a build's start it is over fewer steps, and so is the range.

    Values are kept as places between the limits, which are −1 and 1, so the log may come and go.
    """

    def __init__(self, rules: Rules, ranges: dict[str, Range]) -> None:
        self._scales, tuning = {}, rules.tuning
        for name, (_, edges) in ranges.items():
            margin = np.maximum(tuning.range_margin * np.diff(edges), tuning.least_margin)
            limits = edges + margin * (-1, tuning.heat_margin if rules.scene.pool else 1)
            middle, half = float(limits[-1].mean()), float(np.ptp(limits[-1])) / 2
            self._scales[name] = middle, half, ((limits - middle) / half).tolist(), tuple((edges[-1] - middle) / half)
        self.places: deque[float] = deque(maxlen=rules.steps(tuning.range_s))
        self.restart(True)

    def restart(self, new_build: bool) -> None:
        self.places.clear()
        self._sum, self.starting, self.outside, self.excess = 0.0, new_build, False, 0.0

    def update(self, name: str, value: float) -> None:
        middle, half, limits, (least, most) = self._scales[name]
        places = self.places
        if full := len(places) == places.maxlen:
            self._sum, self.starting = self._sum - places[0], False
        places.append((value - middle) / half)
        self._sum += places[-1]
        if full or self.starting:
            mean, (low, high) = self._sum / len(places), limits[len(places) - 1]
            self.outside = not low <= mean <= high
            self.excess = half * (mean - min(max(mean, least), most))


class Envelope:
    """Heat makes a pool larger than its settings promise. That counts once it is larger than any good one, too."""

    def __init__(self, rules: Rules, arrays: Arrays) -> None:
        self._least_steps, self._least_margin = 2 * rules.hold_steps, rules.tuning.least_margin
        self._ranges = {name: Range(**named(arrays, f"range_{name}")) for name in filter_names(rules)}
        self._for_settings = _Mean(rules, self._ranges)
        self._plain = _Mean(rules, {"plain": Range(**named(arrays, "range_plain"))})
        self.restart(True)

    def restart(self, new_build: bool) -> None:
        self._for_settings.restart(new_build)
        self.starting = new_build
        """Whether the build is too young for a whole mean."""
        self.steps, self.outside = 0, False
        """How many steps the mean is over, and whether it is past a limit."""
        self.excess = 0.0
        """The logarithm of how far it is above the references' range; negative below it, and 0 within it."""

    def explains(self, change: float) -> bool:
        """Whether a small change only goes on from a pool that has sunk below the range, and flickers in a new way."""
        sunk = not self.starting and self.excess < -self._least_margin / 2
        return sunk and self.excess - self._least_margin < change < 0

    def update(self, name: str, row: np.ndarray) -> None:
        """Take a step's terms and features, as the filter `name` has them."""
        mean, plain, value = self._for_settings, self._plain, row.item(SLOW - COUNT)
        mean.update(name, value - float(row[:-COUNT] @ self._ranges[name].slopes))
        plain.update("plain", value)
        self.starting, self.steps, self.excess = mean.starting, len(mean.places), mean.excess
        self.outside = mean.outside and self.steps >= self._least_steps
        if mean.excess > 0 and not mean.starting:
            self.excess = min(mean.excess, max(plain.excess, 0.0))
            self.outside &= plain.outside and plain.excess > 0
