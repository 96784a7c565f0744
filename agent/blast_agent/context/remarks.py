"""What the context has to add to the state and to an alarm: what it lacks, and which further signals have changed."""

import math
from collections import deque
from collections.abc import Mapping
from statistics import median
from typing import Any, NamedTuple

from blast_agent.context.fields import COMMANDED, further_of

TOLD_AFTER_S = 1.0
"""A lack goes into the state once it has lasted this long, and leaves it when it has been over for as long."""
SAMPLE_S, SAMPLES = 0.1, 3000
LEAD, BEFORE, FEWEST = 20, 100, 10
"""A signal may change `LEAD` samples ahead of the picture. Its usual values are the `BEFORE` ones before those."""
LEAST_SHARE = 0.05
"""A smaller change than this share of the usual value is not named."""


class _Sample(NamedTuple):
    frame: int
    time_s: float
    signals: dict[str, float]


class Remarks:
    """Follows the context of each frame. Only time in which the process is watched counts."""

    def __init__(self) -> None:
        self.lacking: tuple[str, ...] = ()
        """What the machine has given before, of `COMMANDED`, and the last frame was watched without."""
        self.missing: tuple[str, ...] = ()
        """The same, without the brief lapses."""
        self._given: set[str] = set()
        self._lacked: tuple[int, tuple[str, ...]] = (-1, ())
        self._lacked_s, self._time_s = 0.0, math.inf
        self._past: deque[_Sample] = deque(maxlen=SAMPLES)

    def update(self, frame: int, time_s: float, context: Mapping[str, Any], watched: bool, picture_only: bool) -> None:
        step_s, self._time_s = min(max(time_s - self._time_s, 0.0), TOLD_AFTER_S / 2), time_s
        self._given.update(key for key in COMMANDED if key in context)
        used = context.keys() - {"power", "speed"} if picture_only else context
        lacking = tuple(key for key in COMMANDED if key in self._given and key not in used)
        self.lacking = lacking if watched else ()
        if self.lacking:
            self._lacked, self._lacked_s = (frame, lacking), min(self._lacked_s + step_s, TOLD_AFTER_S)
            self.missing = lacking if self._lacked_s == TOLD_AFTER_S else self.missing
        elif not lacking:
            self._lacked_s = max(self._lacked_s - step_s, 0.0)
            self.missing = self.missing if self._lacked_s else ()
        if watched and not (self._past and 0 <= time_s - self._past[-1].time_s < SAMPLE_S):
            if self._past and frame < self._past[-1].frame:
                self._past.clear()
            self._past.append(_Sample(frame, time_s, further_of(context)))

    def lacked(self, change_frame: int) -> str:
        """What to append to the cause of an alarm, if a frame since `change_frame` lacked some of its context."""
        frame, keys = self._lacked
        return f"; judged without the machine's {', '.join(keys)}" if frame >= change_frame else ""

    def changed(self, change_frame: int, context: Mapping[str, Any]) -> str:
        """What to append to it for each further signal that has left its usual values since about then."""
        remarks = []
        earlier = [each.signals for each in self._past if each.frame < change_frame]
        usual = earlier[-LEAD - BEFORE : -min(LEAD, len(earlier) // 2) or None]
        since = [each.signals for each in self._past if each.frame >= change_frame][-FEWEST:]
        for name, now in further_of(context).items():
            values = sorted(each[name] for each in usual if name in each)
            if len(values) < FEWEST:
                continue
            tail = len(values) // 20
            low, was, high = values[tail], median(values), values[-1 - tail]
            now = median([now, *(each[name] for each in since[len(since) // 2 :] if name in each)])
            margin = max(high - low, LEAST_SHARE * abs(was))
            if not low - margin <= now <= high + margin:
                remarks.append(f"{name} {'rose' if now > was else 'fell'} from {_brief(was)} to {_brief(now)}")
        return "".join(f"; {remark}" for remark in remarks)


def _brief(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"
