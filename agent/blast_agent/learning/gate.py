"""Learning the laser gate, from real darkness alone: the machine's word, or a level that cools away."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from blast_agent.model.lag import MOST_LAG_S
from blast_agent.model.rules import GateRule

DARK_SHARE = 0.15
"""Of the lit level's height above the floor: below this a picture is dark."""
COOLING_STEPS, COOLED_SHARE = 3, 0.6
"""Or it has fallen at each of this many steps, to this share of where it began."""
SHORTEST_GAP_S, DIP_S, SETTLED_S = 0.06, 1.0, 0.3
"""The shortest darkness that is a gap, the longest low spell that is a dip, and the time that a start takes."""
GAP_SHARE = 0.02
"""References that are quite dark for this share of their time have gaps, whatever else they have."""
DROPS = (0.3, 0.75)
"""The bounds on `GateRule.drop`. Between them it lies just below the references' flicker."""


class Levels(NamedTuple):
    """One recording, a value a step."""

    level: np.ndarray
    laser_on: np.ndarray
    """1, 0, or NaN where the machine said nothing."""


def runs(flags: np.ndarray) -> np.ndarray:
    """Start and stop of each run of True, one a row."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def lit_level(levels: np.ndarray) -> float:
    """The usual level while lit: the median above Otsu's threshold, so that long pauses do not lower it."""
    ordered = np.sort(levels).astype(float)
    below = np.arange(1, len(ordered))
    sums = np.cumsum(ordered - ordered.mean())[:-1]
    return float(np.median(ordered[int(np.argmax(sums**2 / (below * below[::-1]))) + 1 :]))


def _around(series: np.ndarray, reach: int) -> np.ndarray:
    """For each step, the values up to `reach` steps before and after it."""
    return sliding_window_view(np.pad(series, reach, "reflect"), 2 * reach + 1)


def find_gaps(height: np.ndarray, laser_on: np.ndarray, step_s: float, cooling_steps: int) -> np.ndarray:
    """True for each step of a gap. `height` is 1 when lit and 0 at the floor."""
    gaps, dark = np.zeros(len(height), bool), height < DARK_SHARE
    for start, stop in runs((np.diff(height, prepend=height[0]) < 0) | dark).tolist():
        began = height[max(start - 1, 0)]
        cooled = stop - start >= cooling_steps and height[stop - 1] < COOLED_SHARE * min(began, 1)
        said = (laser_on[start:stop] == 0).any() and height[stop - 1] < 0.8 * began
        if cooled or said or dark[start:stop].sum() >= max(2, SHORTEST_GAP_S / step_s):
            gaps[start:stop] = True
    return gaps | ((laser_on == 0) & (height < COOLED_SHARE))


def learn_gate(recordings: list[Levels], cells: int, step_s: float) -> GateRule | None:
    """The gate that tells the references' gaps from their tracks; None if the laser is never seen off."""
    recordings = [each for each in recordings if len(each.level) > 1]
    if not recordings or (span := lit_level(np.concatenate([each.level for each in recordings]))) <= 0:
        return None
    heights = [each.level / span for each in recordings]
    dark_often = np.mean(np.concatenate(heights) < DARK_SHARE / 2) > GAP_SHARE
    # A dip is low beside its own track, since a contour can be far dimmer than the infill.
    lows = [h < COOLED_SHARE * np.median(_around(h, math.ceil(DIP_S / step_s)), axis=1) for h in heights]
    said_off = [_around(each.laser_on == 0, round(MOST_LAG_S / step_s)).any(axis=1) for each in recordings]
    for cooling_steps, more in ((COOLING_STEPS, 3), (COOLING_STEPS + 2, 1)):
        gaps = [find_gaps(h, each.laser_on, step_s, cooling_steps) for h, each in zip(heights, recordings, strict=True)]
        spells = [(height, a, b) for height, gap in zip(heights, gaps, strict=True) for a, b in runs(gap).tolist()]
        dips = sum(b - a for low, gap in zip(lows, gaps, strict=True) for a, b in runs(low) if not gap[a:b].any())
        said = any((off & gap).any() for off, gap in zip(said_off, gaps, strict=True))
        # Flicker can pass for cooling, above all for brief cooling; then many low steps are in no gap.
        if spells and (
            said or dark_often or sum((height[a:b] < COOLED_SHARE).sum() for height, a, b in spells) > more * dips
        ):
            break
    else:
        return None

    dark, reach = max(float(min(height[a:b].min() for height, a, b in spells)), 0.0), round(SETTLED_S / step_s) + 1
    # Where other light stays, as from a lamp or a hot nozzle, a pause is not dark. It is as low as the gaps get.
    gaps = [gap | (h - dark < DARK_SHARE / 3 * (1 - dark)) for h, gap in zip(heights, gaps, strict=True)]
    tracks = [h[a + reach : b] - dark for h, gap in zip(heights, gaps, strict=True) for a, b in runs(~gap).tolist()]
    if not (tracks := [each for each in tracks if len(each) > reach]):
        return None
    weakest = float(np.quantile(np.concatenate(tracks), 0.02))
    if weakest <= 0:
        return None
    kept = [each[reach:] / np.convolve(each[:-1], np.ones(reach) / reach, "valid") for each in tracks]
    unconfirmed = [runs(gap & (each.laser_on == 1)) for each, gap in zip(recordings, gaps, strict=True)]
    return GateRule(
        cells=cells,
        dark=span * dark,
        cold=span * min(DARK_SHARE * (1 - dark), weakest) / 3,
        drop=float(np.clip(np.quantile(np.concatenate(kept), 0.02) ** 2, *DROPS)),
        longest_pause_s=step_s
        * max((b - a for gap in gaps for a, b in runs(gap).tolist() if a and b < len(gap)), default=0),
        unconfirmed_s=SETTLED_S + 1.5 * step_s * float(np.diff(np.concatenate(unconfirmed)).max(initial=0)),
    )
