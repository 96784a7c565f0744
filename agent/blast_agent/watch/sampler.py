"""Turning judged frames, and the time between them, into samples."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from blast_agent import Reading
from blast_agent.context.fields import AXES, further_of
from blast_agent.sources.base import Frame
from blast_agent.watch.spans import DROPPED, LEARNING, NO_FRAMES, STARTING, UNUSABLE, Sample

COMMANDS = ("power", "speed")
MEASURES = ("peak", "mean", "area", "width", "length")
DEVIATIONS = ("power", "speed", "focus")

SAMPLE_S = 0.099
"""The length of a sample in seconds. It is just under a tenth, so that rounding does not add a frame."""
MEAN_OF = 16
"""A sample's measures are the mean of at most about this many frames, evenly spread."""
BRIEF_S = 0.2
"""Unusable frames for less than this many seconds, as when a slow camera repeats each frame, count as watched."""
LATE_S = 1.5
"""No frame is still on its way after this many seconds."""
LISTED_AT_ONCE, LISTED_PER_S = 1000, 2.0
"""Indications are listed one by one up to `LISTED_AT_ONCE` in a burst, and then `LISTED_PER_S` a second.

The rest are only counted, in the sample's last entry if it has one.
"""
REMEMBERED = 3000
"""How many past samples are kept, to look up when and where an incident began."""
LONGEST_CAUSE = 500

Context = Mapping[str, Any]


class Seen(NamedTuple):
    """What a frame was good for."""

    counts_as: tuple[str, ...]
    """One of the `TIMES`, and any of the `SHARES`."""
    cause: str
    """Why it was not watched, if it was not."""
    lit: bool
    """Whether the laser was on, by the picture or by the machine's word."""
    reading: Reading
    measures: Mapping[str, float] | None
    """Those of the last frame that was measured."""


