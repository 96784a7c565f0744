"""The run-length posterior of the calibrated model, which has two kinds of segment: good and faulty.

A good segment follows the reference, always, so a fault never becomes the new normal. A faulty one adds a shift.
The posterior is over "good now" and "faulty for about n steps", for geometrically spaced window lengths n:

    P(faulty for n) / P(good) = hazard × w[n] × BF[n]

BF[n] is the Bayes factor of a fault that began n steps ago. w[n] is n less the next shorter window length: the number
of possible onsets that this window covers. `score` is the log of w[n] × BF[n] summed over n, the Shiryaev-Roberts
statistic.

While a fault is likely, the recent steps are projected on the direction of its shift, to estimate its onset to the step
and to test whether it has ended. If it has, a good segment begins, and the steps before that stop counting.
"""

import math

import numpy as np

from blast_agent.bundle.format1 import measures
from blast_agent.bundle.format1.evidence import Evidence
from blast_agent.bundle.format1.features import CHANNELS, Features
from blast_agent.model.belief import Belief, Departure
from blast_agent.model.parameters import Arrays

LIKELY_SCORE = 3.0
"""The score, in nats, above which a change's onset is estimated and its end is tested for."""
RECOVERY_NATS = 8.0
"""The log-likelihood ratio of "good again" to "still faulty", over the latest steps, that ends a fault."""
PLAINLY_OFF = 5.0
"""The departure, in standard deviations, from which a step or a window is abnormal on its own."""
LOCAL_SHARE, LOCAL_OVER_AREA = 0.5, 2.5
"""A fault is local if a patch has this share of the best evidence, and this many times the z of the pool's area."""


def _back_while_plainly_off(sums: np.ndarray, steps: int, step_variance: float) -> int:
    """Lengthen a window of the latest `steps` by each earlier step that is plainly off on its own."""
    while steps < len(sums) and sums[steps] - sums[steps - 1] > PLAINLY_OFF * math.sqrt(step_variance):
        steps += 1
    return steps


