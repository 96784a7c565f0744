"""Frames in, samples out: the part of the record that runs in the main loop. No I/O."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from blast_agent import Reading
from blast_agent.context.fields import further_of, position_of
from blast_agent.events import Event, State
from blast_agent.sources.base import Frame
from blast_agent.store.records.samples import AXES, COMMANDS, DEVIATIONS, MEASURES, WITHOUT_CONTEXT, Gap, Placed, Sample
from blast_agent.watch.supervisor import Supervisor

SAMPLE_S = 0.099
"""The length of a sample in seconds. It is just under a tenth, so that rounding does not add a frame."""
MEAN_OF = 16
"""A sample's measures are the mean of at most about this many frames, evenly spread."""
BRIEF_S = 0.2
"""Unusable frames for less than this many seconds, as when a slow camera repeats each frame, count as watched."""
LISTED_AT_ONCE, LISTED_PER_S = 1000, 2.0
"""Indications are listed one by one up to `LISTED_AT_ONCE` in a burst, and then `LISTED_PER_S` a second.

The rest are only counted, in the sample's last entry if it has one.
"""
REMEMBERED = 3000
"""How many past samples are kept, to look up when and where an incident began."""
DROPPED, NO_FRAMES, UNUSABLE = "frames were dropped or corrupt", "no frames came", "frames were frozen or unusable"
_KEYS: dict[State, str] = {"watching": "watching_s", "alarm": "alarm_s", "idle": "idle_s", "blind": "blind_s"}

Context = Mapping[str, Any]


