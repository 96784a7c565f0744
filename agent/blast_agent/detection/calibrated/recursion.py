"""The run-length posterior over "good" and "a fault of family k that began r steps ago".

While the process is good, channel j's mean over a run of r steps, less the build's own level as it was known
before the run, is normal with variance V[r, j]. A fault adds a shift, with a normal prior of variance ρ·V. The
conjugate update's predictives multiply up to the Bayes factor

    log BF = ½·m²/V·ρ/(1 + ρ) − ½·log(1 + ρ)

for one channel. For the paper's family the shift is an image drawn from the DGMRF, whose modes are independent
with variances 1/D, so the terms add. Then, with the chance S(r) that a fault lasts r steps,

    P(k, r) / P(good) = hazard · share(k) · S(r) · BF(k, r)

Run lengths are kept on a geometric ladder, each standing for those below it. Long ones move in blocks, so their
cost is spread thin. `score` is the log of the sum without the hazard: a Shiryaev-Roberts statistic.
"""

import math
from typing import NamedTuple

import numpy as np

from blast_agent.detection.calibrated.channels import Layout
from blast_agent.detection.calibrated.rules import SCALARS, Model, RecursionRule

_FLOOR = -60.0
"""Of a log factor below the largest: further down, `exp` is slow and adds nothing."""


def run_lengths(rule: RecursionRule) -> np.ndarray:
    return np.array([each * rule.block**tier for tier, ladder in enumerate(rule.ladders) for each in ladder])


class Baseline:
    """The build's own level in each channel: a random effect, learnt from the build's recent past."""

    def __init__(self, model: Model, lengths: np.ndarray, memory: int, reach: float, carried: np.ndarray) -> None:
        # What the last build had drifted by may have stayed, or been put right.
        self.origin = carried / 2
        prior = model.build_variance + self.origin**2
        noise = np.vstack([np.full_like(prior, np.inf), model.variance])
        self._gain = prior / (prior + noise)
        self.uncertainty = prior * (1 - self._gain)
        """The level's variance, by `stage`."""
        self._lengths, self._memory, self._reach = lengths, memory, reach * np.sqrt(model.build_variance)
        self.level, self.steps = self.origin.copy(), 0
        self._mean = self.origin.copy()

    def stage(self, steps: int | np.ndarray) -> np.ndarray:
        """How many of the ladder's lengths these steps have reached."""
        return np.searchsorted(self._lengths, steps, side="right")

    def learn(self, mean: np.ndarray, steps: int) -> None:
        self.steps = min(self.steps + steps, max(self._memory, steps))
        self._mean += steps / self.steps * (mean - self._mean)
        level = self.origin + self._gain[self.stage(self.steps)] * (self._mean - self.origin)
        self.level = np.clip(level, -self._reach, self._reach)

    def restore(self, level: np.ndarray, steps: int) -> None:
        self.level, self._mean, self.steps = level.copy(), level.copy(), steps


class Tier:
    """The latest entries of one size of block, and their means over each of a ladder's lengths."""

    def __init__(self, ladder: tuple[int, ...], rows: slice, unit: int, origin: np.ndarray) -> None:
        self.rows, self.unit, self.count = rows, unit, 0
        self._ladder, self._slots = np.array(ladder), ladder[-1]
        self.entries = np.tile(origin, (self._slots, 1))
        self._levels = self.entries.copy()
        self._learnt = np.zeros(self._slots, int)
        ages = (np.arange(self._slots)[:, None, None] - np.arange(self._slots)) % self._slots
        self._averages = ((ages < self._ladder[:, None]) / self._ladder[:, None]).astype(np.float32)
        self._starts = [(newest + 1 - self._ladder) % self._slots for newest in range(self._slots)]

    def add(self, entry: np.ndarray, level: np.ndarray, learnt: int, means: np.ndarray) -> None:
        """`level` is the baseline from before the entry, which `learnt` steps gave. `means` is filled."""
        newest = self.count % self._slots
        self.entries[newest], self._levels[newest], self._learnt[newest] = entry, level, learnt
        self.count += 1
        self._averages[newest].dot(self.entries, out=means)
        means -= self._levels[self._starts[newest]]

    def latest(self, count: int) -> np.ndarray:
        """The mean of the latest entries."""
        return self.entries[(self.count - 1 - np.arange(count)) % self._slots].mean(axis=0)

    def learnt(self) -> np.ndarray:
        return self._learnt[self._starts[(self.count - 1) % self._slots]]

    def level_before(self, rung: int) -> np.ndarray:
        return self._levels[self._starts[(self.count - 1) % self._slots][rung]]


