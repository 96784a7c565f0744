"""What the machine has said about itself."""

import math
from collections.abc import Mapping
from typing import Any

CONTEXT_TIMEOUT_S = 5.0
LABELS = ("recipe", "build", "layer")
KEYS = ("laser_on", *LABELS)


class MachineContext:
    """Labels hold until they are changed; `laser_on` goes stale. `now` is in seconds on any steady clock."""

    def __init__(self, timeout_s: float = CONTEXT_TIMEOUT_S) -> None:
        self.timeout_s = timeout_s
        self.labels: dict[str, Any] = {}
        """Replaced, never changed."""
        self._laser_on: bool | None = None
        self._laser_told = -math.inf

    def tell(self, message: Mapping[str, Any], now: float) -> None:
        """A key left out keeps its value, and None forgets it."""
        if "laser_on" in message:
            self._laser_on, self._laser_told = message["laser_on"], now
        merged = {**self.labels, **message}
        self.labels = {key: merged[key] for key in LABELS if merged.get(key) is not None}

    def laser_on(self, now: float) -> bool | None:
        return self._laser_on if now - self._laser_told <= self.timeout_s else None

    def in_force(self, now: float) -> Mapping[str, Any]:
        laser_on = self.laser_on(now)
        return self.labels if laser_on is None else {**self.labels, "laser_on": laser_on}
