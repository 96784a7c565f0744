"""Bounding one frame's influence: spatter and other flashes are set aside, unless they keep coming."""

from collections import deque

HEADROOM = 3.0


class FlashFilter:
    """A step whose worst cell passes `level` is set aside, unless most of the latest steps were nearly as bad.

    So a gross fault is held up by `patience` steps, no pattern of flashes keeps much more than half of the steps
    from being watched, and a spark is still set aside while some milder departure lasts.
    """

    def __init__(self, level: float, patience: int) -> None:
        self._level, self._patience = level, patience
        self._latest = deque([0.0] * (2 * patience + 1), maxlen=2 * patience + 1)
        self.lasting = False
        """Whether the last step passed `level`, and was admitted all the same."""

    def admits(self, worst: float) -> bool:
        self._latest.append(worst)
        if worst <= self._level:
            self.lasting = False
            return True
        usual = sorted(self._latest)[self._patience]
        self.lasting = usual > self._level and worst <= HEADROOM * usual
        return self.lasting
