"""Frame rates and frame times. The frames' own times are trusted over a rate that a header states."""

import logging
import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blast_agent.sources.reader import DecodedFrame, Reader

log = logging.getLogger(__name__)

RATE_NAMES = ("fps", "frame_rate", "framerate")
"""What a stated rate is called in a file of arrays."""
RATE_TOLERANCE = 0.02
"""The share by which a camera's rate may differ from the one asked for, as 29.97 does from 30."""
_UNITS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis(econds?)?": 1e-3,
    r"[uµμ]s(ecs?)?|\\u00b5s|micros(econds?)?": 1e-6,
    r"ns|nsecs?|nanos(econds?)?": 1e-9,
    r"min|minutes?": 60.0,
    r"h|hr|hours?": 3600.0,
}
_FINEST_S = 0.0025
"""Times are often rounded to milliseconds, so steps shorter than this differ by rounding alone."""
_MAX_LAG_S = 0.5
_MAX_LEAD_S = 2.0
_MEASURE_S = 5.0


def plausible_rate(fps: Any) -> float | None:
    """`fps` as a number, or None if it is not one that a camera can have."""
    try:
        return float(fps) if 0.001 <= float(fps) <= 1e6 else None
    except (TypeError, ValueError):
        return None


def seconds_per(unit: str) -> float | None:
    """The length of a unit of time, such as "ms"; None if it is not one."""
    return next((scale for names, scale in _UNITS.items() if re.fullmatch(names, unit.strip(), re.I)), None)


def unix_scale(value: float) -> float | None:
    """The unit in seconds in which `value` is a Unix time of the years 2011 to 2039, if there is one."""
    return next((scale for scale in (1, 1e-3, 1e-6, 1e-9) if 1.3e9 < value * scale < 2.2e9), None)


def rate_of(times: Sequence[float] | np.ndarray) -> float | None:
    """The rate of frames with these times in seconds, leaving out pauses, lost frames and wrong times."""
    steps = _steps(times)
    if not (steps > 0).any():
        return None
    most, nearly_all = np.quantile(steps[steps > 0], [0.7, 0.9], method="lower")
    # Very short steps may be bursts out of a buffer, and then the long steps between them are no pauses.
    usual = steps[(steps >= 0) & (steps <= 4 * (most if most > _FINEST_S else nearly_all))]
    typical = np.median(usual)
    regular = usual[np.abs(usual - typical) < 0.6 * typical]
    # On a steady clock the longer steps are lost frames.
    if len(regular) >= 0.8 * len(usual) and typical > _FINEST_S:
        usual = regular
    step = float(usual.mean())  # Not the median, since clocks round each time.
    return plausible_rate(float(f"{1 / step:.6g}")) if step > 0 and math.isfinite(step) else None


def true_rate(name: object, stated: float | None, times: Sequence[float] | np.ndarray) -> float | None:
    """The `stated` rate if the frames' times bear it out or say nothing; else theirs, with a warning."""
    measured = rate_of(times)
    if stated is None or measured is None:
        return measured or stated
    steps = _steps(times)
    rounding = 0.001 * measured / len(steps)
    # Where many frames were lost, most of the rest still follow one another at the stated rate.
    lossy = stated * _FINEST_S < 1 and np.mean(np.abs(steps * stated - 1) < 0.01 + 0.001 * stated) >= 0.5
    if abs(measured / stated - 1) <= 0.01 + rounding or (lossy and measured < 0.9 * stated):
        return stated
    if abs(measured / stated - 1) > 0.05:
        message = "%s states a rate of %.6g frames/s, but by their own times the frames come at %.4g, which is taken."
        log.warning(message, name, stated, measured)
    return measured


def _steps(times: Sequence[float] | np.ndarray) -> np.ndarray:
    values = np.asarray(times, dtype=float)
    values = values[np.isfinite(values)]
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        # Many steps backwards mean frames stored out of order. A few are wrong times, or a clock that was set.
        return np.diff(np.sort(values)) if np.count_nonzero(steps < 0) > max(1, 0.1 * len(steps)) else steps


