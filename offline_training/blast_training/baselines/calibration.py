"""One calibration for all baselines: hold out each contiguous part of the reference in turn, and score it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blast_agent.errors import InputError
from blast_training.baselines.base import Layout, Statistic, Stream, sample

FOLDS = 5
LEAST_STEPS, FEW_STEPS = 20, 2000
WINDOWS_S = (0.1, 0.4, 1.6)
COMPONENTS = 15
DRIFT_QUANTILE = 0.99
"""A CUSUM gains only from evidence above this quantile of the held-out evidence."""
SOFT_GAIN = 4.0
"""Past this many standard deviations a step's gain grows as a logarithm, lest a dip set the threshold."""
PEAK_S = 2.0
"""Scores further apart than this count as separate chances of a false alarm."""
BLOCK = 256


class Levels(NamedTuple):
    """Of each channel's evidence on good footage."""

    centre: np.ndarray
    spread: np.ndarray

    def standardise(self, evidence: np.ndarray) -> np.ndarray:
        z = (evidence - self.centre) / self.spread
        z[np.isnan(z)] = 0
        return z


@dataclass(frozen=True)
class Baseline:
    statistic: Statistic
    levels: Levels
    threshold: float
    usual: float
    """The median score of good footage."""

    def start(self) -> Stream:
        """Gives a score for each step: that of the worst channel."""
        evidence, gather = self.statistic.start(), gatherer(self.statistic.cumulative)
        return lambda steps: gather(self.levels.standardise(evidence(steps)))


def gatherer(cumulative: bool) -> Stream:
    carried: np.ndarray | float = 0.0

    def cusum(z: np.ndarray) -> np.ndarray:
        """S[t] = max(S[t − 1], 0) + z[t], which is the running sum less its lowest earlier value."""
        nonlocal carried
        z = np.minimum(z, SOFT_GAIN * np.log1p(np.abs(z) / SOFT_GAIN))
        sums = carried + z.cumsum(axis=0, dtype=float)
        sums[1:] -= np.minimum(np.minimum.accumulate(sums[:-1], axis=0), 0)
        carried = np.maximum(sums[-1], 0)
        return sums.max(axis=1)

    return cusum if cumulative else lambda z: z.max(axis=1)


def _level(statistic: Statistic, evidence: Sequence[np.ndarray]) -> Levels:
    pieces = [each[~np.isnan(each[:, 0])] for each in evidence]
    known = sample(pieces, 4000)
    centre, spread = known.mean(axis=0), np.maximum(known.std(axis=0), statistic.least_spread)
    if statistic.cumulative:
        # A CUSUM would gather a build's own offset for ever, so it forgives the largest seen in any channel.
        offset = max(float(np.abs((each.mean(axis=0) - centre) / spread).max()) for each in pieces)
        centre = np.maximum(np.quantile(known, DRIFT_QUANTILE, axis=0), centre + (1 + offset) * spread)
    return Levels(centre, spread)


def in_blocks(stream: Stream, rows: np.ndarray) -> np.ndarray:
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

    folds = range(min(FOLDS, len(pieces)))
    evidence: dict[int, np.ndarray] = {}
    for fold in folds:
        statistic = kind([piece for at, piece in enumerate(pieces) if at % FOLDS != fold], layout)
        evidence |= {at: in_blocks(statistic.start(), pieces[at]) for at in range(fold, len(pieces), FOLDS)}

    statistic = kind(builds, layout)
    levels = _level(statistic, list(evidence.values()))
    # With few steps the levels are held out too: of hundreds of channels, some look steadier than they are.
    levelled = [
        levels if total > FEW_STEPS else _level(statistic, [e for at, e in evidence.items() if at % FOLDS != fold])
        for fold in folds
    ]
    scores, at = [], 0
    for cut in cuts:
        gather, parts = gatherer(statistic.cumulative), []
        for _ in cut:
            parts.append(in_blocks(gather, levelled[at % FOLDS].standardise(evidence[at])))
            at += 1
        scores.append(np.concatenate(parts))
    threshold = tail_threshold(scores, math.ceil(PEAK_S / step_s), hours_per_false_alarm * 3600 / step_s)
    usual = float(np.median(np.concatenate(scores)))
    return Baseline(statistic, levels, threshold, usual)
