"""Whether the laser is on, from how the picture's level moves and from the machine's word."""

import math
from enum import Enum, auto

from blast_agent.model.rules import Rules

_RECENT_S = 0.3
"""The level that a drop is measured from is a mean over about this long."""


class Phase(Enum):
    """Where in a track a step lies."""

    OFF = auto()
    STARTING = auto()
    ON = auto()
    FALLING = auto()
    """Perhaps the end of a track; the next steps will tell."""
    MISSING = auto()
    """Dark, although the machine has been saying on for some time."""


class Gate:
    """The laser is off while the picture is dark or cooling. A level that is merely low is a weak laser."""

    def __init__(self, rules: Rules) -> None:
        self._rule, self._tuning, self._step_s = rules.gate, rules.tuning, rules.step_s
        self._share = -math.expm1(-rules.step_s / _RECENT_S)
        self._wait = max(round(_RECENT_S / 2 / rules.step_s), 2)
        self.lit = False
        self.age_s = math.inf
        """How long the laser has been on. Infinite if its start was not seen."""
        self._unsure = 2 if rules.gate else 0
        self._height = self._recent = self._lowest = self._missing_s = 0.0
        self._fall: list[float] = []

    def resume(self) -> None:
        """Go on after a freeze, in which a track may have ended or begun."""
        self._unsure, self._fall = 2 if self._rule else 0, []

    def update(self, level: float, laser_on: bool | None, behind_s: float = 0.0) -> Phase:
        """`behind_s` is how long ago the machine's word was true."""
        falling, before, unsure = False, self._height, self._unsure
        self._unsure = max(unsure - 1, 0)
        if self._rule is None:
            self.lit = laser_on is not False
        else:
            falling = self._follow(level - self._rule.dark, laser_on is False)
            if unsure and laser_on and not self.lit and self._height > self._rule.cold:  # A weaker track began unseen.
                self.lit, self._recent = True, self._height
        self._missing_s = self._missing_s + self._step_s if laser_on and not self.lit else 0.0
        if self._rule and self._missing_s - behind_s > self._rule.unconfirmed_s:
            return Phase.MISSING
        self.age_s = self.age_s + self._step_s if self.lit else 0.0
        if unsure and self.lit:  # Only a pool that is still forming grows at once.
            self.age_s = 2 * self._step_s if self._height > math.sqrt(self._tuning.rise) * before else math.inf
        elif unsure:
            self._fall = []
        if unsure > 1 or self.age_s <= max(self._tuning.lead_s, self._step_s * (self._step_s < _RECENT_S)):
            return Phase.STARTING if self.lit else Phase.OFF
        return Phase.FALLING if falling else Phase.ON

    def _follow(self, height: float, said_off: bool) -> bool:
        """Bring `lit` up to date, and say whether the level is on its way down."""
        assert self._rule
        before, self._height = self._height, height
        if self.lit:
            self.lit = height > max(self._rule.cold, self._rule.drop * self._recent)
            self._lowest, self._fall = height, [self._recent]
            self._recent += self._share * (height - self._recent)
            # A pool that freezes gives off its latent heat, and solid metal emits more. So its fall can rest.
            return height < self._rule.drop**0.125 * self._recent and (height < before or said_off)
        self._lowest = min(self._lowest, height)
        # In a short gap the view moves over hotter metal. Later it rests, and a weak laser's flicker is enough.
        rise = self._tuning.rise if len(self._fall) <= 4 * self._wait else self._tuning.rise**0.25
        rose = height > rise * self._lowest + self._rule.cold / 2
        if height > self._rule.cold and (rose or self._has_settled(height)):
            self.lit, self._recent, self.age_s = True, height, 0.0 if rose else math.inf
        return False

    def _has_settled(self, height: float) -> bool:
        """Whether the level that has just dropped has stopped falling, as that of a weak laser does."""
        wait = self._wait
        if not 0 < len(self._fall) <= 4 * wait:
            return False
        self._fall.append(height)
        return len(self._fall) > wait + 1 and height >= self._fall[-1 - wait]
