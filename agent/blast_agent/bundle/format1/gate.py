"""Deciding whether the laser is on: by the machine's `laser_on` if it is known, else by the picture."""

from blast_agent.model.parameters import GateLevels

COMMAND_SKEW_S = 0.25
"""How far the machine's `laser_on` and the picture may be out of step before darkness is a fault."""


class Gate:
    """Lets through the frames that are to be judged: those with the laser on, or dark although it is commanded on."""

    def __init__(self, levels: GateLevels | None) -> None:
        self._levels = levels
        self._lit = False
        self._warm_since: float | None = None
        self._missing_since: float | None = None
        self.dark_while_on = False

    def is_open(self, peak: float, time_s: float, laser_on: bool | None) -> bool:
        """Whether to judge the frame whose brightest cell is `peak`."""
        lit = self._levels is None or self._looks_lit(self._levels, peak, time_s)
        if laser_on and not lit:
            if self._missing_since is None:
                self._missing_since = time_s
            self.dark_while_on = time_s - self._missing_since >= COMMAND_SKEW_S
            return self.dark_while_on
        self._missing_since = None
        self.dark_while_on = False
        return lit if laser_on is None else bool(laser_on)

    def forget_darkness(self) -> None:
        """Restart the timing of darkness.

        After a frozen picture, nobody knows for how long the laser has been missing.
        """
        self._missing_since = None

    def _looks_lit(self, levels: GateLevels, peak: float, time_s: float) -> bool:
        self._lit = peak > (levels.off if self._lit else levels.on)
        if self._lit or peak <= levels.cold:
            self._warm_since = None
            return self._lit
        # Glowing metal cools. What stays this warm is a weak laser, which must not pass for a pause.
        if self._warm_since is None:
            self._warm_since = time_s
        return time_s - self._warm_since > levels.cooling_s