def with_times(reader: Reader, times: Sequence[float] | np.ndarray) -> Reader:
    """`reader` with the time of each frame taken from `times`, by its number."""

    def frames(start: int) -> Iterator[DecodedFrame]:
        for frame in reader.frames(start):
            yield frame._replace(time_s=float(times[frame.number])) if frame.number < len(times) else frame

    return replace(reader, frames=frames)


def with_recorded_times(frames: Iterable[DecodedFrame], fps: float) -> Iterator[DecodedFrame]:
    """A recording's frames, each with a time that never decreases.

    A frame follows the one before at `fps` if its time is missing, if its neighbours contradict it, or if the
    clock was set back. Pauses are kept.
    """
    last: tuple[int, float] | None = None
    offset = 0.0
    for frame, following in _with_next_time(frames, fps):
        if frame.pixels is None:
            yield frame
            continue
        due = last[1] + (frame.number - last[0]) / fps if last else frame.number / fps
        stamp = frame.time_s + offset if frame.time_s is not None and math.isfinite(frame.time_s) else due
        if (
            last
            and following is not None
            and last[1] <= following + offset
            and not last[1] <= stamp <= following + offset
        ):
            stamp = min(due, following + offset)
        elif last and stamp < last[1]:
            offset, stamp = offset + due - stamp, due
        last = frame.number, stamp
        yield frame._replace(time_s=stamp)


def _with_next_time(frames: Iterable[DecodedFrame], fps: float) -> Iterator[tuple[DecodedFrame, float | None]]:
    """Each frame, and after a leap in time also the time of the next. Reads ahead only then."""
    held: DecodedFrame | None = None
    before: float | None = None
    for frame in frames:
        if held is not None:
            yield held, frame.time_s
        stamp = frame.time_s
        leaps = stamp is not None and before is not None and not 0 <= stamp - before <= 4 / fps
        held, before = frame if leaps else None, before if stamp is None else stamp
        if held is None:
            yield frame, None
    if held is not None:
        yield held, None


class LiveClock:
    """The times of a live source's frames, in seconds from the first.

    They follow the camera's own clock. Without one they follow `fps`, but never fall far behind the time of
    arrival; without `fps` either, they are the time of arrival.
    """

    def __init__(self, name: str, fps: float | None) -> None:
        self.real_time = True
        """False where the frames may be a recording's, whose pace of arrival means nothing."""
        self._name, self._fps = name, fps
        self._last: tuple[int, float | None, float] | None = None
        self._time_s = self._lag_s = 0.0
        self._sample: list[float] | None = [] if fps else None

    def time_of(self, number: int, stamp: float | None) -> float:
        """Call this as each frame arrives. `stamp` is its time on the camera's clock."""
        now = time.monotonic()
        if self._last is not None:
            frames, waited = max(number - self._last[0], 1), now - self._last[2]
            if stamp is not None and self._last[1] is not None:
                step = stamp - self._last[1]
                if not 0 < step < waited + _MAX_LEAD_S + frames / (self._fps or math.inf):  # It wrapped, or was set.
                    step = waited
                seen = step
            elif self._fps is None:
                step = seen = waited
            else:
                step, seen = frames / self._fps, waited
                lag = max(self._lag_s + waited - step, 0) if self.real_time else 0
                self._lag_s = min(lag, _MAX_LAG_S)
                step += lag - self._lag_s
            self._time_s += step
            self._compare(seen / frames)
        self._last = number, stamp, now
        return self._time_s

    def _compare(self, step: float) -> None:
        """Warn once if the first seconds show another rate than the stated one."""
        if self._sample is None or self._fps is None or not self.real_time:
            return
        self._sample.append(step + (self._sample[-1] if self._sample else 0))
        if self._sample[-1] >= _MEASURE_S and len(self._sample) >= 20:
            measured, self._sample = rate_of(self._sample), None
            if measured and not 0.8 < measured / self._fps < 1.25:
                message = "%s sends %.3g frames/s, not %.4g. Check fps, and the camera's rate and exposure time."
                log.warning(message, self._name, measured, self._fps)
