"""The server's copy of the agent's live view, and its way of talking back."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from blast_agent.status import Condition, Status
from blast_agent.support import pictures
from blast_agent.web import live
from blast_agent.web.server.picture import CHANGE_SIGMAS, LivePicture, encode_change


class Mirror:
    """Holds what the agent last sent, beginning with `content` and `arrays`. `tell` sends a message to the agent."""

    def __init__(
        self, tell: Callable[[dict[str, Any]], None], content: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> None:
        self._tell, self._told = tell, -math.inf
        self._trend: deque[dict[str, Any]] = deque(maxlen=live.TREND_TICKS)
        self._picture = LivePicture()
        self.update(content, arrays)

    def update(self, content: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        health = {part: Condition(*condition) for part, condition in content["status"]["health"].items()}
        self.status = Status(**content["status"] | {"health": health})
        self._content, self._change = content, arrays.get("change")
        self._trend.extend(content["trend"])
        self._picture.show(arrays.get("pixels"), content.get("shape"))

    @property
    def stalled(self) -> bool:
        return bool(time.monotonic() > self._content["stalled_at"])

    @property
    def current(self) -> Status:
        """The last status, which says `blind` if the main loop has stalled since."""
        return self.status.stalled() if self.stalled else self.status

    def acknowledge(self, by: str, incident: str, through: str) -> None:
        self._tell({"acknowledge": [by, incident, through]})

    def latest(self, since: int, with_picture: bool = True, region: Sequence[int] | None = None) -> dict[str, Any]:
        """The status, the trend's columns after tick `since`, and the pictures, with the saturation in `region`."""
        answer = {
            **vars(self.status),
            "run": self._content["run"],
            "time": time.time(),
            "stalled": self.stalled,
            "expected_pool": self._content["expected_pool"],
            "trend": [column for column in self._trend if column["tick"] > since],
        }
        if not with_picture:
            return answer
        if (now := time.monotonic()) > self._told + 1:
            self._told = now
            self._tell({"viewed": True})
        change = None if self._change is None else encode_change(self._change)
        return answer | {"picture": self._picture.describe(region or self.status.roi), "change": change}


def constants() -> dict[str, Any]:
    """What the page needs to know to draw the live view."""
    return {
        "tick_s": live.TICK_S,
        "trend_s": live.TREND_S,
        "rows_per_octave": live.ROWS_PER_OCTAVE,
        "change_sigmas": CHANGE_SIGMAS,
        "thermal": pictures.lookup(pictures.THERMAL).tolist(),
    }
