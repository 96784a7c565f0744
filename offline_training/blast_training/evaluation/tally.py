"""Counting one method's alarms, delay and watched time on one recording, frame by frame."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

from blast_agent.events import State
from blast_agent.watch.spans import NO_FRAMES, UNUSABLE
from blast_training.evaluation.detectors import Alarm, FrameResult, Method
from blast_training.evaluation.trials import Trial

Outcome = Literal[
    "quiet", "blind", "barely watched", "false alarm", "caught", "missed", "already in alarm", "alarmed", "no alarm"
]
TIMES = ("watching", "alarm", "idle", "blind")
MOST_ALARMS = 100
"""The most false alarms that a tally lists, and the most others. All are counted."""
PEAK_S = 5.0
"""The length of the stretches of good footage whose highest scores are kept for the threshold curve."""
STALL_S = 0.2
"""Going without a scored frame for this long, plus one step, counts as blind unless the laser is off."""
GRACE_S, GRACE_FRAMES = 1.0, 5
"""An alarm this soon after a fault's end still belongs to the fault. The longer of the two applies."""
MOST_CAUSES = 8
"""The most causes of blindness that a tally tells apart. Their words may hold a changing number."""
LEAST_WATCHED = 0.2
"""The share of a good recording that must have been watched for it to be called quiet."""


