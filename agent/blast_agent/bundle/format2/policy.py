"""When to raise and when to clear: one fault is one incident."""

from collections import deque

from blast_agent.bundle.format2.recursion import Fault, Recursion
from blast_agent.bundle.format2.rules import AlarmRule, Limits, Model
from blast_agent.model.policy import Edge


class OnDelay:
    """The highest threshold at which there would be an alarm now: a change must have lasted `hold_steps`."""

    def __init__(self, hold_steps: int) -> None:
        self._scores = deque([-1e9] * hold_steps, maxlen=hold_steps)

    def update(self, recursion: Recursion) -> float:
        self._scores.append(recursion.score)
        return recursion.score if recursion.lengths[recursion.likeliest] >= len(self._scores) else min(self._scores)


class AlarmPolicy:
    """Raises and clears the process alarm.

    Its clock runs only on watched steps, so an alarm holds through laser-off gaps and blindness.
    """

    def __init__(self, rule: AlarmRule) -> None:
        self._rule = rule
        self.active = False
        self._raised_by: tuple[Model, Fault, float] | None = None
        self._good_steps, self._good_s = 0, 0.0

    def update(self, recursion: Recursion, limits: Limits, sustained: float, steps: int, step_s: float) -> Edge | None:
        """Take the posterior after `steps` more steps. `sustained` is what `OnDelay` gave."""
        if not self.active:
            if sustained <= limits.threshold:
                return None
            self.active, self._good_steps, self._good_s = True, 0, 0.0
            fault = recursion.fault()
            self._raised_by = (recursion.model, fault, float(recursion.along(fault)[0][fault.rung]))
            recursion.rewind()
            return "raised"
        if recursion.score > limits.clear_score:
            self._good_steps, self._good_s = 0, 0.0
            return None
        self._good_steps += steps
        self._good_s += steps * step_s
        if self._good_steps < self._rule.clear_steps or self._good_s < self._rule.clear_s or self._lingers(recursion):
            return None
        self.active = False
        recursion.forget(self._good_steps)
        return "cleared"

    def _lingers(self, recursion: Recursion) -> bool:
        """Whether much of the shift that raised the alarm is still there.

        A low score alone is only a lack of evidence, which a faint fault in a restless process often gives.
        """
        if self._raised_by is None or self._raised_by[0] is not recursion.model:
            return False
        _, fault, shift = self._raised_by
        means = recursion.along(fault)[0]
        rung = min(int(recursion.lengths.searchsorted(self._good_steps, side="right")), len(means)) - 1
        return bool(means[rung] > self._rule.lingering * shift)
