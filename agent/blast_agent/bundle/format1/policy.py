"""Turning the score into the raising and clearing of an alarm, so that one fault gives one alarm."""

from typing import Literal

from blast_agent.model.belief import Belief
from blast_agent.model.parameters import AlarmRule

Edge = Literal["raised", "cleared"]
CLEAR_SHARE = 0.25
"""The share of the threshold below which the score counts as good again."""
CLEAR_STEPS = 5
FAINT_PATIENCE = 5
"""The factor on the time to clear, for a fault that never reached twice the threshold.

Such a fault can hide in normal variation for a while.
"""


class AlarmPolicy:
    """Raises an alarm after an on-delay, and clears it with hysteresis.

    Its clock runs only on watched steps, so an alarm holds while the laser is off or the monitor is blind.
    """

    def __init__(self, rule: AlarmRule) -> None:
        self._rule = rule
        self.active = False
        self._above = 0
        self.change_age = 0
        """Steps since the change that raised the alarm."""
        self._peak = 0.0
        self._good_steps, self._good_s = 0, 0.0

    def update(self, belief: Belief, step_s: float) -> Edge | None:
        rule, score = self._rule, belief.score
        if not self.active:
            self._above = self._above + 1 if score > rule.threshold else 0
            if not self._above or max(self._above, belief.change_age - belief.faint_steps) < rule.hold_steps:
                return None
            self.change_age = max(self._above, belief.change_age)
            self.active, self._above, self._peak = True, 0, score
            self._good_steps, self._good_s = 0, 0.0
            return "raised"
        self._peak = max(self._peak, score)
        if score > CLEAR_SHARE * rule.threshold:
            self._good_steps, self._good_s = 0, 0.0
            return None
        self._good_steps += 1
        self._good_s += step_s
        patience = 1 if self._peak > 2 * rule.threshold else FAINT_PATIENCE
        self.active = self._good_steps < CLEAR_STEPS or self._good_s < patience * rule.clear_s
        return None if self.active else "cleared"
