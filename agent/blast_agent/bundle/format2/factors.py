"""The Bayes factor of each family of faults against a good process, for each run length.

A channel's mean m over a run has variance V in a good build. A fault adds a shift with a normal prior of variance
ρ·V. The predictives of the paper's conjugate update then multiply up to

    log BF = ½·m²/V·ρ/(1 + ρ) − ½·log(1 + ρ)        that is, slope·m² − price

Most families shift one channel. A *joint* family shifts several independently, so their terms add. The paper's is one:
its shift is an image drawn from the DGMRF, whose modes have variances 1/D. Each group of blends is another.
"""

from typing import NamedTuple

import cv2
import numpy as np

from blast_agent.bundle.format2.channels import Layout
from blast_agent.bundle.format2.rules import SCALARS, Model, RecursionRule

_CEILING = 80.0
"""Up to this exponent, a weighted mean of exponentials fits in float32 as it is."""
_FLOOR = -60.0
"""Further below the largest exponent, `exp` is slow and adds nothing."""


def _slope(prior: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return 0.5 / variance * (prior / (prior + variance))


class _Tables(NamedTuple):
    """One tier's arrays, with a row for each of its run lengths. share·BF is weight·exp(exponent).

    `slope`, `exponents` and `weights` are as wide as the channels, so that whole rows can be worked on: the families of
    one channel come first, then the joint ones, and the rest have no weight.
    """

    means: np.ndarray
    slope: np.ndarray
    falling_slope: np.ndarray
    """For a scalar whose mean is negative: the two tails differ."""
    joint_slope: np.ndarray
    joint_offset: np.ndarray
    exponents: np.ndarray
    weights: np.ndarray
    scratch: np.ndarray
    by_rung: np.ndarray


class BayesFactors:
    """Turns `means`, a row for each run length, into `by_rung`. `tiers` are the rows that move together."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        precision: np.ndarray,
        rule: RecursionRule,
        means: np.ndarray,
        tiers: list[slice],
    ) -> None:
        scalars, singles, images = len(SCALARS), layout.modes.start, len(rule.image_sizes)
        self._singles, self._inflation, self._tiers = singles, model.inflation, tiers
        grouped = [np.full(each.stop - each.start, 2 * scalars + n) for n, each in enumerate(layout.groups)]
        self._inflated_as = np.concatenate([np.arange(scalars), *grouped])
        counts = [each.stop - each.start for each in layout.patches]
        patches = np.repeat(rule.patch_share / len(counts) / np.array(counts), counts)
        self._shares = np.array([*rule.scalar_shares, *patches], np.float32)
        self._joint_log_shares = np.log([*[rule.image_share / images] * images, *rule.blend_shares])

        one_step = model.variance[0] + model.build_variance
        self._prior = rule.size**2 * one_step
        self._joint_parts = [*[layout.modes] * images, *layout.blends]
        joint = np.zeros((len(self._joint_parts), layout.size), np.float32)
        image = 1 / precision / (1 / precision / one_step[layout.modes]).sum()
        joint[:images, layout.modes] = np.outer(rule.image_sizes, image)
        for row, part in enumerate(layout.blends, images):
            joint[row, part] = rule.blend_size**2 / (part.stop - part.start) * model.variance[0, part]
        self._joint_priors, self._joint = joint[:, singles:].copy(), slice(singles, singles + len(joint))

        self.by_rung = np.full(len(means), _FLOOR)
        """log Σ share·BF over the families."""
        shapes = (layout.size,), (scalars,), self._joint_priors.shape, (len(joint),), *[(layout.size,)] * 3
        self._tables = [
            _Tables._make(
                [means[rows], *(np.zeros((len(means[rows]), *each), np.float32) for each in shapes), self.by_rung[rows]]
            )
            for rows in tiers
        ]

    def tabulate(self, tier: int, variance: np.ndarray) -> np.ndarray:
        """Take a tier's variances, and return V: the same, inflated for heavy tails."""
        tables, inflation, singles, scalars = (
            self._tables[tier],
            self._inflation[self._tiers[tier]],
            self._singles,
            len(SCALARS),
        )
        tables.falling_slope[...] = _slope(
            self._prior[:scalars], variance[:, :scalars] * inflation[:, scalars : 2 * scalars]
        )
        variance = variance * inflation[:, self._inflated_as]
        prior, single, joint = self._prior[:singles], variance[:, :singles], variance[:, None, singles:]
        tables.slope[:, :singles] = _slope(prior, single)
        tables.weights[:, :singles] = self._shares / np.sqrt(1 + prior / single)
        tables.joint_slope[...] = _slope(self._joint_priors, joint)
        # A joint family's price is too large for a weight, so it goes into the exponent.
        tables.joint_offset[...] = self._joint_log_shares - 0.5 * np.log1p(self._joint_priors / joint).sum(axis=2)
        tables.weights[:, self._joint] = 1
        return variance

    def update(self, tier: int) -> None:
        """Follow a change in a tier's means."""
        means, slope, falling_slope, joint_slope, joint_offset, exponents, weights, scratch, by_rung = self._tables[
            tier
        ]
        scalars = len(SCALARS)
        squares = np.square(means, scratch)
        np.multiply(squares, slope, exponents)
        np.multiply(squares[:, :scalars], falling_slope, exponents[:, :scalars], where=np.signbit(means[:, :scalars]))
        np.add(np.vecdot(joint_slope, squares[:, None, self._singles :]), joint_offset, exponents[:, self._joint])
        # OpenCV's exponential is several times quicker than NumPy's.
        if exponents.item(exponents.argmax()) < _CEILING:
            np.log(np.vecdot(cv2.exp(exponents, scratch), weights), by_rung)
        else:
            tops = exponents.max(axis=1)
            lowered = np.maximum(exponents - tops[:, None], _FLOOR)
            by_rung[...] = tops + np.log(np.vecdot(cv2.exp(lowered, scratch), weights))

    def strongest(self, rung: int) -> tuple[slice, np.ndarray]:
        """The channels of the likeliest family at a run length, and the fault's direction among them."""
        tier = next(index for index, rows in enumerate(self._tiers) if rung < rows.stop)
        tables, row, families = self._tables[tier], rung - self._tiers[tier].start, self._joint.stop
        index = int((tables.exponents[row, :families] + np.log(tables.weights[row, :families] + 1e-30)).argmax())
        if index < self._singles:
            return slice(index, index + 1), np.sign(tables.means[row, index : index + 1])
        part = self._joint_parts[index - self._singles]
        slope = tables.joint_slope[row, index - self._singles, part.start - self._singles : part.stop - self._singles]
        direction = tables.means[row, part] * slope
        return part, direction / (np.abs(direction).max() or 1)
