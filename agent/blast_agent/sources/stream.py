"""The `Source` for every format and camera: it applies the frame range, and adds times and counts of losses."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.address import STANDARD_INPUT
from blast_agent.sources.base import Frame, Source
from blast_agent.sources.clocks import RATE_TOLERANCE, LiveClock, with_recorded_times
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import IDLE, DecodedFrame, Reader

log = logging.getLogger(__name__)

_WARNINGS = 5


class Stream(Source):
    """An open `Reader` as a `Source`."""

    def __init__(self, name: str, reader: Reader, options: SourceOptions) -> None:
        self.name = name
        # A camera is asked for the given rate, and may grant another.
        self.fps = (reader.fps or options.fps) if reader.live else (options.fps or reader.fps)
        if options.fps and self.fps and abs(self.fps / options.fps - 1) > RATE_TOLERANCE:
            log.warning("%s runs at %.4g frames/s, and not at the %.4g that fps asks for.", name, self.fps, options.fps)
        self.clock = LiveClock(name, self.fps)
        self.clock.real_time = name not in (*STANDARD_INPUT, "/dev/stdin")
        self.numbers_as_times = True
        """For a recording without a rate: whether a frame's `time_s` is its number. If not, it is None."""
        self.unit = reader.unit
        self.live = reader.live
        self.on_idle: Callable[[], None] = lambda: None
        """Called when the reader makes progress that gives no frame."""
        self.assumed_fps: float | None = None
        """The rate by which a log is aligned if `fps` is None."""
        self._aligner = None
        if options.context:
            from blast_agent.context.align import Aligner

            self._aligner = Aligner(name, options, reader.started)
        self._reader = reader
        self._options = options
        self._frames: Iterator[DecodedFrame] | None = None
        self._start, self._stop = options.frames or (0, None)
        if reader.length is not None and reader.from_zero:
            if self._start >= max(reader.length, 1):
                raise InputError(
                    f"{name} has {reader.length} frames, so the range cannot start at {self._start}; "
                    "frames count from 0."
                )
            self.length = min(reader.length, self._stop or reader.length) - self._start
        elif options.frames is None:
            self.length = reader.length

    def __iter__(self) -> Iterator[Frame]:
        return self.frames_from(self._start)

    def frames_from(self, start: int) -> Iterator[Frame]:
        """The frames from number `start` to the end of the range."""
        frames = self._read(start)
        return self._aligner.align(frames, self, self.assumed_fps) if self._aligner else frames

    def _read(self, start: int) -> Iterator[Frame]:
        self.skipped = self.dropped = 0
        given = False
        previous: int | None = None
        problem = ""
        self._frames = self._reader.frames(start)
        own_times = not (self.live or self._options.fps)
        for frame in with_recorded_times(self._frames, self.fps) if self.fps and own_times else self._frames:
            number = frame.number
            if frame is IDLE or number < start:
                self.on_idle()
                continue
            if self._stop is not None and number >= self._stop:
                break
            if previous is not None:
                self.dropped += max(number - previous - 1, 0)
            previous = number
            if frame.pixels is None:
                problem = problem or frame.problem
                self._skip(frame)
            else:
                given = True
                self.unit = self._reader.unit
                yield Frame(number, self._time(frame), self._tidy(frame.pixels), frame.context)
            if number + 1 == self._stop:
                break
        if not given and start == self._start:
            raise InputError(problem or self._why_empty())
        if self.skipped > _WARNINGS:
            log.warning("%s: skipped %d corrupt frames in all.", self.name, self.skipped)

    def close(self) -> None:
        if hasattr(self._frames, "close"):
            self._frames.close()  # type: ignore[union-attr]
        self._reader.close()

    def _why_empty(self) -> str:
        if self._options.frames is None or self.live:
            return f"{self.name} holds no frames."
        numbers = (frame.number for frame in self._reader.frames(0))
        if (first := next(numbers, None)) is None:
            return f"{self.name} holds no frames."
        held = f"its first frame has the number {first}"
        if first < self._start:
            held = f"its frames count from {first} to {max(numbers, default=first)}"
        return f"{self.name} holds no frames in the range given; {held}."

    def _skip(self, frame: DecodedFrame) -> None:
        self.skipped += 1
        self.on_idle()
        if self.skipped <= _WARNINGS:
            log.warning("Skipped frame %d. %s", frame.number, frame.problem)

    def _time(self, frame: DecodedFrame) -> Any:
        if self.live:
            return self.clock.time_of(frame.number, frame.time_s)
        if self.fps is None:
            return float(frame.number) if self.numbers_as_times else None
        return frame.number / self.fps if self._options.fps else frame.time_s

    def _tidy(self, pixels: np.ndarray) -> np.ndarray:
        if rows := self._options.telemetry_rows:
            if rows >= len(pixels):
                raise InputError(f"{self.name} has only {len(pixels)} rows; lower telemetry_rows ({rows}).")
            pixels = pixels[rows:] if self._options.telemetry_at == "top" else pixels[:-rows]
        dtype = np.dtype("uint8") if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
        return np.require(pixels, dtype, ["C", "W", "A"])
