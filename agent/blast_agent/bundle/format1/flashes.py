"""Outlier rejection: steps with spatter or another flash are skipped, unless they keep coming."""

from collections import deque
from itertools import islice

NEARLY, HEADROOM = 0.75, 3.0
SUSTAINED = 3
"""Flashes with gaps between them must last this many times as long as unbroken ones."""


class FlashFilter:
    """Rejects a step whose largest residual passes `level`, unless most recent steps were nearly as large.

    Most means four fifths of the latest steps, or half of a longer window. So a gross fault is delayed by `patience`
    steps; a chance cluster of sparks is not taken for a fault; no pattern of flashes keeps much more than half of the
    steps from being watched; and a spark is still rejected during a milder fault.
    """

    def __init__(self, level: float, patience: int) -> None:
        self._level, self._patience = level, patience
        self._dense, length = (patience + 1) * 5 // 4, 2 * SUSTAINED * patience + 1
        self._latest = deque([0.0] * length, maxlen=length)
        self.lasting = False
        """Whether the last step passed `level`, and was admitted all the same."""

    def admits(self, worst: float) -> bool:
        """Whether to use the step whose largest residual is `worst`."""
        self._latest.appendleft(worst)
        if worst <= self._level:
            self.lasting = False
            return True
        usual = max(
            sorted(islice(self._latest, self._dense))[-1 - self._patience],
            sorted(self._latest)[len(self._latest) // 2],
        )
        self.lasting = usual > NEARLY * self._level and worst <= HEADROOM * usual
        return self.lasting
