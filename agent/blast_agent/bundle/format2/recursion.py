"""The run-length posterior over "good" and "a fault of family k that began r steps ago".

While the process is good, channel j's mean over a run of r steps, less the build's own level as it was known
before the run, is normal with variance V[r, j]. A fault adds a shift, which gives the Bayes factor BF of
`factors`. Then, with the chance S(r) that a fault lasts r steps,

    P(k, r) / P(good) = hazard · share(k) · S(r) · BF(k, r)

Run lengths are kept on a geometric ladder, each standing for those below it. Long ones move in blocks, so their
cost is spread thin. `score` is the log of the sum without the hazard: a Shiryaev-Roberts statistic.
"""

import math
from typing import NamedTuple

import numpy as np

from blast_agent.bundle.format2.channels import Layout
from blast_agent.bundle.format2.factors import BayesFactors
from blast_agent.bundle.format2.rules import SCALARS, Model, RecursionRule


def run_lengths(rule: RecursionRule) -> np.ndarray:
    """The ladder: the run lengths that are kept, in steps. A *rung* is an index into it."""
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
        """Take the mean of some more steps."""
        self.steps = min(self.steps + steps, max(self._memory, steps))
        self._mean += steps / self.steps * (mean - self._mean)
        level = self.origin + self._gain[self.stage(self.steps)] * (self._mean - self.origin)
        self.level = np.clip(level, -self._reach, self._reach)

    def restore(self, level: np.ndarray, steps: int) -> None:
        """Go back to an earlier level, which `steps` steps had given."""
        self.level, self._mean, self.steps = level.copy(), level.copy(), steps


class Tier:
    """The latest blocks of one size, `unit` steps each, and their means over each of a ladder's lengths.

    It keeps running sums in a ring, so a mean is one difference. They start from 0 again at each lap, and cannot drift.
    """

    def __init__(self, ladder: tuple[int, ...], rows: slice, unit: int, origin: np.ndarray) -> None:
        self.rows, self.unit, self.count = rows, unit, 0
        self._slots = slots = ladder[-1] + 1
        # Before the build began, every block is taken to have lain on the origin.
        self._sums = (-(-np.arange(slots) % slots)[:, None] * origin).astype(np.float32)
        self._levels, self._learnt = np.tile(origin, (slots, 1)), np.zeros(slots, int)
        self._starts = [(now - np.array(ladder)) % slots for now in range(slots)]
        self._scratch = np.empty((len(ladder), len(origin)), np.float32)
        self._per_block = 1 / np.array(ladder, np.float32)[:, None]

    def add(self, entry: np.ndarray, level: np.ndarray, learnt: int, means: np.ndarray) -> None:
        """Take a block's mean, and fill `means`. `level` is the baseline before it, which `learnt` steps gave."""
        before, now = self.count % self._slots, (self.count + 1) % self._slots
        self._levels[before], self._learnt[before] = level, learnt
        total = np.add(self._sums[before], entry, self._sums[now])
        self.count += 1
        if not now:
            self._sums -= total.copy()
        starts = self._starts[now]
        np.subtract(total, self._sums.take(starts, 0, self._scratch, "clip"), means)
        means *= self._per_block
        means -= self._levels.take(starts, 0, self._scratch, "clip")

    def latest(self, count: int) -> np.ndarray:
        """The mean of the latest blocks."""
        return (self._sums[self.count % self._slots] - self._sums[(self.count - count) % self._slots]) / count

    def learnt(self) -> np.ndarray:
        """For each length, how many steps the baseline had seen when the run began."""
        return self._learnt[self._starts[self.count % self._slots]]

    def level_before(self, rung: int) -> np.ndarray:
        return self._levels[self._starts[self.count % self._slots][rung]]


class Fault(NamedTuple):
    """The likeliest fault: its run length, and the way in which it moves the channels."""

    rung: int
    channels: slice
    direction: np.ndarray
    """Among `channels`; the fault's mean along it is positive."""


class Recursion:
    """The forward filter. After `update`, read `score` and `posterior`.

    `precision` is the DGMRF's D, and `carried` the level at which the build before this one ended.
    """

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
        wander = model.build_variance / rule.wander_s
        wander[len(SCALARS) : layout.modes.stop] *= rule.wander_s / rule.local_wander_s
        self._wander = (lengths * step_s)[:, None].astype(np.float32) * wander
        self.means = np.zeros((len(lengths), layout.size), np.float32)
        self.variance = np.ones_like(self.means)
        """m and V, by run length and channel."""
        self._stages: list[list[int]] = [[] for _ in self._tiers]

        self._factors = BayesFactors(model, layout, precision, rule, self.means, [each.rows for each in self._tiers])

        lasting = rule.lasting_s / step_s
        self._log_starts = np.log(np.diff(lasting * np.log1p(lengths / lasting), prepend=0))
        self._log_first = math.log(rule.start_s / step_s)
        self._log_prior = np.full(len(lengths), -np.inf)
        self._steps = self._good_steps = self._valid = 0
        self._admit_at = 0.0
        self._from_start = True
        self.score = 0.0
        self._odds, self._total_odds = np.eye(1, len(lengths) + 1)[0], 1.0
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
        if self._good_steps >= self._admit_at:
            self._admit()
        self._total(self._log_prior)
        self.recovered = 0
        if self.score > likely and (rung := self._good_again()) is not None:
            self.recovered = int(self.lengths[rung])
            self._total(np.where(self.lengths <= self.recovered, self._log_prior, -np.inf))

    def posterior(self, p_change: float) -> np.ndarray:
        """The probability of a fault of each run length, which add up to `p_change`, and last that of none."""
        posterior = self._odds * (p_change / self._total_odds)
        posterior[-1] = 1 - p_change
        return posterior

    def forget(self, steps: int) -> None:
        """Begin a good segment `steps` ago. Runs from before it no longer count."""
        self._good_steps, self._from_start = min(steps, self._good_steps), False
        self._admit()
        self._total(self._log_prior)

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
        return Fault(self.likeliest, *self._factors.strongest(self.likeliest))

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
        self._log_prior[self._valid :] = -np.inf
        if valid == len(self.lengths):
            self._admit_at = math.inf
        elif not self._from_start:
            self._admit_at = self._reaches.item(valid)
        else:
            self._admit_at = self.lengths.item(valid) + 1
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
        """Add a block to one tier, and bring the Bayes factors of its run lengths up to date."""
        tier = self._tiers[index]
        tier.add(entry, level, learnt, self.means[tier.rows])
        if index or tier.count % self._rule.block == 1:
            # V depends on how much of the build each run's baseline had seen.
            stages = self.baseline.stage(tier.learnt()).tolist()
            if stages != self._stages[index]:
                self._stages[index], rows = stages, tier.rows
                variance = self.model.variance[rows] + self.baseline.uncertainty[stages] + self._wander[rows]
                self.variance[rows] = self._factors.tabulate(index, variance)
        self._factors.update(index)

    def _total(self, log_prior: np.ndarray) -> None:
        joint = self._factors.by_rung + log_prior
        self.likeliest = int(joint.argmax())
        top = joint.item(self.likeliest)
        joint -= top
        self._total_odds = sum(np.exp(joint, self._odds[:-1]).tolist())
        self.score = top + math.log(self._total_odds)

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
