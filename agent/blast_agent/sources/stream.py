"""The one `Source`: gives a reader's frames their range, clock, byte order and counts."""

import logging
import math
from collections.abc import Callable, Iterator

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.base import Frame, Source
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import IDLE, DecodedFrame, Reader

log = logging.getLogger(__name__)

_WARNINGS = 5


class Stream(Source):
    def __init__(self, name: str, reader: Reader, options: SourceOptions) -> None:
        self.name = name
        self.fps = options.fps or reader.fps
        self.unit = reader.unit
        self.live = reader.live
        self.on_idle: Callable[[], None] = lambda: None
        """Called when the reader makes progress that gives no frame."""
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
        self.skipped = self.dropped = 0
        last: tuple[int, float] | None = None
        previous: int | None = None
        problem = ""
        self._frames = self._reader.frames(start)
        for frame in self._frames:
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
                last = number, self._time(frame, last)
                self.unit = self._reader.unit
                if frame.context is not None:
                    self.context = frame.context
                yield Frame(*last, self._tidy(frame.pixels))
            if number + 1 == self._stop:
                break
        if last is None and start == self._start:
            where = " in the range given; frames count from 0" if self._options.frames else ""
            raise InputError(problem or f"{self.name} holds no frames{where}.")
        if self.skipped > _WARNINGS:
            log.warning("%s: skipped %d corrupt frames in all.", self.name, self.skipped)

    def close(self) -> None:
        if hasattr(self._frames, "close"):
            self._frames.close()  # type: ignore[union-attr]
        self._reader.close()

    def _skip(self, frame: DecodedFrame) -> None:
        self.skipped += 1
        self.on_idle()
        if self.skipped <= _WARNINGS:
            log.warning("Skipped frame %d. %s", frame.number, frame.problem)

    def _time(self, frame: DecodedFrame, last: tuple[int, float] | None) -> float:
        if self.fps is None:
            return float(frame.number)
        stamp = frame.time_s
        if self._options.fps or stamp is None or not math.isfinite(stamp):
            stamp = frame.number / self.fps
        if last is not None and stamp < last[1]:  # The source's clock was set back.
            return last[1] + (frame.number - last[0]) / self.fps
        return stamp

    def _tidy(self, pixels: np.ndarray) -> np.ndarray:
        if rows := self._options.telemetry_rows:
            if rows >= len(pixels):
                raise InputError(f"{self.name} has only {len(pixels)} rows; lower telemetry_rows ({rows}).")
            pixels = pixels[rows:] if self._options.telemetry_at == "top" else pixels[:-rows]
        dtype = np.dtype("uint8") if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
        return np.require(pixels, dtype, ["C", "W", "A"])