class Tally:
    """The running counts for one method on one recording. Give it each `FrameResult` in order.

    A frame is *good* if the recording is good, or if it lies before the first bad frame or after the fault's known end.
    An alarm on a good frame is false. A *catch* is the fault's first alarm, if it comes in time.
    """

    def __init__(self, trial: Trial, method: Method) -> None:
        self.trial, self.method = trial, method
        fps = trial.recording.fps
        self._frame_s, self._patience_s = 1 / fps, STALL_S + method.step_s
        self._start = (trial.change_frame or 0) if trial.faulty else math.inf
        self._stop = math.inf if trial.end_frame is None else trial.end_frame + max(GRACE_S * fps, GRACE_FRAMES)
        self.frames = 0
        self.saw = False
        """Whether any frame has been scored."""
        self.last: FrameResult | None = None
        self.state: State = "watching"
        """The state that the last frame was counted under. A freeze is blind here sooner than in the monitor."""
        self.seconds = dict.fromkeys(TIMES, 0.0)
        self.laser_off_s = 0.0
        """Seconds without a pool to judge, whether or not an alarm was open."""
        self.unwatched: defaultdict[str, float] = defaultdict(float)
        """The seconds not watched, by cause. As in a build's record, a laser that is off is none, and an open alarm
        excuses none."""
        self.seen = True
        """Whether the last frame counted as watched."""
        self._usable_s = -math.inf
        self.good_watched_s = self.good_alarm_s = 0.0
        """Seconds of good footage spent watching, and spent in alarm."""
        self.false_alarms = self.fault_alarms = 0
        self.blind_alarms = 0
        self.alarms: list[Alarm] = []
        self.catch: Alarm | None = None
        """The first alarm of the fault, if it came in time."""
        self.late: Alarm | None = None
        """The first alarm of the fault, if it came after the trial's `within_s`."""
        self.open_at_mark: Alarm | None = None
        """The alarm that was already open at the first bad frame."""
        self.exposed_s = 0.0
        """Seconds for which the fault ran with the laser on, up to the trial's `within_s`."""
        self.change_time_s: float | None = None
        """The time of the first bad frame, once it has been reached."""
        self.peaks = array("d")
        """The highest `FrameResult.sustained` in each `PEAK_S` of good footage."""
        self.records: list[tuple[float, float]] = []
        """Seconds into the fault and `FrameResult.sustained`, at each new maximum. `delay_at` reads them."""
        self._latest: Alarm | None = None
        self._early_delay_s: float | None = None
        self._evidence_s = self._peak_until_s = self._record_s = -math.inf

    def is_good(self, frame: int) -> bool:
        return not self._start <= frame < self._stop

    def is_false(self, alarm: Alarm) -> bool:
        return self.is_good(alarm.frame) and alarm != self.catch

    def add(self, results: Iterable[FrameResult]) -> None:
        for result in results:
            self.take(result)

    def take(self, result: FrameResult) -> None:
        good = self.is_good(result.frame)
        counts = not (good and any(start <= result.frame < stop for start, stop in self.trial.counted))
        if not good and self.change_time_s is None:
            self._begin_fault(result)
        seconds = self._count_time(result, good and counts)
        in_time = self.trial.change_frame is None or self.exposed_s <= self.trial.within_s
        if not good and in_time:
            self.exposed_s += seconds * (result.state != "idle")
            self._keep_record(result)
        elif good and counts and not self._near_mark(result.frame):
            self._keep_peak(result)
        if result.alarm:
            self._latest = result.alarm._replace(snapshot=None)
            if counts:
                self._count_alarm(self._latest, good, in_time)
        self.blind_alarms += result.state == "blind" and not (self.last and self.last.state == "blind")
        self.frames += 1
        self.last = result

    def _near_mark(self, frame: int) -> bool:
        """Whether `frame` is before the first bad frame by no more than the trial's `mark_tolerance_s`."""
        return 0 < (self._start - frame) * self._frame_s <= self.trial.mark_tolerance_s

    def _count_alarm(self, alarm: Alarm, good: bool, in_time: bool) -> None:
        self.false_alarms += good
        self.fault_alarms += not good
        if (self.false_alarms if good else self.fault_alarms) <= MOST_ALARMS:
            self.alarms.append(alarm)
        if not good and self.fault_alarms == 1:
            self.catch, self.late = (alarm, None) if in_time else (None, alarm)

    def _begin_fault(self, result: FrameResult) -> None:
        """Note the fault's start. An open alarm that was raised just before it is recounted as the catch."""
        # The first bad frame may be among those that the recording lost.
        lost = result.frame - self._start if self.last else 0
        self.change_time_s = result.time_s - lost * self._frame_s
        if not (self.last and self.last.state == "alarm" and (alarm := self._latest)):
            return
        self.open_at_mark = alarm
        if self._near_mark(alarm.frame) and alarm in self.alarms:
            # The mark is late, so the delay runs from the change as the alarm dates it.
            self.catch = alarm
            self.false_alarms, self.fault_alarms = self.false_alarms - 1, 1
            self.good_alarm_s = max(self.good_alarm_s - (self.change_time_s - alarm.time_s), 0.0)
            began = alarm.frame if alarm.change_frame is None else alarm.change_frame
            self._early_delay_s = (alarm.frame - began) * self._frame_s

    def _count_time(self, result: FrameResult, good: bool) -> float:
        """Add the time since the previous frame to its state's total, and return it in seconds."""
        state, now = result.state, result.time_s
        if not self.last:
            self._evidence_s = self._usable_s = now
        passed = seconds = max(now - self.last.time_s, 0.0) if self.last else self._frame_s
        if seconds > max(STALL_S, 4 * self._frame_s):  # Frames are missing.
            self.seconds["blind"] += seconds - self._frame_s
            self.unwatched[NO_FRAMES] += seconds - self._frame_s
            seconds = self._frame_s
        if result.score is not None or state == "idle":
            self._evidence_s = now
        elif state == "watching" and now - self._evidence_s > self._patience_s:
            state = "blind"
        self.state = state
        self.seconds[state] += seconds
        self._cover(result, seconds)
        self.saw |= result.score is not None
        if good and state == "watching" and self.saw:
            self.good_watched_s += seconds
        elif good and state == "alarm":
            self.good_alarm_s += seconds
        return passed

    def _cover(self, result: FrameResult, seconds: float) -> None:
        if result.usable:
            self._usable_s = result.time_s
        self.seen = self.state != "blind" and result.time_s - self._usable_s <= self._patience_s
        if not self.seen:
            cause = result.cause or UNUSABLE
            self.unwatched[cause if cause in self.unwatched or len(self.unwatched) < MOST_CAUSES else "other"] += (
                seconds
            )
        elif self.state == "idle" or (self.state == "alarm" and result.usable and result.score is None):
            self.laser_off_s += seconds

    def _keep_peak(self, result: FrameResult) -> None:
        if result.score is None:
            return
        if result.time_s >= self._peak_until_s:
            self._peak_until_s = result.time_s + PEAK_S
            self.peaks.append(result.sustained)
        elif result.sustained > self.peaks[-1]:
            self.peaks[-1] = result.sustained

    def _keep_record(self, result: FrameResult) -> None:
        assert self.change_time_s is not None
        if result.sustained > (self.records[-1][1] if self.records else -math.inf):
            delay_s = result.time_s - self.change_time_s
            # Merge records of nearly the same delay, which bounds the list when a score rises for hours.
            if delay_s <= 1.02 * self._record_s:
                self.records.pop()
            else:
                self._record_s = delay_s
            self.records.append((delay_s, result.sustained))

    @property
    def watched_share(self) -> float:
        """The share of the recording's time that was spent watching or in alarm."""
        total = math.fsum(self.seconds.values())
        return (self.seconds["watching"] + self.seconds["alarm"]) / total if self.saw and total else 0.0

    @property
    def outcome(self) -> Outcome:
        if not self.trial.faulty:
            if self.false_alarms:
                return "false alarm"
            return "blind" if self.blind_alarms else "barely watched" if self.watched_share < LEAST_WATCHED else "quiet"
        if self.trial.change_frame is None:
            return "alarmed" if self.catch else "no alarm"
        return "caught" if self.catch else "already in alarm" if self.open_at_mark else "missed"

    @property
    def delay_s(self) -> float | None:
        """Seconds from the first bad frame to the catch; None if either is missing."""
        if self.catch is None or self.trial.change_frame is None or self.change_time_s is None:
            return None
        return self.catch.time_s - self.change_time_s if self._early_delay_s is None else self._early_delay_s

    def since_mark_s(self, alarm: Alarm | None) -> float | None:
        """Seconds from the first bad frame to `alarm`, negative if the alarm came first; None if either is missing."""
        return None if alarm is None or self.change_time_s is None else alarm.time_s - self.change_time_s

    def delay_at(self, threshold: float) -> float:
        """The delay that another threshold would have given; infinite for a miss."""
        delay_s = next((delay_s for delay_s, score in self.records if score > threshold), math.inf)
        return delay_s + (self._early_delay_s or 0.0)

    @property
    def located(self) -> bool | None:
        """Whether the fault's true region lies inside the reported one, where both are known."""
        if not (self.trial.region and self.catch and self.catch.region):
            return None
        (x, y, width, height), (left, top, across, down) = self.trial.region, self.catch.region
        return left <= x and top <= y and x + width <= left + across and y + height <= top + down
