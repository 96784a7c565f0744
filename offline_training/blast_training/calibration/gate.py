"""Learning the laser gate, from real darkness alone: the machine's word, or a level that cools away."""

from typing import NamedTuple

import numpy as np

from blast_agent.bundle.format2.rules import GateRule

DARK_SHARE = 0.15
"""Of the lit level's height above the floor: below this a picture is dark."""
COOLING_STEPS, COOLED_SHARE = 5, 0.6
"""Or it has fallen at each of this many steps, to this share of where it began."""
SHORTEST_GAP_S, DIP_S, MAX_LEAD_S = 0.06, 1.0, 0.2
"""The shortest darkness that is a gap, the longest low spell that is a dip, and the most that a start may take."""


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


def find_gaps(
    height: np.ndarray, laser_on: np.ndarray, step_s: float, cooling_steps: int = COOLING_STEPS
) -> np.ndarray:
    """True for each step of a gap. `height` is 1 when lit and 0 at the floor."""
    gaps, dark = np.zeros(len(height), bool), height < DARK_SHARE
    for start, stop in runs((np.diff(height, prepend=height[0]) < 0) | dark).tolist():
        began = height[max(start - 1, 0)]
        cooled = stop - start >= cooling_steps and height[stop - 1] < COOLED_SHARE * min(began, 1)
        said = (laser_on[start:stop] == 0).any() and height[stop - 1] < 0.8 * began
        if cooled or said or dark[start:stop].sum() >= max(2, SHORTEST_GAP_S / step_s):
            gaps[start:stop] = True
    return gaps | ((laser_on == 0) & (height < COOLED_SHARE))


def learn_gate(recordings: list[Levels], floor: float, cells: int, step_s: float) -> GateRule | None:
    """The gate that tells the references' gaps from their tracks; None if the laser is never seen off."""
    recordings = [each for each in recordings if len(each.level) > 1]
    span = lit_level(np.concatenate([each.level for each in recordings])) - floor if recordings else 0.0
    if span <= 0:
        return None
    heights = [(each.level - floor) / span for each in recordings]
    gaps = [find_gaps(height, each.laser_on, step_s) for height, each in zip(heights, recordings, strict=True)]
    spells = [(height, a, b) for height, gap in zip(heights, gaps, strict=True) for a, b in runs(gap).tolist()]
    dips = sum(
        stop - start
        for height, gap in zip(heights, gaps, strict=True)
        for start, stop in runs(height < COOLED_SHARE).tolist()
        if (stop - start) * step_s < DIP_S and not gap[start:stop].any()
    )
    # Flicker can pass for cooling now and then; then most of the low steps are in no gap.
    if not spells or sum((height[a:b] < COOLED_SHARE).sum() for height, a, b in spells) <= dips:
        return None

    reach = max(1, round(MAX_LEAD_S / step_s))
    starts = [height[b : b + reach + 2] for height, _, b in spells if b + reach + 2 <= len(height)]
    lead = 1
    if starts:
        rising = np.median([np.diff(each) / each.max() for each in starts], axis=0) > 0.02
        lead = min(1 + int(np.append(rising, False).argmin()), reach)
    settled = [height[a + lead : b] for height, gap in zip(heights, gaps, strict=True) for a, b in runs(~gap).tolist()]
    if not (lit := np.concatenate([np.empty(0), *settled])).size:
        return None
    dark = max(float(min(height[a:b].min() for height, a, b in spells)), 0.0)
    weakest = float(np.quantile(lit, 0.02)) - dark
    if weakest <= 0:
        return None
    # Two steps into a gap the level is falling plainly, also where the pool was saturated.
    kept = [(height[a + 1 : b] - dark) / np.maximum(height[a : b - 1] - dark, 1e-6) for height, a, b in spells]
    plain = [each[: max(len(each) // 2, 1)] for each in kept if len(each)]
    keep = float(np.clip(np.median(np.concatenate(plain)), 0.5, 0.98)) if plain else 0.5
    between = [(b - a) * step_s for height, a, b in spells if a > 0 and b < len(height)]
    return GateRule(
        cells=cells,
        dark=floor + span * dark,
        cold=floor + span * (dark + min(DARK_SHARE * (1 - dark), 0.5 * weakest)),
        lit=floor + span * (dark + 0.8 * weakest),
        rise=span * 0.2 * weakest,
        keep=(1 + keep) / 2,
        cooling_s=max(0.5, 3 * step_s, 0.3 * step_s / (1 - keep)),
        lead_steps=lead,
        longest_pause_s=max(between, default=0.0),
    )
