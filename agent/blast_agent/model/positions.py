"""Where the tool was at recent frames, so that an incident can be placed where it began."""

from bisect import bisect_right
from collections import deque
from collections.abc import Mapping
from typing import Any

KEPT, EVERY_S = 30_000, 0.009
"""At least four minutes, and ten at 50 frames/s."""


class Positions:
    """A bounded history of x, y and z by frame number."""

    def __init__(self) -> None:
        self._kept: deque[tuple[int, Any, Any, Any]] = deque(maxlen=KEPT)
        self._due = -float("inf")

    def note(self, number: int, time_s: float, context: Mapping[str, Any]) -> None:
        if time_s < self._due:
            return
        entry = (number, context.get("x"), context.get("y"), context.get("z"))
        if self._kept and number < self._kept[-1][0]:  # The source started again.
            self._kept.clear()
        if not self._kept or entry[1:] != self._kept[-1][1:]:
            self._kept.append(entry)
            self._due = time_s + EVERY_S

    def at(self, number: int) -> list[float | None] | None:
        """x, y and z, with None for an axis that the machine did not give; None if it gave none."""
        index = bisect_right(self._kept, number, key=lambda entry: entry[0])
        axes = self._kept[index - 1][1:] if index else ()
        known = [None if each is None or each != each else round(float(each), 3) for each in axes]
        return known if any(each is not None for each in known) else None