class Sampler:
    """Books all time from `at` on, and gives `sink` ten samples a second.

    The time up to a frame counts as that frame's, less the share of any frames missing before it. A wait of over
    `patience_s` and four frames counts as not watched.
    """

    def __init__(self, sink: Callable[[Sample], None], at: float, fps: float, patience_s: float) -> None:
        self.at = at
        """How far time has been booked."""
        self.to_wall = 0.0
        """The wall clock's lead over the steady one."""
        self.cause = self._booked_as = STARTING
        """Why the last moment was not watched, if that was an outage. Learning is none."""
        self.gap_since = at
        """The end of the last moment that was no outage."""
        self.sample: Sample | None = None
        self._sink, self._patience_s = sink, patience_s
        self._frame_s = self._usual_s = 1 / fps
        self._last: Frame | None = None
        self._waited = self._was_late = False
        self._usable_at = self._layer_cut = self._cause_cut = -math.inf
        self._place: Context = {}
        self._reading: Reading | None = None
        self._measures: Mapping[str, float] | None = None
        self._measured: list[Mapping[str, float]] = []
        self._score = -math.inf
        self._listable = float(LISTED_AT_ONCE)
        self._past: deque[tuple[int, float, float, int | None, Context]] = deque(maxlen=REMEMBERED)

    def reach(self, at: float, frame: Frame, context: Context) -> None:
        """Book the time before a frame that missing ones would have covered. `context` is the last that was known."""
        passed, last, was_late, self._was_late = at - self.at, self._last, self._was_late, False
        if last is None or self._waited:
            own, cause = self._frame_s, NO_FRAMES
        elif (steps := frame.number - last.number) > 1:
            own, cause = passed / steps, DROPPED
        # By both clocks: frames may come in bursts, and a recording's own times may jump.
        elif min(passed, frame.time_s - last.time_s if steps == 1 else passed) > self._stall_s():
            own, cause = self._frame_s, NO_FRAMES
        else:
            self._frame_s = max(self._usual_s, min(self._frame_s, passed))
            return
        if last and cause == NO_FRAMES:
            self._was_late = True
            if was_late:  # Twice in a row: the camera is slower than was thought.
                self._frame_s *= 2
        self.lose(at - own, context, self.cause or cause)

    def see(self, at: float, frame: Frame, seen: Seen) -> None:
        """Book a frame that has just been judged, after `reach`."""
        counts_as, cause, _, reading, measures = seen
        self._last, self._waited = frame, False
        if cause != UNUSABLE:
            self._usable_at = at
        elif at - self._usable_at < BRIEF_S and not self.cause:
            return
        sample = self._book(at, frame.context, counts_as, cause)
        if measures is not self._measures and measures:
            if not self._measured:
                self._place = frame.context
            self._measures = measures
            self._measured.append(measures)
        if reading.watched and not cause:
            self._reading, self._score = reading, max(self._score, reading.score)
            if reading.indication:
                self._indicate(sample, frame)

    def wait(self, at: float, context: Context, trouble: str | None) -> None:
        """Call a few times a second, so that the record goes on without frames. `trouble` is why none come."""
        if trouble or self._waited or self._last is None or at - self.at > max(LATE_S, self._stall_s()):
            self.lose(at, context, trouble or self.cause or NO_FRAMES)
            self._waited = True

    def lose(self, until: float, context: Context, cause: str) -> None:
        """Book the time up to `until` as not watched."""
        if until > self.at + 1e-6:
            self._book(until, context, ("blind_s",), cause)

    def flush(self) -> None:
        """Hand over the sample in progress."""
        if (sample := self.sample) is None:
            return
        values, place, measured, reading = sample.values, self._place, self._measured, self._reading
        values.update((key, value) for key in (*AXES, *COMMANDS) if (value := place.get(key)) is not None)
        sample.signals = further_of(place)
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
        self.sample, self._measured, self._reading, self._score = None, [], None, -math.inf
        self._listable = min(LISTED_AT_ONCE, self._listable + LISTED_PER_S * (sample.until - sample.at))
        self._past.append((sample.frame, sample.at, sample.until, sample.layer, place))
        self._sink(sample)

    def look_up(self, frame: int) -> tuple[float, int | None, Context] | None:
        """The time, layer and context of an earlier frame, or of the earliest that is remembered."""
        found = self.sample and (self.sample.frame, self.sample.at, self.at, self.sample.layer, self._place)
        for earlier in reversed(self._past):
            if found and (found[0] <= frame or earlier[0] > found[0]):  # The numbers may have started again.
                break
            found = earlier
        if not found:
            return None
        first, at, until, layer, place = found
        return min(at + max(frame - first, 0) * self._frame_s, until), layer, place

    def _stall_s(self) -> float:
        return max(self._patience_s, 4 * self._frame_s)

    def _book(self, until: float, context: Context, counts_as: tuple[str, ...], cause: str) -> Sample:
        seconds, sample, layer = max(0.0, until - self.at), self.sample, context.get("layer")
        if sample is None or self._is_due(sample, seconds, layer, cause):
            self.flush()
            number = (self._last.number if self._last else 0) + (cause in (DROPPED, NO_FRAMES))
            self.sample = sample = Sample(self.at, self.at, self.at + self.to_wall, number, layer)
            self._place = context
        for name in counts_as:
            sample.times[name] = sample.times.get(name, 0.0) + seconds
        if cause and not sample.cause:  # It may quote a file name that is not valid Unicode.
            sample.cause = cause[:LONGEST_CAUSE].encode(errors="replace").decode()
        sample.until = self.at = self.at + seconds
        self.cause, self._booked_as = "" if cause == LEARNING else cause, cause
        if not self.cause:
            self.gap_since = self.at
        return sample

    def _is_due(self, sample: Sample, seconds: float, layer: int | None, cause: str) -> bool:
        """Whether to begin another sample. A layer or a cause that flickers begins one only ten times a second."""
        if self.at - sample.at >= SAMPLE_S or (seconds >= SAMPLE_S and cause != sample.cause):
            return True
        if layer != sample.layer and self.at - self._layer_cut >= SAMPLE_S:
            self._layer_cut = self.at
        elif cause != self._booked_as and self.at - self._cause_cut >= SAMPLE_S:
            self._cause_cut = self.at
        else:
            return False
        return True

    def _indicate(self, sample: Sample, frame: Frame) -> None:
        sample.values["indications"] = sample.values.get("indications", 0) + 1
        listed = sample.indications
        if self._listable >= 1:
            self._listable -= 1
            place = (math.nan if (value := frame.context.get(axis)) is None else value for axis in AXES)
            listed.append((self.at, frame.number, 1, *place))
        elif listed:
            at, first, frames, *where = listed[-1]
            listed[-1] = (at, first, frames + 1, *where)
