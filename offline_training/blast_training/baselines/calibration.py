"""One calibration for all baselines: hold out each contiguous part of the reference in turn, and score it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from blast_agent.errors import InputError
from blast_training.baselines.base import Layout, Statistic, Stream

FOLDS = 5
LEAST_STEPS = 20
WINDOWS_S = (0.1, 0.4, 1.6)
COMPONENTS = 15
DRIFT_QUANTILE = 0.99
"""A CUSUM gains only from evidence above this quantile of the held-out evidence."""
PEAK_S = 2.0
"""Scores further apart than this count as separate chances of a false alarm."""
BLOCK = 256


@dataclass(frozen=True)
class Baseline:
    """A statistic with its good levels. It scores the worst channel of (evidence − centre) / spread."""

    statistic: Statistic
    centre: np.ndarray
    spread: np.ndarray
    threshold: float = math.inf
    usual: float = 0.0
    """The median score of good footage."""

    def start(self) -> Stream:
        """Gives a score for each step."""
        evidence, gather = self.statistic.start(), self.gatherer()
        return lambda steps: gather(evidence(steps))

    def gatherer(self) -> Stream:
        carried = np.zeros((1, len(self.centre)))

        def update(evidence: np.ndarray) -> np.ndarray:
            nonlocal carried
            z = (evidence - self.centre) / self.spread
            z[np.isnan(z)] = 0
            if self.statistic.cumulative:
                # S[t] = max(S[t − 1], 0) + z[t], which is the running sum less its lowest earlier value.
                sums = z.cumsum(axis=0, dtype=float)
                z = sums - np.minimum.accumulate(np.concatenate([-carried, sums[:-1]]), axis=0)
                carried = np.maximum(z[-1:], 0)
            return z.max(axis=1)

        return update


def _through(stream: Stream, rows: np.ndarray) -> np.ndarray:
    return np.concatenate([stream(rows[at : at + BLOCK]) for at in range(0, len(rows), BLOCK)])


def tail_threshold(scores: Sequence[np.ndarray], peak_steps: int, steps_per_alarm: float) -> float:
    """The level passed once in `steps_per_alarm`, from an exponential tail fitted to the highest peaks."""
    steps = sum(map(len, scores))
    peak_steps = int(np.clip(steps // 40, 1, peak_steps))
    blocks = [np.maximum.reduceat(each, np.arange(0, len(each), peak_steps)) for each in scores]
    peaks = np.sort(np.concatenate(blocks))[::-1]
    allowed = steps / steps_per_alarm
    top = min(max(8, len(peaks) // 10), len(peaks) - 1)
    if allowed >= top:
        return float(peaks[min(int(allowed), len(peaks) - 1)])
    fitted = peaks[top] + (peaks[:top].mean() - peaks[top]) * math.log(top / allowed)
    return float(max(fitted, peaks[int(allowed)]))


def calibrate(
    kind: type[Statistic],
    builds: Sequence[np.ndarray],
    grid: tuple[int, int],
    step_s: float,
    hours_per_false_alarm: float,
) -> Baseline:
    """`builds` holds steps × cells for each good recording. Whole builds are held out where they can be."""
    total = sum(map(len, builds))
    if total < LEAST_STEPS:
        raise InputError(
            f"The references hold {total} watched frames, and the baselines need {LEAST_STEPS}. "
            "Give longer recordings with the laser on."
        )
    by_build = max(map(len, builds)) <= min(0.75 * total, total - LEAST_STEPS)
    cuts = [[build] if by_build or len(build) < FOLDS else np.array_split(build, FOLDS) for build in builds]
    pieces = [piece for cut in cuts for piece in cut]
    wanted = {max(round(seconds / step_s), 2**rank) for rank, seconds in enumerate(WINDOWS_S)}
    # A window that held-out footage seldom fills cannot be calibrated.
    windows = tuple(sorted(n for n in wanted if 3 * n <= total / len(pieces))) or (1,)
    layout = Layout(grid, windows, min(COMPONENTS, total // 5, grid[0] * grid[1] // 2 or 1))

    held_out: dict[int, np.ndarray] = {}
    for fold in range(min(FOLDS, len(pieces))):
        statistic = kind([piece for at, piece in enumerate(pieces) if at % FOLDS != fold], layout)
        held_out |= {at: _through(statistic.start(), pieces[at]) for at in range(fold, len(pieces), FOLDS)}
    evidence = np.concatenate([held_out.pop(at) for at in range(len(pieces))])

    statistic = kind(builds, layout)
    known = evidence[~np.isnan(evidence[:, 0])]
    centre, spread = known.mean(axis=0), np.maximum(known.std(axis=0), statistic.least_spread)
    if statistic.cumulative:
        centre = np.maximum(np.quantile(known, DRIFT_QUANTILE, axis=0), centre + spread)
    baseline = Baseline(statistic, centre, spread)
    ends = np.cumsum([len(build) for build in builds])
    scores = [_through(baseline.gatherer(), each) for each in np.split(evidence, ends[:-1])]
    threshold = tail_threshold(scores, math.ceil(PEAK_S / step_s), hours_per_false_alarm * 3600 / step_s)
    return replace(baseline, threshold=threshold, usual=float(np.median(np.concatenate(scores))))
