"""The run-length posterior of the calibrated model, which has two kinds of segment: good and faulty.

A good segment follows the reference, always, so a fault never becomes the new normal. A faulty one adds a shift.
The posterior is over "good now" and "faulty for about n steps", for n on a geometric ladder:

    P(faulty for n) / P(good) = hazard × (starts that the rung stands for) × BF[n]

`score` is the log of that summed over n, without the hazard: the Shiryaev-Roberts statistic. Whether a fault has
ended is weighed only while one is likely; if it has, a good segment begins and the steps before it stop counting.
"""

import math

import numpy as np

from blast_agent.detection import measures
from blast_agent.detection.evidence import Evidence
from blast_agent.detection.features import CHANNELS, Features
from blast_agent.detection.parameters import Arrays
from blast_agent.detection.verdict import Verdict

LIKELY_SCORE = 3.0
"""From here on the change is dated, and tested for having ended."""
RECOVERY_NATS = 8.0
"""How much better "good again" must explain the latest steps than "still faulty"."""
PLAINLY_OFF = 5.0
"""Standard deviations."""


class CalibratedModel:
    """`hazard` is the prior chance that a fault begins at any one step."""

    def __init__(self, arrays: Arrays, grid: tuple[int, int], hazard: float) -> None:
        self._arrays = arrays
        self._features = Features(arrays, grid)
        self._evidence = Evidence(arrays, self._features)
        self._ladder = ladder = arrays["ladder"]
        self.run_lengths = ladder - 1
        self._log_hazard = math.log(hazard)
        self._longest = int(ladder[-1])
        self._rungs_within = np.searchsorted(ladder, np.arange(self._longest + 1), side="right").tolist()
        self._starts = np.diff(ladder, prepend=0).astype(float)
        self._tests = np.ones(arrays["temper"].shape[1])
        self._odds = np.zeros(arrays["temper"].shape)
        self._age = 0
        """Steps in the current segment, up to the longest window."""
        self._rung = self._test = 0
        self._set_aside = 0

    def update(self, coordinates: np.ndarray, centred: np.ndarray, measured: list[float]) -> Verdict | None:
        if not self._features.compute(coordinates, centred, measured):
            self._set_aside += 1
            return None
        factors = self._evidence.update(self._features.values)
        self._age = min(self._age + 1, self._longest)
        score, posterior = self._weigh(factors)
        change_age = 0
        while score > LIKELY_SCORE and not change_age:
            change_age, good_for = self._date_change()
            if good_for:
                self._age, change_age = good_for, 0
                score, posterior = self._weigh(factors)

        if change_age and self._features.flashes.lasting:
            change_age += self._set_aside  # Those were its first steps.
        self._set_aside = 0

        p_change = 1 / (1 + math.exp(min(-score - self._log_hazard, 700)))
        posterior *= p_change
        segment = self._rungs_within[self._age] - 1
        posterior[segment] += 1 - p_change
        likeliest = int(posterior.argmax())
        run = self._age if likeliest == segment else int(self._ladder[likeliest])
        return Verdict(score, p_change, posterior, run - 1, change_age)

    def _weigh(self, factors: np.ndarray) -> tuple[float, np.ndarray]:
        """The score, and the posterior over rungs given a fault."""
        if self._age < self._longest:
            factors[self._rungs_within[self._age] :] = -np.inf
        best = int(factors.argmax())
        self._rung, self._test = divmod(best, len(self._tests))
        top = factors.item(best)
        np.subtract(factors, top, out=self._odds)
        by_rung = np.exp(self._odds, out=self._odds).dot(self._tests)
        total = float(by_rung.dot(self._starts))
        by_rung *= self._starts
        by_rung *= 1 / total
        return top + math.log(total), by_rung

    def _date_change(self) -> tuple[int, int]:
        """For the strongest test: how many steps ago its shift began, and how many ago it ended, if it has."""
        part, direction = self._evidence.signature(self._rung, self._test)
        sums = self._evidence.windows.trail(self._age, part, direction)
        age = int((sums / np.sqrt(np.arange(1, self._age + 1))).argmax()) + 1
        shift = float(sums[age - 1]) / age
        variance = self._arrays["variance"][:, part].dot(direction**2).tolist()
        for rung in range(self._rung):
            steps = int(self._ladder[rung])
            mean = float(sums[steps - 1]) / steps
            # log N(mean; 0, v) − log N(mean; shift, v)
            good_again = shift * (shift / 2 - mean) / variance[rung]
            if good_again > RECOVERY_NATS and mean * mean < PLAINLY_OFF**2 * variance[rung]:
                return age, steps
        # A growing fault began before the stretch in which it is strongest.
        while age < self._age and sums[age] - sums[age - 1] > PLAINLY_OFF * math.sqrt(variance[0]):
            age += 1
        return age, 0

    def _means(self, part: slice) -> np.ndarray:
        steps = int(self._ladder[self._rung])
        return self._evidence.windows.latest(steps, part) / steps

    def _is_local(self) -> bool:
        """Whether the strongest test looks at what normal variation cannot explain, not at too much of it."""
        return self._test >= self._features.families.index(self._features.patches[0])

    def departure(self) -> np.ndarray:
        weighted = self._means(self._features.patches[0])
        if not self._is_local():
            weighted += self._means(self._features.components).dot(self._arrays["components"])
        return weighted / self._arrays["cell_weight"]

    def change_map(self) -> np.ndarray:
        variance = self._arrays["variance"][self._rung]
        spread = variance[self._features.patches[0]]
        if not self._is_local():
            spread = spread + variance[self._features.components].dot(self._arrays["components"] ** 2)
        return self.departure() * self._arrays["cell_weight"] / np.sqrt(spread)

    def measure_shifts(self) -> dict[str, tuple[float, float]]:
        named = slice(1, len(CHANNELS))
        means = self._means(named).astype(float)
        shares = means / np.maximum(np.abs(self._arrays["measure_centre"][: len(means)]), 1e-30)
        shares[measures.LOGARITHMIC] = np.expm1(means[measures.LOGARITHMIC])
        z = means / np.sqrt(self._arrays["variance"][self._rung, named])
        return dict(zip(measures.NAMES, zip(z.tolist(), shares.tolist(), strict=True), strict=True))
