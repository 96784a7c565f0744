"""When the monitor is blind: it goes by the share of recent time that gave evidence."""

from typing import Literal

from blast_agent.model.base import SEEING, Sight

Edge = Literal["raised", "cleared"]
BLIND_AFTER_S = 3.5
"""Longer than any shutter correction."""
UNTRAINED_AFTER_S = 1.0
"""No shutter explains a wrong level, rate, power or speed, so these need not wait as long."""
BLIND_FRAMES = 3
SEEING_FRAMES = 3
"""The fewest useless frames that raise the alarm, and usable ones in a row that clear it."""
LEAST_SHARE = 0.2
"""Of the lit time. A camera that gives each frame four times is slow; one that gives it ten times is blind."""
SOUND_S, DARK_S = 0.4, 1.5
"""Unbroken evidence for this long ends the trouble, and so does unbroken darkness for this long."""
RELAPSE_S = 10.0
"""Trouble that returns within this long is not ended by a few usable frames."""


class BlindPolicy:
    """Raises and clears the blind alarm.

    It follows each spell of trouble from its first useless frame until enough of its time has given evidence. Dark
    frames count neither way: a failing camera shows the laser's pauses as well as a sound one does.
    """

    def __init__(self) -> None:
        self.active = False
        self.first_frame = 0
        self.stuttering = False
        """Whether some of the spell's frames were usable."""
        self._since: float | None = None
        self._useless, self._usable = 0, 0
        self._lost_s = self._evidence_s = self._sound_s = self._dark_s = self._untrained_s = 0.0
        self._cleared_at = -RELAPSE_S
        self._relapse = False

    def update(self, sight: Sight, time_s: float, span_s: float, number: int) -> Edge | None:
        """Take what a frame was good for, and the seconds that it stands for."""
        evidence = sight in SEEING
        if self._since is None:
            if evidence or sight is Sight.DARK:
                return None
            self._since, self.first_frame, self.stuttering = time_s, number, False
            self._useless = self._usable = 0
            self._lost_s = self._evidence_s = self._untrained_s = 0.0
            self._relapse = 0 <= time_s - self._cleared_at < RELAPSE_S

        self._dark_s = self._dark_s + span_s if sight is Sight.DARK else 0.0
        if evidence:
            self._evidence_s += span_s
            self._sound_s += span_s
        elif sight is not Sight.DARK:
            self._lost_s += span_s
            self._useless += 1
            self._sound_s = 0.0
            self._untrained_s += span_s * (sight is Sight.UNTRAINED)
        if evidence or sight is Sight.DARK or sight is Sight.EDGE:
            self._usable += 1
        else:
            if self._usable and not self.stuttering and self._useless == self._usable + 1:
                self._since, self.first_frame = time_s, number  # Until now it was only a track's start.
            else:
                self.stuttering |= self._usable > 0
            self._usable = 0

        if self._is_over():
            self._since, was_blind, self.active = None, self.active, False
            if was_blind:
                self._cleared_at = time_s
            return "cleared" if was_blind else None
        if self.active:
            if self._lost_s > 2 * BLIND_AFTER_S:  # Only recent time counts.
                self._lost_s, self._evidence_s = self._lost_s / 4, self._evidence_s / 4
            return None
        if evidence or sight is Sight.DARK or self._useless < BLIND_FRAMES:
            return None
        # Once the camera gives live frames again, a pause of the laser in between does not lengthen the spell.
        live = sight is Sight.EDGE or sight is Sight.UNTRAINED
        lasted_s = self._lost_s if live else min(time_s - self._since, 2 * self._lost_s)
        self.active = lasted_s > BLIND_AFTER_S or self._untrained_s > UNTRAINED_AFTER_S
        return "raised" if self.active else None

    def _is_over(self) -> bool:
        if self._dark_s >= DARK_S or (self._sound_s >= SOUND_S and self._usable >= SEEING_FRAMES):
            return True
        if not self.active:
            return self._evidence_s >= LEAST_SHARE * (self._evidence_s + self._lost_s) > 0
        if self._usable >= SEEING_FRAMES and not (self.stuttering or self._relapse or self._untrained_s):
            return True
        return self._evidence_s >= 1.15 * LEAST_SHARE * (self._evidence_s + self._lost_s) > 0
