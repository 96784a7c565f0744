"""Cross-validation on contiguous footage: how much heavier real tails are than the model's.

Each fold is scored by a model learnt without it. A test's temper is the factor on its variance that makes the
Gaussian model expect the highest values that were seen. The Gaussian tail then carries that
on to the false-alarm target, with a margin for what the references cannot have shown.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, ndtri

from blast_agent.detection import measures
from blast_agent.detection.parameters import Arrays
from blast_agent.detection.v1.evidence import DIFFUSE_SIZES, Evidence
from blast_agent.detection.v1.features import CHANNELS, Features
from blast_training.calibration.steps import Setting, projected
from blast_training.calibration.tolerances import MANY_BUILDS, RESTLESS
from blast_training.sample import Stretch

MAX_FOLDS, SLICES = 5, 4
PATCH_MARGIN, DIFFUSE_MARGIN = 2.0, 3.0
"""On the variance. A new build may differ along directions that no reference did, and these tests see them all."""
POOL_SHAPE_TEMPER, POOL_PATCH_TEMPER, POOL_DIFFUSE_TEMPER = 2.0, (2.0, 2.5, 4.0, 6.0), 2.5
"""The least for a pool, whose edges move: what the components miss of that is alike over neighbouring cells."""
STILL_SHARE, SURPRISE = 0.2, 0.3
LEAST_CHANNEL_TEMPER = 0.5
"""Builds at settings that someone chose spread over a bounded range, with lighter tails than a Gaussian's.
It takes several to show that."""
LINEAR_SPREAD, TARGET_Z = 0.1, 5.0
BRIEF_S, BRIEF_MARGIN = (0.16, 0.3), 1.5
"""Dips and corners that coincide are too rare for a few builds to show. Faults last, so longer windows find them."""
THIN_STEPS = 40
"""Held-out footage of this length doubles every margin."""


class Fold(NamedTuple):
    learn: list[Stretch]
    held_out: list[Stretch]


def _cut(stretches: list[Stretch], start: int, stop: int) -> Iterator[Stretch]:
    """Rows `start` to `stop`, counted through all the stretches."""
    for each in stretches:
        if len(rows := each.rows[max(start, 0) : max(stop, 0)]):
            yield each._replace(rows=rows)
        start, stop = start - len(each.rows), stop - len(each.rows)


def make_folds(stretches: list[Stretch]) -> tuple[list[Fold], bool]:
    """Whole builds where there are several, and whether there were; else slices."""
    sizes = np.bincount([each.recording for each in stretches], [len(each.rows) for each in stretches])
    total = int(sizes.sum())
    if sizes.max() <= 0.75 * total:
        builds = np.flatnonzero(sizes)
        groups = [builds[first::MAX_FOLDS] for first in range(min(MAX_FOLDS, len(builds)))]
        return [
            Fold([s for s in stretches if s.recording not in group], [s for s in stretches if s.recording in group])
            for group in groups
        ], True
    edges = np.linspace(0, total, SLICES + 1).round().astype(int).tolist()
    return [
        Fold([*_cut(stretches, 0, a), *_cut(stretches, b, total)], list(_cut(stretches, a, b)))
        for a, b in pairwise(edges)
    ], False


def held_out_statistics(stretches: list[Stretch], arrays: Arrays, final: Arrays, setting: Setting) -> np.ndarray:
    """Steps × rungs × tests; NaN where a window is not yet full.

    A pool's channels are put in terms of the `final` variances. Those already hold this build's difference from the
    others, which the temper would otherwise count a second time.
    """
    features, rows = Features(arrays, setting.grid), []
    for stretch in stretches:
        evidence = Evidence(arrays, features)
        admitted = (each for each in projected(stretch.rows, arrays) if features.compute(*each))
        for age, _ in enumerate(admitted, 1):
            evidence.update(features.values)
            rows.append(evidence.statistics.copy())
            rows[-1][evidence.ladder > age] = np.nan
    statistics, channels = np.array(rows).reshape(-1, *arrays["temper"].shape), features.channels
    if setting.scene.pool and setting.builds > 1:
        statistics[:, :, channels] *= np.minimum(arrays["variance"][:, channels] / final["variance"][:, channels], 1)
    return statistics


def learn_temper(statistics: np.ndarray, arrays: Arrays, setting: Setting, measurable: int) -> np.ndarray:
    """Rungs × tests: the factor that the held-out footage asks for, which may be below 1."""
    features = Features(arrays, setting.grid)
    evidence = Evidence(arrays, features)
    channels, sparse = features.channels.stop, len(evidence.members)
    temper = np.zeros(statistics.shape[1:])
    for rung, steps in enumerate(evidence.ladder):
        seen = statistics[~np.isnan(statistics[:, rung, 0]), rung]
        if rung >= measurable or not len(seen):
            temper[rung] = temper[max(rung - 1, 0)]
            continue
        weights = evidence.mode_weights[rung].astype(float)
        mean, scale = weights.sum(axis=1), 2 * (weights**2).sum(axis=1) / weights.sum(axis=1)
        sides = np.where(np.arange(sparse) < channels, 1, 2)
        # The second highest of several parts' peaks: one odd moment in the reference must not deafen the monitor.
        peaks = np.sort([part.max(axis=0) for part in np.array_split(seen, max(min(len(seen) // 200, 30), 1))], axis=0)
        rank = 2 if len(peaks) >= 8 else 1
        looks = max(len(seen) / max(steps / 3, 1), 4)
        levels = [((rank - 0.7) / looks, peaks[-rank])] + [(0.1, np.quantile(seen, 0.9, axis=0))] * (rank == 1)
        for chance, observed in levels:
            # The value that the model passes with this chance; a weighted χ² is close to a gamma.
            expected = np.concatenate(
                [ndtri(chance / (sides * evidence.members)) ** 2, scale * gammainccinv(mean / scale, chance)]
            )
            temper[rung] = np.maximum(temper[rung], observed / expected)
    return temper


def with_margins(needed: np.ndarray, features: Features, steps: int, setting: Setting, restless: float) -> np.ndarray:
    """The temper to use. A still picture in fresh noise holds few surprises, and needs little margin."""
    counts = [features.channels.stop, 2 + len(features.patches), len(DIFFUSE_SIZES)]
    margins = np.repeat([1, PATCH_MARGIN, DIFFUSE_MARGIN], counts) * (1 + THIN_STEPS / steps)
    # Where the pixels of held-out footage have already surprised the model, the next build's may do so more.
    margins = margins * np.maximum(needed, 1) ** np.repeat([0, SURPRISE, SURPRISE], counts)
    least = np.repeat([LEAST_CHANNEL_TEMPER if setting.builds >= MANY_BUILDS else 1.0, 1, 1], counts)
    if setting.scene.pool and restless > RESTLESS:
        patches = POOL_PATCH_TEMPER[: len(features.patches)]
        least[counts[0] :] = [POOL_SHAPE_TEMPER] * 2 + [*patches] + [POOL_DIFFUSE_TEMPER] * counts[2]
    return np.maximum(needed * margins ** (STILL_SHARE + (1 - STILL_SHARE) * restless), least)


def temper_for_a_pool(arrays: Arrays, builds: int, steps_per_s: float) -> np.ndarray:
    """The temper, with room for brief dips where the references are few, and for growth where they differ widely.

    Sizes differ by factors. With a relative spread s, z deviations upwards reach exp(z·s) − 1 ≈ z·s·(1 + z·s/2).
    """
    area, temper = CHANNELS.index("area"), arrays["temper"].copy()
    spread = np.sqrt(arrays["variance"][-1, area]) / arrays["measure_centre"][measures.NAMES.index("area")]
    temper[:, [CHANNELS.index("brightness"), area]] *= (1 + TARGET_Z * np.clip(spread - LINEAR_SPREAD, 0, 0.5) / 2) ** 2
    if builds < MANY_BUILDS:
        brief = np.interp(arrays["ladder"] / steps_per_s, BRIEF_S, (BRIEF_MARGIN, 1))[:, None]
        temper[:, : 2 * len(CHANNELS) + 1] *= brief  # The channels and the shape.
        temper[:, -len(DIFFUSE_SIZES) :] *= brief**2
    return temper
