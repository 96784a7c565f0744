"""Aligning a machine's log with a recording, so that each frame gets the context at its time of capture."""

import logging
import math
import os
from array import array
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from blast_agent.context.fields import AXES, LABELS, SIGNALS
from blast_agent.context.log import read_context_log
from blast_agent.context.settings import read_context_map
from blast_agent.context.silence import hole_ends
from blast_agent.context.timeline import Timeline, Track
from blast_agent.context.times import UNIX_FROM, read_time, show_time
from blast_agent.errors import InputError
from blast_agent.sources.base import Frame, Source
from blast_agent.sources.options import SourceOptions

log = logging.getLogger(__name__)

NOMINAL_FPS = 30.0
"""The rate in frames/s that turns a log's frame numbers into times when the recording has no rate.

Such times are arbitrary, so no speed is derived from them and no value times out.
"""


class Aligner:
    """Gives the frames of the recording `name` their context, from the log that `options` name.

    `started` is the Unix time of the recording's time 0, if it is known.
    """

    def __init__(self, name: str, options: SourceOptions, started: float | None = None) -> None:
        mapping = read_context_map(options.context_map)
        self._settings, self._timeout_s = mapping.context, mapping.context_timeout_s
        self._log = read_context_log(_beside(name, options.context or ""), self._settings)
        self._by_frame = self._log.clock == "frame"
        self._whole = options.frames is None
        self._start = self._find_start(options.context_start, started)
        """What the log's clock read at the recording's time 0, or at its frame 0."""

    def align(self, frames: Iterator[Frame], source: Source, assumed_fps: float | None) -> Iterator[Frame]:
        """The frames with their context. Raises `InputError` if no row of the log falls within the recording."""
        fps = source.fps or assumed_fps
        if fps is None and not self._by_frame:
            raise InputError(f"{source.name} states no frame rate, and {self._log.path} goes by time; add #fps=N.")
        rate = fps or NOMINAL_FPS
        counted = self._by_frame or source.fps is None
        per_s = rate if self._by_frame else 1.0
        timeline = self._timeline(per_s, timed=fps is not None)
        log_first, log_last = (self._log.first - self._start) / per_s, (self._log.last - self._start) / per_s
        first = last = math.nan
        for frame in frames:
            last = frame.number / rate if counted else frame.time_s
            if math.isnan(first):
                first = last
                if self._is_hopeless(first, log_first, log_last):
                    for later in () if source.live else frames:
                        last = later.number / rate if counted else later.time_s
                    raise InputError(self._mismatch(source, first * per_s, last * per_s))
            yield Frame(frame.number, frame.time_s, frame.pixels, timeline.at(last))
        if log_first > last + 1e-6 and self._whole:
            raise InputError(self._mismatch(source, first * per_s, last * per_s))
        uncovered = max(log_first - first, last - log_last if self._log.samples.keys() & SIGNALS else 0)
        if log_first > last or uncovered > self._timeout_s:
            _warn_once(f"{self._ranges(source, first * per_s, last * per_s)} Outside the log the context is unknown.")

    def _timeline(self, per_s: float, timed: bool) -> Timeline:
        timeline = Timeline(self._timeout_s if timed else math.inf, derive_speed=timed)
        seconds = {key: (times - self._start) / per_s for key, (times, _) in self._log.samples.items()}
        moves, rows = (
            array("d", np.unique(np.concatenate([np.empty(0), *(seconds[key] for key in keys)])).tobytes())
            for keys in (seconds.keys() & AXES, seconds.keys() - LABELS)
        )
        ends, tracks = hole_ends(rows, timeline.timeout_s), {}
        for key, (_, values) in self._log.samples.items():
            times = seconds[key]
            if key not in (*LABELS, *AXES):  # A change may have been in the rows that are lost.
                lost = np.setdiff1d(ends, times)
                at = np.searchsorted(times, lost)
                times, values = np.insert(times, at, lost), np.insert(values, at, math.nan)
            tracks[key] = _track(times, values)
        timeline.load(tracks, moves, rows)
        return timeline

    def _is_hopeless(self, first: float, log_first: float, log_last: float) -> bool:
        """Whether the first frame already shows that the two do not overlap."""
        if log_first - first > UNIX_FROM / 10:
            return True
        if not self._start and self._log.samples.keys() <= set(LABELS):
            return False  # Labels hold for good, so one row at time 0 names a whole build.
        return log_last + self._timeout_s < (first if self._whole else 0)

    def _find_start(self, given: str | None, started: float | None) -> float:
        """What the log's clock read at the recording's time 0. `given` is the option `context_start`."""
        own, settings = self._log, self._settings
        offset_s = 0.0 if self._by_frame else settings.offset_s
        if given is None:
            dated = started is not None and own.first >= UNIX_FROM and not self._by_frame
            return (started if started and dated else 0.0) - offset_s
        if given.lower() == "first":
            return own.first - offset_s
        try:
            start, wraps_s = read_time(given, settings.zone, settings.dates, 1 if self._by_frame else own.time_scale)
        except ValueError:
            raise InputError(
                f"context_start must be `first`, or what the clock of {own.path} read when the recording began, "
                f"such as 12.5, 14:03:07.2 or 2025-01-31T14:03:07Z; not {given!r}."
            ) from None
        # Where either is only a time of day, take the hour or day that puts the start nearest to the log's.
        if own.wraps_s and start >= UNIX_FROM:
            start += self._utc_offset_s(start)
        elif wraps_s and own.first >= UNIX_FROM:
            start -= self._utc_offset_s(own.first)
        if period := min(filter(None, (own.wraps_s, wraps_s)), default=0):
            lead = max(period - (own.last - own.first), 0) / 2
            start = own.first - lead + (start - own.first + lead) % period
        return start - offset_s

    def _utc_offset_s(self, unix_s: float) -> float:
        try:
            offset = datetime.fromtimestamp(unix_s, UTC).astimezone(self._settings.zone).utcoffset()
        except (ValueError, OverflowError, OSError):
            return 0.0
        return offset.total_seconds() if offset else 0.0

    def _ranges(self, source: Source, first: float, last: float) -> str:
        def show(value: float) -> str:
            return f"frame {value:.0f}" if self._by_frame else show_time(value)

        own = self._log
        return (
            f"{own.path} runs from {show(own.first)} to {show(own.last)}, and {source.name} from "
            f"{show(first + self._start)} to {show(last + self._start)}{' on that clock' if self._start else ''}."
        )

    def _mismatch(self, source: Source, first: float, last: float) -> str:
        return (
            f"The context does not overlap the recording: {self._ranges(source, first, last)} Add the option "
            "context_start=TIME, what the log's clock read when the recording began, or context_start=first."
        )


def _track(times: np.ndarray, values: np.ndarray) -> Track:
    """A `Track` of these samples. Of a run of equal values only the ends are kept, which saves most look-ups."""
    kept = np.ones(len(times), bool)
    kept[1:-1] = (values[1:-1] != values[:-2]) | (values[1:-1] != values[2:])
    samples = values[kept].tolist() if values.dtype == object else array("d", values[kept].tobytes())
    track = Track(array("d", times[kept].tobytes()), samples)
    track.said = array("d", times.tobytes())
    return track


def _beside(recording: str, log_name: str) -> Path:
    """The log's path: from the working folder if it is there, else beside the recording."""
    nearby = Path(recording).parent / log_name
    return nearby if not os.path.exists(log_name) and os.path.exists(nearby) else Path(log_name)  # noqa: PTH110


@lru_cache(maxsize=64)
def _warn_once(text: str) -> None:
    log.warning("%s", text)
