"""The picture against the machine's word and the camera's known levels, so that `idle` never hides a failure."""

import math

from blast_agent.model.base import Sight
from blast_agent.model.frames.prepare import Preparer
from blast_agent.model.parameters import Preparation

SHUTTER_S = 3.2
"""Longer than any shutter correction."""
SKEW_S = 0.25
"""How far the machine's `laser_on` and the picture may be out of step."""
CONTRADICTION_S = 1.5
"""After this much lit picture with the laser said to be off, the picture is believed."""
PAUSE_S, PAUSE_TIMES, CONFIRMED_PAUSE_S = 4.5, 3.0, 60.0
"""A pause gets a notice after this long, or this many times the references' longest; later if the machine agrees."""
LEVEL_MARGIN = 0.02
"""Of the references' range."""


class CrossCheck:
    """Checks the machine's `laser_on` against the picture, and a dark picture against the references' levels.

    Call `laser` before the detector sees a usable frame, and `darkness` after. Advice gathers in `notices`.
    """

    def __init__(self, preparation: Preparation, longest_pause_s: float) -> None:
        self._low, self._high = preparation.low, preparation.high
        self._margin = LEVEL_MARGIN * (preparation.high - preparation.low)
        self._pause_s = max(PAUSE_S, PAUSE_TIMES * longest_pause_s)
        self.notices: list[tuple[str, str]] = []
        self._still_since_off = False
        self._commanded_s = self._lit_s = self._contradicted_s = 0.0
        self._dark_s, self._pause_told = 0.0, False
        self._believed_high = math.inf

    def laser(self, laser_on: bool | None, lit: bool, unchanged: bool, span_s: float) -> bool | None:
        """The machine's word, as far as it can be believed."""
        if not unchanged:
            self._still_since_off, self._commanded_s = False, 0.0
        if laser_on is None:
            self._still_since_off = unchanged
            return None
        if laser_on:
            self._contradicted_s = self._lit_s = 0.0
            if self._still_since_off:  # A wholly dark picture looks the same when the shutter has frozen it.
                self._commanded_s += span_s
                return self._commanded_s > SHUTTER_S
            return True
        self._still_since_off = unchanged
        self._lit_s = self._lit_s + span_s if lit else 0.0
        if self._contradicted_s < CONTRADICTION_S:
            if self._lit_s > SKEW_S:
                self._contradicted_s += span_s
            if self._contradicted_s < CONTRADICTION_S:
                return False
            text = "the picture is lit while the machine says that the laser is off; going by the picture"
            self.notices.append(("laser", f"{text} until the machine says on again"))
        return None

    def darkness(self, sight: Sight, frame: Preparer, laser_on: bool | None, span_s: float) -> str | None:
        """Why a dark frame cannot be a pause of the laser, if it cannot."""
        if sight is not Sight.DARK:
            self._believed_high = math.inf
            if sight is not Sight.EDGE:
                self._dark_s, self._pause_told = 0.0, False
            return None
        # A part may cool below all that the references showed, but only by degrees.
        if laser_on is not False and frame.high < min(self._low, self._believed_high) - self._margin:
            return (
                f"the picture runs from {frame.low:.4g} to {frame.high:.4g}, below the {self._low:.4g} to "
                f"{self._high:.4g} of the references: check the lens cap, and the camera's bit depth and range"
            )
        self._believed_high = frame.high
        self._dark_s += span_s
        if not self._pause_told and self._dark_s > max(self._pause_s, CONFIRMED_PAUSE_S * (laser_on is False)):
            self._pause_told = True
            text = f"no laser seen for {self._dark_s:.0f} s, far longer than any pause in the references"
            self.notices.append(("idle", f"{text}: if the machine is building, check the lens and the laser signal"))
        return None
