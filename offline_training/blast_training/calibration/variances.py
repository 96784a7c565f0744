"""How far each channel's mean over a run strays in good builds, measured on held-out footage."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d
from scipy.stats import chi2, norm
from scipy.stats import t as student

from blast_agent.bundle.format2.channels import Layout
from blast_agent.bundle.format2.rules import SCALARS

POOLED_RUNS = 8.0
"""A channel's own variance counts as much as its family's once this many independent runs have been seen."""
NEXT_BUILD, FEW_RUNS = 1.1, 5.0
"""A variance from ν independent runs is multiplied by the first plus the second / ν.

The next build has another shape, so it may be a little noisier than the references however long they are.
"""
PATCH_CHANCE = 1e-12
"""The chance, for one patch at one step, at which its tail decides a false alarm."""
CHANCE_EXCESS = 1.35
"""Normal noise itself often passes its expected peak by this factor, in z²."""
TAIL_POWER = 1.5
"""Tails that are heavier than normal as far as they were seen are taken to grow heavier still."""


class Variances(NamedTuple):
    """The fields of `Model` that have these names."""

    variance: np.ndarray
    build_variance: np.ndarray
    inflation: np.ndarray


def _run_means(totals: list[np.ndarray], length: int) -> np.ndarray:
    """The means over runs that start every quarter of their length. `totals` are running sums that begin with 0."""
    every = max(length // 4, 1)
    return np.concatenate(
        [(each[length::every] - each[:-length:every]) / length for each in totals if len(each) > length]
    )


def _excess(statistic: np.ndarray, length: int, expected: Callable[..., float]) -> float:
    """The second highest separate peak of a statistic, over what normal noise would give with that chance."""
    width = 8 if length < 4 else 8 * length // max(length // 4, 1) // 2
    count = len(statistic) // width
    if count < 4:
        return 1.0
    peaks = np.sort(statistic[: count * width].reshape(count, width).max(axis=1))
    runs = len(statistic) * max(length // 4, 1) / max(length / 2, 1)
    return max(float(peaks[-2] / expected(min(2 / runs, 0.2))) / CHANCE_EXCESS, 1.0) ** TAIL_POWER


def measure_variances(
    series: list[np.ndarray], layout: Layout, lengths: np.ndarray, tolerance: np.ndarray
) -> Variances:
    """The variances of each channel's mean, for each of `lengths`.

    `series` holds each build's held-out channels, a row a step. `tolerance` is added to every variance.
    """
    levels = np.array([each.mean(axis=0) for each in series])
    sizes = np.array([len(each) for each in series])
    totals = [
        np.cumsum(np.vstack([0 * level, each - level]), axis=0, dtype=np.float32)
        for each, level in zip(series, levels, strict=True)
    ]
    steps, usual = int(sizes.sum()), float((sizes**2).sum() / sizes.sum())
    measurable = max(1, int((lengths <= usual / 4).sum()))
    families, scalars = [*layout.patches, layout.modes], len(SCALARS)
    variance = np.zeros((len(lengths), layout.size), np.float32)
    inflation = np.ones((len(lengths), 2 * scalars + len(layout.groups)), np.float32)

    for rung, length in enumerate(lengths[:measurable].tolist()):
        means = _run_means(totals, length)
        own = np.einsum("ij,ij->j", means, means) / len(means) / (1 - length / usual) + 1e-30
        for part in families:
            pooled, runs = float(np.quantile(own[part], 0.5)), steps / length
            own[part] = np.maximum((runs * own[part] + POOLED_RUNS * own[part].mean()) / (runs + POOLED_RUNS), pooled)
        variance[rung] = own
        z = np.divide(means, np.sqrt(own + tolerance), out=means)
        for index in range(2 * scalars):
            side = np.maximum(z[:, index % scalars] * (1 if index < scalars else -1), 0) ** 2
            inflation[rung, index] = _excess(side, length, lambda chance: norm.isf(chance) ** 2)
        for index, part in enumerate(layout.patches, 2 * scalars):
            members = part.stop - part.start
            inflation[rung, index] = _excess(
                np.maximum(z[:, part].max(axis=1), -z[:, part].min(axis=1)) ** 2,
                length,
                lambda chance, n=members: chi2.isf(chance / n, 1),
            )
        # The modes are added up as if independent. Where they move together, they must count as that much fewer.
        for index, part in enumerate([layout.modes, *layout.blends], 2 * scalars + len(layout.patches)):
            modes = z[:, part]
            together = (
                np.linalg.eigvalsh(modes.T @ modes / len(modes))[-1]
                / (1 + math.sqrt(modes.shape[1] * length / steps)) ** 2
            )
            sums = np.cumsum(modes**2, axis=1)  # The first, smoothest modes weigh most in a small fault.
            counts = {min(each, modes.shape[1]) for each in (4, 16, 64)}
            tails = [_excess(sums[:, n - 1], length, lambda chance, n=n: chi2.isf(chance, n)) for n in counts]
            inflation[rung, index] = max(together, *tails)

    # A peak is a noisy measure of a tail, so each run length borrows from its neighbours.
    inflation[:measurable] = convolve1d(inflation[:measurable], np.array([1, 2, 3, 2, 1]) / 9, axis=0, mode="nearest")

    # Past the longest run that was measured, the variance goes on falling as it last did, if it did.
    last, earlier = measurable - 1, int(np.searchsorted(lengths, lengths[measurable - 1] / 6))
    slope = np.zeros(layout.size)
    if earlier < last:
        slope = np.clip(np.log(variance[earlier] / variance[last]) / math.log(lengths[last] / lengths[earlier]), 0, 1)
        for part in families:
            slope[part] = np.median(slope[part])
    variance[measurable:] = variance[last] * (lengths[last] / lengths[measurable:, None]) ** (slope**2)
    inflation[measurable:] = inflation[last]
    for rung in range(len(lengths) - 2, -1, -1):  # A mean over more steps strays no further.
        variance[rung] = np.maximum(variance[rung], variance[rung + 1])

    # How many independent steps the references hold, by how slowly each channel's mean settles.
    lasting = np.maximum(lengths[last] * variance[last] / variance[0], 1)
    independent = steps / np.maximum(lasting, lengths[:, None].clip(max=lengths[last]) / 2)
    whole = np.array([np.interp(usual, lengths, np.arange(len(lengths)))]).astype(int)[0]
    between = (sizes @ levels**2) / steps if len(series) > 1 else levels[0] ** 2
    for part in families:
        between[part] = np.maximum((between[part] + between[part].mean()) / 2, between[part])
    build_variance = np.maximum(between, variance[whole]) * (1 + 2 / (len(series) + 1))
    doubt = NEXT_BUILD + FEW_RUNS / independent
    for part in layout.patches:  # Among many, some were quiet by chance: Student's t, at the tail that matters.
        freedom = np.median(independent[:, part], axis=1, keepdims=True) + POOLED_RUNS
        doubt[:, part] = (student.isf(PATCH_CHANCE, freedom) / norm.isf(PATCH_CHANCE)) ** 2
    return Variances(variance * doubt + tolerance, build_variance, inflation)
