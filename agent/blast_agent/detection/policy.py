"""When to raise and when to clear: one incident is one alarm."""

from typing import Literal

from blast_agent.detection.parameters import AlarmRule
from blast_agent.detection.verdict import Verdict

Edge = Literal["raised", "cleared"]
CLEAR_SHARE = 0.25
"""Of the threshold: below this score the process counts as good."""
CLEAR_STEPS = 5
FAINT_PATIENCE = 5
"""A fault that never reached twice the threshold can hide in normal variation, so it must stay away longer."""
BLIND_AFTER_S = 3.5
"""Longer than any shutter correction."""
BLIND_FRAMES = 3
SEEING_FRAMES = 3


class AlarmPolicy:
    """Its clock runs only on watched steps, so an alarm holds through laser-off gaps and blindness."""

    def __init__(self, rule: AlarmRule) -> None:
        self._rule = rule
        self.active = False
        self._above = 0
        self.change_age = 0
        """Steps since the change that raised the alarm."""
        self._peak = 0.0
        self._good_steps, self._good_s = 0, 0.0

    def update(self, verdict: Verdict, step_s: float) -> Edge | None:
        rule, score = self._rule, verdict.score
        if not self.active:
            self._above = self._above + 1 if score > rule.threshold else 0
            if not self._above or max(self._above, verdict.change_age - verdict.faint_steps) < rule.hold_steps:
                return None
            self.change_age = max(self._above, verdict.change_age)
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


class BlindPolicy:
    """Blind once frames have been useless for a while. A stray usable frame among them changes nothing."""

    def __init__(self) -> None:
        self.active = False
        self.first_frame = 0
        self._since = 0.0
        self._useless = self._usable = 0

    def update(self, usable: bool, time_s: float, number: int) -> Edge | None:
        if usable:
            if not self._useless:
                return None
            self._usable += 1
            # A camera that repeats each frame a few times is slow, not blind.
            if self._usable < SEEING_FRAMES:
                return None
            was_blind, self.active, self._useless = self.active, False, 0
            return "cleared" if was_blind else None
        if not self._useless:
            self._since, self.first_frame, self._usable = time_s, number, 0
        self._useless += 1
        if self.active:
            if time_s - self._since > BLIND_AFTER_S:
                self._since, self._usable = time_s, 0
        elif self._useless >= BLIND_FRAMES and time_s - self._since > BLIND_AFTER_S:
            self.active, self._since, self._usable = True, time_s, 0
            return "raised"
        return None
