"""Setting a baseline's threshold by cross-validation: each part of the references is held out in turn, and scored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blast_agent.errors import InputError
from blast_training.baselines.base import Layout, Statistic, Stream, sample

FOLDS = 5
LEAST_STEPS, FEW_STEPS = 20, 2000
"""The fewest steps that can be calibrated on, and the number up to which the references count as short."""
WINDOWS_S = (0.1, 0.4, 1.6)
COMPONENTS = 15
DRIFT_QUANTILE = 0.99
"""The least reference value of a CUSUM, as a quantile of the held-out evidence. The sum grows only above it."""
SOFT_GAIN = 4.0
"""The scale, in standard deviations, past which a CUSUM's increment grows only logarithmically.

Otherwise one brief dip in the references would set the threshold.
"""
PEAK_S = 2.0
"""The length of the blocks whose highest scores are taken as independent chances of a false alarm."""
BLOCK = 256
"""The number of steps passed to a stream at once, which bounds its memory."""


class Levels(NamedTuple):
    """Each channel's centre and standard deviation on good footage. For a CUSUM, the centre is its reference value."""

    centre: np.ndarray
    spread: np.ndarray

    def standardise(self, evidence: np.ndarray) -> np.ndarray:
        z = (evidence - self.centre) / self.spread
        z[np.isnan(z)] = 0
        return z


@dataclass(frozen=True)
class Baseline:
    """A trained statistic with its calibration."""

    statistic: Statistic
    levels: Levels
    threshold: float
    usual: float
    """The median score of good footage."""

    def start(self) -> Stream:
        """Begin a recording. The stream returns a score for each step: that of the highest channel."""
        evidence, gather = self.statistic.start(), gatherer(self.statistic.cumulative)
        return lambda steps: gather(self.levels.standardise(evidence(steps)))


def gatherer(cumulative: bool) -> Stream:
    """A stream from standardised evidence to scores: the highest channel, after a CUSUM of each if `cumulative`."""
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
    """Estimate the `Levels` from held-out evidence, given as steps × channels for each piece."""
    pieces = [each[~np.isnan(each[:, 0])] for each in evidence]
    known = sample(pieces, 4000)
    centre, spread = known.mean(axis=0), np.maximum(known.std(axis=0), statistic.least_spread)
    if statistic.cumulative:
        # A good build's constant offset would make the CUSUM grow without end. So the reference value is at least
        # one standard deviation above the largest offset that any piece has in any channel.
        offset = max(float(np.abs((each.mean(axis=0) - centre) / spread).max()) for each in pieces)
        centre = np.maximum(np.quantile(known, DRIFT_QUANTILE, axis=0), centre + (1 + offset) * spread)
    return Levels(centre, spread)


def in_blocks(stream: Stream, rows: np.ndarray) -> np.ndarray:
    """Pass `rows` through `stream` a block at a time, and join the results."""
    return np.concatenate([stream(rows[at : at + BLOCK]) for at in range(0, len(rows), BLOCK)])


def tail_threshold(scores: Sequence[np.ndarray], peak_steps: int, steps_per_alarm: float) -> float:
    """The score that good footage is expected to pass once in `steps_per_alarm` steps.

    It comes from the maxima of blocks of up to `peak_steps`: directly if there are enough of them, else by
    extrapolating an exponential tail that is fitted to the highest.
    """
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
    """Train a statistic of `kind`, and set its threshold for the false-alarm target.

    `builds` holds steps × cells for each good recording. Whole builds are held out, unless one dominates; then
    contiguous parts of each are.
    """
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
    # With short references, each fold is standardised by the other folds' levels. Among hundreds of channels some
    # have too low a sample variance by chance, and scoring the same steps would hide that.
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
