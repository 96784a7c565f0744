"""How much later than the picture the log is now. It need not be as late as it was in the references."""

from blast_agent.model.rules import Rules

MOST_LAG_S = 1.0
_CLEARLY = 0.6
"""Another lag is taken if it leaves less than this share of the disagreement."""


class Lag:
    """Follows the shift at which the log best agrees with the picture on when the laser fires.

    A gap that only one of them has shown yet is best explained by a longer wait, so the lag grows until the other has.
    """

    def __init__(self, rules: Rules) -> None:
        assert rules.log
        self.seconds, self._step_s = rules.log.lag_s, rules.step_s
        reach, self._compared = round(MOST_LAG_S / rules.step_s), rules.steps(2 * rules.tuning.level_s)
        self._shifts, self._kept = range(-reach, reach + 1), (1 << self._compared + reach) - 1
        self._lit = self._firing = self._steps = 0
        """The first two have a bit for each step, with the latest lowest."""

    def update(self, lit: bool, firing: bool) -> None:
        self._lit, self._firing = (self._lit << 1 | lit) & self._kept, (self._firing << 1 | firing) & self._kept
        self._steps += 1
        now = round(self.seconds / self._step_s)
        if self._disagreement(now) & 1:
            misses = {shift: self._disagreement(shift).bit_count() for shift in (now, *self._shifts)}
            best = min(misses, key=lambda shift: (misses[shift], abs(shift - now)))
            if misses[best] < _CLEARLY * misses[now] - 1:
                self.seconds = best * self._step_s

    def _disagreement(self, shift: int) -> int:
        differ = (self._lit >> max(shift, 0)) ^ (self._firing >> max(-shift, 0))
        return differ & (1 << min(self._compared, max(self._steps - abs(shift), 0))) - 1
