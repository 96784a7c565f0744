"""What one method did on one recording, gathered tick by tick."""

import math
from array import array
from collections.abc import Iterable
from typing import Literal

from blast_agent.events import State
from blast_training.evaluation.entrants import Alarm, Method, Tick
from blast_training.evaluation.trials import Trial

Outcome = Literal["quiet", "false alarm", "caught", "missed", "already in alarm", "alarmed", "no alarm"]
TIMES = ("watching", "alarm", "idle", "blind")
MOST_ALARMS = 100
"""Listed for each recording, of the false and of the others. All are counted."""
PEAK_S = 5.0
STALL_S = 0.2
"""Going this long without evidence, beyond the time of one step, is not watching."""
GRACE_S, GRACE_FRAMES = 1.0, 5
"""An alarm this soon after a fault's end still belongs to it."""


class Tally:
    """Frames are good in a good recording, and before and after a fault of known extent."""

    def __init__(self, trial: Trial, method: Method) -> None:
        self.trial, self.method = trial, method
        fps = trial.recording.fps
        self._frame_s, self._patience_s = 1 / fps, STALL_S + method.step_s
        self._start = (trial.change_frame or 0) if trial.faulty else math.inf
        self._stop = math.inf if trial.end_frame is None else trial.end_frame + max(GRACE_S * fps, GRACE_FRAMES)
        self.frames = 0
        self.saw = False
        """Whether any frame has been evidence."""
        self.last: Tick | None = None
        self.state: State = "watching"
        """As the last tick was counted: a frozen picture is blind here before the monitor says so."""
        self.seconds = dict.fromkeys(TIMES, 0.0)
        self.good_watched_s = self.good_alarm_s = 0.0
        self.false_alarms = self.fault_alarms = 0
        self.alarms: list[Alarm] = []
        self.catch: Alarm | None = None
        """The first alarm of the fault."""
        self.change_time_s: float | None = None
        self.peaks = array("d")
        """The highest held score of every `PEAK_S` of good footage."""
        self.records: list[tuple[float, float]] = []
        """Seconds into the fault, and a held score higher than any before."""
        self._masked = False
        self._evidence_s = self._peak_until_s = self._record_s = -math.inf

    def is_good(self, frame: int) -> bool:
        return not self._start <= frame < self._stop

    def add(self, ticks: Iterable[Tick]) -> None:
        for tick in ticks:
            self.take(tick)

    def take(self, tick: Tick) -> None:
        good = self.is_good(tick.frame)
        self._count_time(tick, good)
        if good:
            self._keep_peak(tick)
        else:
            self._keep_record(tick)
        if tick.alarm:
            self.false_alarms += good
            self.fault_alarms += not good
            if (self.false_alarms if good else self.fault_alarms) <= MOST_ALARMS:
                self.alarms.append(tick.alarm._replace(scene=None))
                if not good and not self.catch:
                    self.catch = self.alarms[-1]
        self.frames += 1
        self.last = tick

    def _count_time(self, tick: Tick, good: bool) -> None:
        state, now = tick.state, tick.time_s
        if not self.last:
            self._evidence_s = now
        seconds = max(now - self.last.time_s, 0.0) if self.last else self._frame_s
        if seconds > max(STALL_S, 4 * self._frame_s):  # Frames are missing.
            self.seconds["blind"] += seconds - self._frame_s
            seconds = self._frame_s
        if tick.score is not None or state == "idle":
            self._evidence_s = now
        elif state == "watching" and now - self._evidence_s > self._patience_s:
            state = "blind"
        self.state = state
        self.seconds[state] += seconds
        self.saw |= tick.score is not None
        if good and state == "watching" and self.saw:
            self.good_watched_s += seconds
        elif good and state == "alarm":
            self.good_alarm_s += seconds

    def _keep_peak(self, tick: Tick) -> None:
        if tick.score is None:
            return
        if tick.time_s >= self._peak_until_s:
            self._peak_until_s = tick.time_s + PEAK_S
            self.peaks.append(tick.held)
        elif tick.held > self.peaks[-1]:
            self.peaks[-1] = tick.held

    def _keep_record(self, tick: Tick) -> None:
        if self.change_time_s is None:
            # The first bad frame may be among those that the recording lost.
            late = tick.frame - self._start if self.last else 0
            self.change_time_s = tick.time_s - late * self._frame_s
            self._masked = self.last is not None and self.last.state == "alarm"
        if tick.held > (self.records[-1][1] if self.records else -math.inf):
            delay_s = tick.time_s - self.change_time_s
            if delay_s <= 1.02 * self._record_s:  # A score may rise for hours; 2% is fine enough.
                self.records.pop()
            else:
                self._record_s = delay_s
            self.records.append((delay_s, tick.held))

    @property
    def outcome(self) -> Outcome:
        if not self.trial.faulty:
            return "false alarm" if self.false_alarms else "quiet"
        if self.trial.change_frame is None:
            return "alarmed" if self.catch else "no alarm"
        return "caught" if self.catch else "already in alarm" if self._masked else "missed"

    @property
    def delay_s(self) -> float | None:
        if self.catch is None or self.trial.change_frame is None or self.change_time_s is None:
            return None
        return self.catch.time_s - self.change_time_s

    def delay_at(self, threshold: float) -> float:
        """The delay that another threshold would have given; infinite for a miss."""
        return next((delay_s for delay_s, held in self.records if held > threshold), math.inf)

    @property
    def located(self) -> bool | None:
        """Whether the fault's true region lies inside the reported one, where both are known."""
        if not (self.trial.region and self.catch and self.catch.region):
            return None
        (x, y, width, height), (left, top, across, down) = self.trial.region, self.catch.region
        return left <= x and top <= y and x + width <= left + across and y + height <= top + down