class Fault(NamedTuple):
    """The likeliest one."""

    rung: int
    channels: slice
    direction: np.ndarray
    """Among `channels`; the fault's mean along it is positive."""


class Recursion:
    """After `update`, `score` and `by_length` describe the posterior given that there is a fault."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        precision: np.ndarray,
        rule: RecursionRule,
        step_s: float,
        carried: np.ndarray | None = None,
    ) -> None:
        self.model, self._layout, self._rule = model, layout, rule
        self.lengths = lengths = run_lengths(rule)
        carried = np.zeros(layout.size, np.float32) if carried is None else carried
        self.baseline = Baseline(model, lengths, round(rule.baseline_s / step_s), rule.reach, carried)
        self.learning = True
        """Whether the baseline follows the build. It must not during an alarm."""
        self._tiers, first = [], 0
        for index, ladder in enumerate(rule.ladders):
            rows = slice(first, first := first + len(ladder))
            self._tiers.append(Tier(ladder, rows, rule.block**index, self.baseline.origin))
        self._reaches = lengths + np.repeat([each.unit - 1 for each in self._tiers], list(map(len, rule.ladders)))
        """How far back each run can reach, since it moves only when its block is full."""
        self._pending_levels = [(self.baseline.level, 0)] * len(self._tiers)
        self._wander = (lengths * step_s / rule.wander_s)[:, None].astype(np.float32) * model.build_variance
        self.means = np.zeros((len(lengths), layout.size), np.float32)
        self.variance = np.ones_like(self.means)
        self._stages: list[list[int]] = [[] for _ in self._tiers]

        scalars, images = len(SCALARS), len(rule.image_sizes) + 1
        self._family = np.concatenate(
            [
                np.arange(scalars),
                *(np.full(each.stop - each.start, 2 * scalars + n) for n, each in enumerate(layout.groups)),
            ]
        )
        counts = [each.stop - each.start for each in layout.patches]
        patches = np.repeat(rule.patch_share / len(counts) / np.array(counts), counts)
        self._log_shares = np.log(
            [*rule.scalar_shares, *patches, *[rule.image_share / (images - 1)] * (images - 1), rule.blend_share]
        ).astype(np.float32)
        one_step = model.variance[0] + model.build_variance
        self._prior = (rule.size**2 * one_step)[: layout.modes.start]
        image_prior = 1 / precision / (1 / precision / one_step[layout.modes]).sum()
        sparse = layout.modes.start
        self._image_priors = np.zeros((images, layout.size - sparse), np.float32)
        """A row for each size of image, over the modes, and a last one for the blends."""
        self._image_priors[:-1, : len(precision)] = np.outer(rule.image_sizes, image_prior)
        self._image_priors[-1, len(precision) :] = rule.size**2 * one_step[layout.blends]
        self._slope = np.zeros((len(lengths), sparse), np.float32)
        self._falling_slope = np.zeros((len(lengths), scalars), np.float32)
        self._image_slope = np.zeros((len(lengths), images, layout.size - sparse), np.float32)
        self._offset = np.zeros((len(lengths), sparse + images), np.float32)
        self.factors = np.zeros_like(self._offset)
        """log(share · BF), by run length and by channel or size of image."""
        self._by_rung = np.full(len(lengths), _FLOOR)

        lasting = rule.lasting_s / step_s
        self._log_starts = np.log(np.diff(lasting * np.log1p(lengths / lasting), prepend=0))
        self._log_first = math.log(rule.start_s / step_s)
        self._log_prior = np.full(len(lengths), -np.inf)
        self._steps = self._good_steps = self._valid = 0
        self._from_start = True
        self.score, self.by_length = 0.0, np.eye(1, len(lengths))[0]
        self.likeliest = 0
        """The index of the likeliest run length."""
        self.recovered = 0
        """For how many steps a fault has been gone; 0 if none has."""

    def update(self, values: np.ndarray, likely: float) -> None:
        """Take one step's channels. Above a score of `likely`, test whether the fault has ended."""
        baseline, block = self.baseline, self._rule.block
        self._steps += 1
        self._good_steps += 1
        self._advance(0, values, baseline.level, baseline.steps)
        if not self._steps % block:
            self._close_block()
        if self._valid < len(self.lengths) and self._good_steps > (self.lengths[self._valid - 1] if self._valid else 0):
            self._admit()
        self._total(self._valid)
        self.recovered = 0
        if self.score > likely and (rung := self._good_again()) is not None:
            self.recovered = int(self.lengths[rung])
            self._total(rung + 1)

    def forget(self, steps: int) -> None:
        """Begin a good segment `steps` ago. Runs from before it no longer count."""
        self._good_steps, self._from_start = min(steps, self._good_steps), False
        self._admit()
        self._total(self._valid)

    def rewind(self) -> None:
        """Take the baseline back to where it was before the likeliest fault, which it may have begun to follow."""
        tier = self._tier_of(self.likeliest)
        self.baseline.restore(self.level_before(self.likeliest), int(tier.learnt()[self.likeliest - tier.rows.start]))

    def level_before(self, rung: int) -> np.ndarray:
        """The baseline against which a run length is measured."""
        tier = self._tier_of(rung)
        return tier.level_before(rung - tier.rows.start)

    def _tier_of(self, rung: int) -> Tier:
        return next(each for each in self._tiers if rung < each.rows.stop)

    def fault(self) -> Fault:
        rung, layout = self.likeliest, self._layout
        index = int(self.factors[rung].argmax())
        if index < layout.modes.start:
            return Fault(rung, slice(index, index + 1), np.sign(self.means[rung, index : index + 1]))
        part = layout.blends if index == self.factors.shape[1] - 1 else layout.modes
        direction = self.means[rung, layout.modes.start :] * self._image_slope[rung, index - layout.modes.start]
        direction = direction[part.start - layout.modes.start : part.stop - layout.modes.start]
        return Fault(rung, part, direction / np.abs(direction).max())

    def along(self, fault: Fault) -> tuple[np.ndarray, np.ndarray]:
        """For each run length that has been seen, the mean along the fault's direction and its variance."""
        means, variance = (each[: self._valid, fault.channels] for each in (self.means, self.variance))
        return means.dot(fault.direction), variance.dot(fault.direction**2)

    def _admit(self) -> None:
        """Run lengths count up to the first that reaches the build's start, or the last that is clear of a fault."""
        valid = int(np.searchsorted(self.lengths, self._good_steps))
        if not self._from_start:
            valid = int(np.searchsorted(self._reaches, self._good_steps, "right"))
        self._valid = min(max(valid + self._from_start, 1), len(self.lengths))
        self._log_prior[:] = self._log_starts
        if self._from_start and valid < len(self.lengths):
            self._log_prior[valid] = np.logaddexp(self._log_starts[valid], self._log_first)

    def _close_block(self) -> None:
        """Pass the mean of the latest block up the tiers, and let the baseline learn from it."""
        block, baseline = self._rule.block, self.baseline
        entry = first = self._tiers[0].latest(block)
        level = (baseline.level, baseline.steps)
        for index in range(1, len(self._tiers)):
            if index > 1:
                below = self._tiers[index - 1]
                if below.count % block == 1:
                    self._pending_levels[index] = level
                if below.count % block:
                    break
                entry, level = below.latest(block), self._pending_levels[index]
            self._advance(index, entry, *level)
        if self.learning:
            baseline.learn(first, block)

    def _advance(self, index: int, entry: np.ndarray, level: np.ndarray, learnt: int) -> None:
        tier, sparse, scalars = self._tiers[index], self._layout.modes.start, len(SCALARS)
        rows = tier.rows
        means, factors = self.means[rows], self.factors[rows]
        tier.add(entry, level, learnt, means)
        if index or tier.count % self._rule.block == 1:
            self._tabulate(index)
        squares = np.square(means)
        np.multiply(squares[:, :sparse], self._slope[rows], out=factors[:, :sparse])
        falling = means[:, :scalars] < 0
        np.multiply(squares[:, :scalars], self._falling_slope[rows], out=factors[:, :scalars], where=falling)
        np.vecdot(self._image_slope[rows], squares[:, None, sparse:], out=factors[:, sparse:])
        factors += self._offset[rows]
        top = factors.max(axis=1)
        odds = np.maximum(factors - top[:, None], _FLOOR)
        self._by_rung[rows] = top + np.log(np.add.reduce(np.exp(odds, out=odds), axis=1))

    def _tabulate(self, index: int) -> None:
        """V, and with it the factors' slopes and offsets, for as much of the build as each run's baseline has seen."""
        tier, model = self._tiers[index], self.model
        stages = self.baseline.stage(tier.learnt()).tolist()
        if stages == self._stages[index]:
            return
        self._stages[index], rows, sparse, scalars = stages, tier.rows, self._layout.modes.start, len(SCALARS)
        slow = self.baseline.uncertainty[stages] + self._wander[rows]
        inflation = model.inflation[rows]
        self.variance[rows] = variance = (model.variance[rows] + slow) * inflation[:, self._family]
        falling = (model.variance[rows] + slow)[:, :scalars] * inflation[:, scalars : 2 * scalars]

        def slope(prior: np.ndarray, variance: np.ndarray) -> np.ndarray:
            return 0.5 / variance * (prior / (prior + variance))

        self._slope[rows] = slope(self._prior, variance[:, :sparse])
        self._falling_slope[rows] = slope(self._prior[:scalars], falling)
        modes = variance[:, None, sparse:]
        self._image_slope[rows] = slope(self._image_priors, modes)
        price = [np.log1p(self._prior / variance[:, :sparse]), np.log1p(self._image_priors / modes).sum(axis=2)]
        self._offset[rows] = self._log_shares - 0.5 * np.hstack(price)

    def _total(self, rungs: int) -> None:
        joint = self._by_rung[:rungs] + self._log_prior[:rungs]
        self.likeliest = int(joint.argmax())
        top = joint.item(self.likeliest)
        self.by_length = np.zeros(len(self.lengths))
        total = float(np.add.reduce(np.exp(joint - top, out=self.by_length[:rungs])))
        self.by_length /= total
        self.score = top + math.log(total)

    def _good_again(self) -> int | None:
        """The run length for which "good again" best explains the latest steps, if it does so clearly."""
        fault = self.fault()
        if not fault.rung:
            return None
        means, variance = self.along(fault)
        shift, means, variance = means[fault.rung], means[: fault.rung], variance[: fault.rung]
        # log N(mean; 0, V) − log N(mean; shift, V), where the mean is itself a good one.
        nats = np.where(means * means < 9 * variance, shift * (shift / 2 - means) / variance, 0)
        best = int(nats.argmax())
        return best if nats[best] > self._rule.recovery_nats else None
