"""Converting the time stamps in a machine's messages to this computer's clock."""

import logging
import math
from collections import deque

log = logging.getLogger(__name__)

LATE_S = 2.0
"""The age in seconds that a message may have on arrival. If all are older, the machine's clock is behind."""
EARLY_S = 0.1
"""A machine's clock that is further ahead than this is reported."""
EVIDENCE_S, EVIDENCE = 1.0, 3
"""The clock is taken to be behind once `EVIDENCE` or more messages in a row, over `EVIDENCE_S` seconds, were late.

A backlog in the network clears sooner.
"""
WINDOW_S = 30.0
"""The seconds of recent messages over which the clock's offset is estimated."""


class MachineClock:
    """Estimates and removes the offset between a machine's clock and this computer's.

    Time stamps are used as they are while they are plausible. Otherwise all are shifted by one offset, chosen so that
    the quickest of the recent messages had no delay.
    """

    def __init__(self) -> None:
        self.behind_s = 0.0
        """The seconds by which the machine's clock is taken to be behind ours. Negative if it is ahead."""
        self._least: deque[tuple[float, float]] = deque()  # Arrivals and ages, with rising ages.
        self._late_since, self._late = math.inf, 0
        self._trusted = True
        self._last_stated = math.nan
        self._logged = False

    @property
    def problem(self) -> str | None:
        if -EARLY_S <= self.behind_s <= 0:
            return None
        way = "behind" if self.behind_s > 0 else "ahead"
        return f"the machine's clock is {abs(self.behind_s):,.1f} s {way}, and is corrected by the times of arrival"

    def place(self, arrived: float, age_s: float) -> float:
        """The time at which a message's values held, on the clock of `arrived`. `age_s` is as in `Message`."""
        stated = arrived - age_s
        stuck, self._last_stated = abs(stated - self._last_stated) < 0.001, stated
        while self._least and self._least[-1][1] >= age_s:
            self._least.pop()
        self._least.append((arrived, age_s))
        while self._least[0][0] < arrived - WINDOW_S:
            self._least.popleft()
        if age_s - self.behind_s <= LATE_S:
            self._late_since, self._late = math.inf, 0
        else:
            self._late_since, self._late = min(self._late_since, arrived), self._late + 1
            if self._late >= EVIDENCE and arrived - self._late_since >= EVIDENCE_S:
                while self._least[0][0] < self._late_since:
                    self._least.popleft()
                self._trusted = False
        least = self._least[0][1]
        self._trusted = self._trusted or 0 <= least <= LATE_S / 2
        self.behind_s = min(least, 0.0) if self._trusted else least
        if self.problem and not self._logged:
            log.warning("Context: %s. Synchronise the two clocks, or set `context.offset_s`.", self.problem)
        self._logged = self._logged or bool(self.problem)
        if stuck and not self._trusted:  # A time that never changes is not that of the message.
            return arrived
        return stated + self.behind_s
