"""The data behind the report's plots of one recording, in memory that does not grow with its length."""

import math
from collections import deque
from dataclasses import dataclass

from blast_training.evaluation.detectors import Alarm, FrameResult, Method
from blast_training.evaluation.tally import Tally
from blast_training.evaluation.trials import Trial

COLUMNS = 400
"""The timeline has up to twice this many columns. When it is full, they are merged in pairs."""
CLOSE_UP, AFTER = 240, 80
"""The number of frames in the plot of the posterior, and how many of them follow the moment that it shows."""
CLOSE_UP_FPS = 50
"""Faster recordings are thinned to about this rate for that plot."""


@dataclass(slots=True)
class Column:
    """A stretch of the timeline: its start, its highest score, and counts of its frames."""

    time_s: float
    score: float = -math.inf
    frames: int = 0
    unwatched: int = 0
    in_alarm: int = 0


class Trace(Tally):
    """A `Tally` that also keeps a timeline of the score, a close-up of the posterior, and one alarm to picture."""

    def __init__(self, trial: Trial, method: Method) -> None:
        super().__init__(trial, method)
        self.columns: list[Column] = []
        self._column_frames = 1
        self.shown: Alarm | None = None
        """The alarm to picture: the fault's first, else the first false one."""
        self._every = max(round(trial.recording.fps / CLOSE_UP_FPS), 1)
        self._recent: deque[FrameResult] = deque(maxlen=CLOSE_UP)
        self._kept: list[FrameResult] = []
        self._rank, self._countdown = (0, -math.inf), 0

    @property
    def close_up(self) -> list[FrameResult]:
        """The results round the fault's alarm, else its start, else the first false alarm, else the highest score."""
        return list(self._recent) if self._countdown or not self._kept else self._kept

    def take(self, result: FrameResult) -> None:
        super().take(result)
        self._add_to_column(result)
        if result.belief is None:
            return
        good = self.is_good(result.frame)
        if result.alarm and (self.shown is None or (not good and self.fault_alarms == 1)):
            self.shown = result.alarm
        known_bad = not good and self.trial.change_frame is not None
        # The close-up moves to any moment that outranks the one it holds, in the order that `close_up` gives.
        kind = (1 if good else 3) if result.alarm else 2 * known_bad
        rank = (kind, 0.0 if kind else result.sustained)
        if rank > self._rank:
            self._rank, self._countdown = rank, max(AFTER, CLOSE_UP - len(self._recent))
        if (self.frames - 1) % self._every == 0:
            self._recent.append(result)
            if self._countdown == 1:
                self._kept = list(self._recent)
            self._countdown = max(self._countdown - 1, 0)

    def _add_to_column(self, result: FrameResult) -> None:
        if not self.columns or self.columns[-1].frames == self._column_frames:
            if len(self.columns) == 2 * COLUMNS:
                self._column_frames *= 2
                self.columns = [
                    Column(
                        a.time_s,
                        max(a.score, b.score),
                        a.frames + b.frames,
                        a.unwatched + b.unwatched,
                        a.in_alarm + b.in_alarm,
                    )
                    for a, b in zip(self.columns[::2], self.columns[1::2], strict=True)
                ]
            self.columns.append(Column(result.time_s))
        column = self.columns[-1]
        column.frames += 1
        column.unwatched += not self.seen
        column.in_alarm += self.state == "alarm"
        if result.score is not None and result.score > column.score:
            column.score = result.score
