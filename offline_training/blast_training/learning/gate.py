"""Learning the laser gate, from real darkness alone: the machine's word, or a level that cools away."""

import numpy as np

from blast_agent.model.rules import GateRule
from blast_training.calibration.gate import COOLED_SHARE, DARK_SHARE, DIP_S, Levels, find_gaps, lit_level, runs

COOLING_STEPS, SETTLED_S = 3, 0.3
"""How many falling steps are cooling, at this format's longer steps; the time that a start takes."""
DROPS = (0.3, 0.75)
"""The bounds on `GateRule.drop`. Between them it lies just below the references' flicker."""


def learn_gate(recordings: list[Levels], cells: int, step_s: float) -> GateRule | None:
    """The gate that tells the references' gaps from their tracks; None if the laser is never seen off."""
    recordings = [each for each in recordings if len(each.level) > 1]
    if not recordings or (span := lit_level(np.concatenate([each.level for each in recordings]))) <= 0:
        return None
    heights = [each.level / span for each in recordings]
    gaps = [
        find_gaps(height, each.laser_on, step_s, COOLING_STEPS)
        for height, each in zip(heights, recordings, strict=True)
    ]
    spells = [(height, a, b) for height, gap in zip(heights, gaps, strict=True) for a, b in runs(gap).tolist()]
    dips = sum(
        stop - start
        for height, gap in zip(heights, gaps, strict=True)
        for start, stop in runs(height < COOLED_SHARE).tolist()
        if (stop - start) * step_s < DIP_S and not gap[start:stop].any()
    )
    said = any(((each.laser_on == 0) & gap).any() for each, gap in zip(recordings, gaps, strict=True))
    # Flicker can pass for cooling now and then; then most of the low steps are in no gap.
    if not spells or (not said and sum((height[a:b] < COOLED_SHARE).sum() for height, a, b in spells) <= dips):
        return None

    dark, reach = max(float(min(height[a:b].min() for height, a, b in spells)), 0.0), round(SETTLED_S / step_s) + 1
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
        longest_pause_s=max(((b - a) * step_s for height, a, b in spells if a > 0 and b < len(height)), default=0.0),
        unconfirmed_s=SETTLED_S + 1.5 * step_s * float(np.diff(np.concatenate(unconfirmed)).max(initial=0)),
    )