class Sampler:
    """Counts all time from `start` on as watching, alarm, idle or blind, and gives `sink` ten samples a second.

    Times are seconds on the record's clock. The time up to a frame counts as that frame's, less the share
    of any frames missing before it. A wait of over `patience_s` and four frames counts as not watched.
    `setup` describes the bundle and settings that watch a recipe.
    """

    def __init__(
        self,
        sink: Callable[[Sample], None],
        setup: Callable[[str | None], Mapping[str, Any]],
        start: float,
        fps: float,
        patience_s: float,
    ) -> None:
        self._sink, self._setup, self._patience_s = sink, setup, patience_s
        self._time, self._frame_s = start, 1 / fps
        self._number: int | None = None
        self._time_s = self._stalled = self._usable_at = -math.inf
        self._frames = 0
        self._sample: Sample | None = None
        self._relabelled = -math.inf
        self._context: Context = {}
        self._place: Context = {}
        self._reading: Reading | None = None
        self._measures: Mapping[str, float] | None = None
        self._measured: list[Mapping[str, float]] = []
        self._score = -math.inf
        self._listable = float(LISTED_AT_ONCE)
        self._past: deque[tuple[int, float, int | None, Context]] = deque(maxlen=REMEMBERED)

    def see(self, time: float, frame: Frame, supervisor: Supervisor) -> Sample:
        """Add a frame that the supervisor has just judged, and return the sample that it is in."""
        number, time_s, _, context = frame
        state, reading, measures = supervisor.state, supervisor.reading, supervisor.limits.measures
        cause = (supervisor.cause or "") if state == "blind" else ""
        sample = self._sample
        if sample is None or self._time - sample.start >= SAMPLE_S or context is not self._context:
            sample = self._current(context, number)
        self._frames += 1
        steps = 1 if self._number is None else number - self._number
        self._number, waited_s, self._time_s = number, time_s - self._time_s, time_s
        if reading is None or reading.usable:
            self._usable_at = time
        elif state != "blind":
            if time - self._usable_at < BRIEF_S and steps == 1:
                return sample
            state, cause = "blind", UNUSABLE
        if (passed := time - self._time) > 0:
            if steps > 1 or passed > self._patience_s:
                passed = self._book_missing(sample, passed, steps, waited_s, cause)
            if state == "blind":
                self._book_blind(sample, passed, cause)
            else:
                values, key = sample.values, _KEYS[state]
                values[key] = values.get(key, 0.0) + passed
                if supervisor.remarks.lacking:
                    sample.signals[WITHOUT_CONTEXT] = sample.signals.get(WITHOUT_CONTEXT, 0.0) + passed
            self._time = time
        if measures is not self._measures and measures:
            if not self._measured:
                self._place = context
            self._measures = measures
            self._measured.append(measures)
        if supervisor.notices:
            sample.notices += [(self._time, each["subject"], each["text"]) for each in supervisor.notices]
        if reading is not None and reading.watched and state != "blind":
            self._reading = reading
            if reading.score > self._score:
                self._score = reading.score
            if reading.indication:
                self._indicate(sample, number, context)
        return sample

    def wait(self, time: float, context: Context, cause: str | None) -> None:
        """Call a few times a second, so that the record goes on without frames. `cause` is why the agent is blind."""
        if time - self._time <= self._stall_s():
            return
        if cause is not None:
            self._book_blind(self._current(context, self._number or 0), time - self._time, cause)
            self._number = None
        self.flush()

    def note(self, events: Iterable[Event], context: Context) -> None:
        """Place events in time and on the part."""
        for event in events:
            sample = self._sample or self._current(context, self._number or 0)
            began, layer, place = self._time, context.get("layer"), context
            if event["event"] == "raised" and event["change_frame"] < event["frame"]:
                began, layer, place = self._look_up(event["change_frame"], sample)
            where = event.get("position") or position_of(place)
            sample.events.append(Placed(event, self._time, began, layer, where and list(where)))

    def shift(self, seconds: float) -> None:
        """Set the record's clock forward or back."""
        self.flush()
        self._time += seconds
        self._relabelled = self._usable_at = -math.inf
        self._past.clear()

    def flush(self) -> None:
        """Hand over the sample in progress."""
        if (sample := self._sample) is None:
            return
        self._sample, sample.end = None, self._time
        values, place, measured, reading = sample.values, self._place, self._measured, self._reading
        values.update((key, value) for key in (*AXES, *COMMANDS) if (value := place.get(key)) is not None)
        sample.signals |= further_of(place)
        if measured:
            values["measured"] = len(measured)
            some = measured[:: max(1, len(measured) // MEAN_OF)]
            for name in MEASURES:
                values[name] = sum(each.get(name, math.nan) for each in some) / len(some)
        if reading is not None:
            values["score"], values["threshold"] = self._score, reading.threshold
            values.update((f"{name}_deviation", reading.deviations.get(name, math.nan)) for name in DEVIATIONS)
            if reading.offset is not None:
                values["offset_x"], values["offset_y"] = reading.offset
        sample.active = bool(measured or values.get("watching_s") or place.get("laser_on"))
        self._measured, self._reading, self._score = [], None, -math.inf
        self._listable = min(LISTED_AT_ONCE, self._listable + LISTED_PER_S * (sample.end - sample.start))
        self._past.append((sample.frame, sample.start, sample.layer, place))
        self._sink(sample)

    def _current(self, context: Context, number: int) -> Sample:
        """The sample to add to: a new one if the last is full, or was of another layer or build."""
        self._context, sample = context, self._sample
        build, layer = context.get("build"), context.get("layer")
        if sample is not None and self._time - sample.start < SAMPLE_S:
            if (layer == sample.layer and build == sample.build) or self._time - self._relabelled < SAMPLE_S:
                return sample
            self._relabelled = self._time
        self.flush()
        self._sample = sample = Sample(self._time, self._time, number, build, layer, self._setup(context.get("recipe")))
        self._place = context
        return sample

    def _stall_s(self) -> float:
        return max(self._patience_s, 4 * self._frame_s)

    def _book_missing(self, sample: Sample, passed: float, steps: int, waited_s: float, cause: str) -> float:
        """Count as blind the part of `passed` seconds that missing frames would have covered, and return the rest."""
        if steps > 1:
            own, cause = passed / steps, cause or DROPPED
        elif min(passed, waited_s if waited_s > 0 else passed) > self._stall_s():
            if self._stalled == self._frames - 1:  # Twice in a row: the camera is slower than was thought.
                self._frame_s = min(passed, 2 * self._frame_s)
            own, cause, self._stalled = self._frame_s, cause or NO_FRAMES, self._frames
        else:
            return passed
        self._book_blind(sample, passed - own, cause)
        return own

    def _book_blind(self, sample: Sample, seconds: float, cause: str) -> None:
        start, self._time = self._time, self._time + seconds
        sample.values["blind_s"] = sample.values.get("blind_s", 0.0) + seconds
        if known := sample.gaps.get(cause):
            start, seconds = known.start, known.seconds + seconds
        sample.gaps[cause] = Gap(start, self._time, seconds, cause)

    def _indicate(self, sample: Sample, number: int, context: Context) -> None:
        sample.values["indications"] = sample.values.get("indications", 0) + 1
        listed = sample.indications
        if self._listable >= 1:
            self._listable -= 1
            place = (math.nan if (value := context.get(axis)) is None else value for axis in AXES)
            listed.append((self._time, number, 1, *place))
        elif listed:
            time, first, frames, *where = listed[-1]
            listed[-1] = (time, first, frames + 1, *where)

    def _look_up(self, frame: int, current: Sample) -> tuple[float, int | None, Context]:
        """The time, layer and context of an earlier frame, or of the earliest that is remembered."""
        found = current.frame, current.start, current.layer, self._place
        for earlier in reversed(self._past):
            if found[0] <= frame or earlier[0] > found[0]:  # The numbers may have started again.
                break
            found = earlier
        first, start, layer, place = found
        return min(start + min(max(frame - first, 0) * self._frame_s, SAMPLE_S), self._time), layer, place