class CalibratedModel:
    """The run-length posterior of format 1. `hazard` is the prior probability that a fault begins at any one step."""

    def __init__(self, arrays: Arrays, grid: tuple[int, int], pool: bool, hazard: float) -> None:
        self._arrays, self._pool = arrays, pool
        self._features = Features(arrays, grid)
        self._evidence = Evidence(arrays, self._features)
        self._ladder = ladder = arrays["ladder"]
        self.run_lengths = ladder - 1
        self._log_hazard = math.log(hazard)
        self._longest = int(ladder[-1])
        self._rungs_within = np.searchsorted(ladder, np.arange(self._longest + 1), side="right").tolist()
        self._rung_of = np.array(self._rungs_within[1:]) - 1
        self._root_inverse = 1 / np.sqrt(np.arange(1, self._longest + 1))
        self._starts = np.diff(ladder, prepend=0).astype(float)
        self._tests = np.ones(arrays["temper"].shape[1])
        self._odds = np.zeros(arrays["temper"].shape)
        self._age = 0
        """Steps in the current segment, up to the longest window."""
        self._rung = self._test = 0
        self._set_aside = 0

    def update(self, coordinates: np.ndarray, centred: np.ndarray, measured: list[float]) -> Belief | None:
        """Take one step. Returns None if it was skipped as a flash."""
        if not self._features.compute(coordinates, centred, measured):
            self._set_aside += 1
            return None
        factors = self._evidence.update(self._features.values)
        self._age = min(self._age + 1, self._longest)
        score, posterior = self._weigh(factors)
        change_age = faint = 0
        while score > LIKELY_SCORE and not change_age:
            sums, variance = self._along_signature()
            if good_for := self._good_again(sums, variance):
                self._age = good_for
                score, posterior = self._weigh(factors)
            else:
                change_age, posterior = self._date(sums, variance)
                faint = self._faint_start(sums[:change_age], variance[0]) if self._pool else 0

        p_change = 1 / (1 + math.exp(min(-score - self._log_hazard, 700)))
        posterior *= p_change
        posterior[self._rungs_within[self._age] - 1] += 1 - p_change
        run = change_age if change_age and p_change > 0.5 else self._age
        if change_age and self._features.flashes.lasting:
            change_age += self._set_aside  # Those were its first steps.
        self._set_aside = 0
        return Belief(score, p_change, posterior, run - 1, change_age, faint)

    def _weigh(self, factors: np.ndarray) -> tuple[float, np.ndarray]:
        """The score, and the posterior over window lengths given that there is a fault."""
        if self._age < self._longest:
            factors[self._rungs_within[self._age] :] = -np.inf
        best = int(factors.argmax())
        self._rung, self._test = divmod(best, len(self._tests))
        top = factors.item(best)
        np.subtract(factors, top, self._odds)
        by_rung = np.exp(self._odds, self._odds).dot(self._tests)
        total = float(by_rung.dot(self._starts))
        by_rung *= self._starts
        by_rung *= 1 / total
        return top + math.log(total), by_rung

    def _along_signature(self) -> tuple[np.ndarray, list[float]]:
        """Along the strongest test's shift: the sums of the latest 1, 2, ... steps, and each window's variance."""
        part, direction = self._evidence.signature(self._rung, self._test)
        sums = self._evidence.windows.trail(self._age, part, direction).astype(float)
        return sums, self._arrays["variance"][:, part].dot(direction**2).tolist()

    def _good_again(self, sums: np.ndarray, variance: list[float]) -> int:
        """For how many steps the shift has been gone; 0 if it has not."""
        age = int((sums * self._root_inverse[: self._age]).argmax()) + 1
        shift = sums.item(age - 1) / age
        for steps, spread in zip(self._ladder[: self._rung].tolist(), variance, strict=False):
            mean = sums.item(steps - 1) / steps
            # log N(mean; 0, v) − log N(mean; shift, v)
            if shift * (shift / 2 - mean) > RECOVERY_NATS * spread and mean * mean < PLAINLY_OFF**2 * spread:
                return steps
        return 0

    def _date(self, sums: np.ndarray, variance: list[float]) -> tuple[int, np.ndarray]:
        """The likeliest age in steps of a shift of unknown size, and that age's posterior by window length."""
        fit = np.maximum(sums * self._root_inverse[: self._age], 0) ** 2
        age = int(fit.argmax()) + 1
        weights = np.exp((fit - fit[age - 1]) / (2 * variance[1] * self._ladder[1]))
        # A growing fault began before the stretch in which it is strongest.
        strongest, age = age, _back_while_plainly_off(sums, age, variance[0])
        weights[[strongest - 1, age - 1]] = weights[[age - 1, strongest - 1]]
        return age, np.bincount(self._rung_of[: self._age], weights / weights.sum(), len(self._ladder))

    def _faint_start(self, sums: np.ndarray, step_variance: float) -> int:
        """How many of a change's first steps are neither in the strongest window nor plainly off."""
        steps = _back_while_plainly_off(sums, int(self._ladder[self._rung]), step_variance)
        return max(len(sums) - steps, 0)

    def departure(self) -> Departure:
        """How the picture has differed from good over the window with the strongest evidence."""
        arrays, features, rung = self._arrays, self._features, self._rung
        steps = int(self._ladder[rung])
        means, variance = self._evidence.windows.latest(steps) / steps, arrays["variance"][rung]

        named = slice(1, len(CHANNELS))
        shifts = means[named].astype(float)
        shares = shifts / np.maximum(np.abs(arrays["measure_centre"][: len(shifts)]), 1e-30)
        shares[measures.LOGARITHMIC] = np.expm1(shifts[measures.LOGARITHMIC])
        pairs = zip((shifts / np.sqrt(variance[named])).tolist(), shares.tolist(), strict=True)
        by_name = dict(zip(measures.NAMES, pairs, strict=True))

        tempered = self._evidence.statistics[rung] / arrays["temper"][rung]
        sparse = len(features.families)
        patch = float(tempered[sparse - len(features.patches) : sparse].max())
        local = patch > LOCAL_SHARE * tempered[:sparse].max()
        local &= not self._pool or patch > (LOCAL_OVER_AREA * by_name["area"][0]) ** 2

        weighted, spread = means[features.patches[0]], variance[features.patches[0]]
        if not local:  # A fault of the whole process includes its excess along the components of normal variation.
            weighted = weighted + means[features.components].dot(arrays["components"])
            spread = spread + variance[features.components].dot(arrays["components"] ** 2)
        return Departure(weighted / arrays["cell_weight"], weighted / np.sqrt(spread), bool(local), by_name)
