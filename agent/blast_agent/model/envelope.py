"""Is it where good builds were? One plain measure, less the settings' effect, against the references' range.

Nothing here learns from the build.
"""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blast_agent.model.rules import Rules


class Range(NamedTuple):
    """The references' range of the `SLOW` feature, for one set of terms."""

    slopes: np.ndarray
    """Of the feature in each term."""
    edges: np.ndarray
    """Steps × 2: the lowest and the highest mean over 1, 2, ... steps, up to `range_s`."""


class Envelope:
    """Follows the measure's mean over `range_s`. At a build's start the mean is over fewer steps, and so is the range.

    Values are kept as places between the limits, which are −1 and 1, so the log may come and go.
    """

    def __init__(self, rules: Rules, ranges: Mapping[str, Range]) -> None:
        self._scales, tuning = {}, rules.tuning
        for name, (_, edges) in ranges.items():
            margin = np.maximum(tuning.range_margin * np.diff(edges), tuning.least_margin)
            limits = edges + margin * (-1, tuning.heat_margin if rules.scene.pool else 1)
            middle, half = float(limits[-1].mean()), float(np.ptp(limits[-1])) / 2
            self._scales[name] = middle, half, ((limits - middle) / half).tolist(), tuple((edges[-1] - middle) / half)
        self.ranges = ranges
        self._places: deque[float] = deque(maxlen=rules.steps(tuning.range_s))
        self.restart(True)

    def restart(self, new_build: bool) -> None:
        self._places.clear()
        self._sum, self.starting = 0.0, new_build
        """Whether the build is too young for a whole mean."""
        self.outside = False
        """Whether the mean is past a limit."""
        self.excess = 0.0
        """The logarithm of how far it is above the references' range; negative below it, and 0 within it."""

    def update(self, name: str, value: float) -> None:
        """Take a step's measure, less its terms times the `slopes` of the range `name`."""
        middle, half, limits, (least, most) = self._scales[name]
        places = self._places
        if full := len(places) == places.maxlen:
            self._sum, self.starting = self._sum - places[0], False
        places.append((value - middle) / half)
        self._sum += places[-1]
        if full or self.starting:
            mean, (low, high) = self._sum / len(places), limits[len(places) - 1]
            self.outside = not low <= mean <= high
            self.excess = half * (mean - min(max(mean, least), most))

    @property
    def steps(self) -> int:
        return len(self._places)
