"""The limits that held-out footage sets: outliers, indications, and the alarm's threshold."""

import math

import numpy as np
from scipy.optimize import brentq

from blast_agent.bundle.format2.policy import OnDelay
from blast_agent.bundle.format2.recursion import Recursion
from blast_training.calibration.gate import runs

OUTLIER_SDS, OUTLIER_TIMES = 8.0, 2.0
"""A step is an outlier past this many standard deviations, and this many times what most steps reach."""
SPARE = 100.0
"""Chance clusters of outliers may take up one part in this many of the false alarms."""
LONGEST_FLASH_S = 0.15
"""A run of outliers that lasts longer, and more than two steps, is a bad stretch of the reference and no spatter."""
INDICATION_RATIO, INDICATION_SDS = 1.5, 4.1
"""An indication's residual is this many times the usual, and this many robust standard deviations above it."""
COMMON = 0.035
"""What more than this share of good steps show, as they do spatter, is no indication."""
TAIL_PEAKS, HEAVIEST_TAIL, FAULTY_TIMES = 20, 1.5, 2.5
"""How many peaks the tail is fitted to; its largest scale, in nats; what multiple of the bound is a fault."""


def outlier_limit(worst: np.ndarray) -> float:
    """The standard deviations past which a step is an outlier. `worst` is each step's largest, over its channels."""
    return max(OUTLIER_SDS, OUTLIER_TIMES * float(np.quantile(worst, 0.75)))


def patience(outlying: np.ndarray, step_s: float, target_steps: float) -> int:
    """How many outliers must pile up before they are believed, so that spatter hardly ever does.

    The pile is a random walk that falls by 1 at each ordinary step and jumps by each run's length. By Lundberg's
    inequality it reaches m with chance exp(−θ·m), where θ makes the mean of exp(θ × a cycle's change) equal 1.
    """
    lengths = np.diff(runs(outlying), axis=1)[:, 0]
    lengths = lengths[lengths <= max(LONGEST_FLASH_S / step_s, 2)]
    if not lengths.size:
        return 1
    rate = min(len(lengths) / max((~outlying).sum(), 1), 0.5 / lengths.mean())

    def excess(theta: float) -> float:
        return (1 - rate + rate * float(np.exp(theta * lengths).mean())) * math.exp(-theta) - 1

    # Where every run is one step, two in a row are two runs that met.
    theta = math.log((1 - rate) / rate) if lengths.max() == 1 else brentq(excess, 1e-3, 50)
    return math.ceil(math.log(max(SPARE * rate * target_steps, 2)) / max(theta, 0.5)) + 1


def indication_limit(misfit: np.ndarray) -> float:
    """The misfit past which a step is an indication, from that of good steps."""
    middle, upper, rare = np.quantile(misfit, [0.5, 0.8, 0.998]).tolist()
    fence = middle + max(math.log(INDICATION_RATIO), INDICATION_SDS * (upper - middle) / 0.84)
    return max(fence, rare) if np.mean(misfit > fence) > COMMON else fence


def held_out_scores(recursion: Recursion, values: np.ndarray, hold_steps: int, likely: float) -> np.ndarray:
    """For each step of one build, the highest threshold at which it would alarm."""
    on_delay, scores = OnDelay(hold_steps), np.empty(len(values))
    for index, row in enumerate(values):
        recursion.update(row, likely)
        scores[index] = on_delay.update(recursion)
    return scores


def peaks_of(scores: list[np.ndarray], apart: int) -> np.ndarray:
    """The highest score of each excursion above the usual, falling. Excursions that nearly meet are one."""
    level, peaks = float(np.quantile(np.concatenate(scores), 0.9)), []
    for each in scores:
        above = np.flatnonzero(each >= level)
        peaks += [
            each[group].max() for group in np.split(above, np.flatnonzero(np.diff(above) > apart) + 1) if group.size
        ]
    return np.sort(peaks)[::-1]


def threshold(peaks: np.ndarray, steps: int, target_steps: float) -> float:
    """The score that good footage passes once in `target_steps`, by an exponential tail over its highest peaks.

    A Shiryaev-Roberts statistic passes log A at most once in A steps while its model holds, and its tail falls by
    e each nat. So the fitted tail may be no lighter, and far past the footage the threshold is at least log A.
    """
    bound, expected = math.log(max(target_steps, 100)), steps / target_steps
    peaks = peaks[peaks < FAULTY_TIMES * max(bound, 12)]  # Beyond that is a fault in the references.
    if len(peaks) < 3:
        return bound
    count = min(max(TAIL_PEAKS, round(3 * expected)), len(peaks) - 1)
    scale = min(max(float(np.median(peaks[:count] - peaks[count])) / math.log(2), 1.0), HEAVIEST_TAIL)
    fitted = float(peaks[count]) + scale * math.log(count / expected)
    if expected >= 5:
        return float(np.interp(expected, np.arange(len(peaks)) + 0.5, peaks))
    doubt = min(max(math.log(5 / expected) / math.log(50), 0.0), 1.0)
    return fitted + doubt * max(bound - fitted, 0.0)
