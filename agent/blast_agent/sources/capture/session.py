"""A source for a command that runs until its time is up or its user stops it."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from blast_agent.errors import InputError
from blast_agent.sources.address import is_pipe, split_options
from blast_agent.sources.base import Frame, Source
from blast_agent.sources.capture.supervisor import OPEN_S, Capture
from blast_agent.sources.opener import is_live, open_source
from blast_agent.sources.options import SourceSettings

FALLBACK_FPS = 25.0


class _Stopped(Exception):
    pass


class Session(Source):
    """A source that ends after `seconds`, or on a signal, for `probe` and `record`.

    Cameras are read through a `Capture`, so that none can hang the command. Files and pipes are read directly, as fast
    as they go and without a drop, unless `paced` has a file play in real time.
    """

    def __init__(self, settings: SourceSettings, seconds: float | None = None, paced: bool = False) -> None:
        self.name = settings.name
        self.live = is_live(settings.uri, settings)
        self.captured = 0.0
        """When the frame last given was captured, by `time.monotonic`."""
        self._seconds = seconds
        self._stop = False
        self._deadline: float | None = None
        pipe = is_pipe(split_options(settings.uri)[0])
        self._inner: Capture | Source
        if not pipe and (self.live or paced):
            self._inner = Capture(settings, FALLBACK_FPS, max_lag_s=10, max_bytes=2**28)
            self._inner.start()
        else:
            self._inner = stream = open_source(settings.uri, settings)
            self.fps, self.length = stream.fps, stream.length
            stream.on_idle = self._check

    @property
    def timed(self) -> bool:
        """Whether the frames' times are seconds, and not just their numbers."""
        return self.live or self.fps is not None

    def __iter__(self) -> Iterator[Frame]:
        inner, first = self._inner, None
        real_time = self.live or isinstance(inner, Capture)
        try:
            for frame in self._follow(inner) if isinstance(inner, Capture) else inner:
                self.captured = inner.captured if isinstance(inner, Capture) else time.monotonic()
                if first is None:
                    first = frame.time_s, self.captured
                    self._deadline = self.captured + self._seconds if self._seconds and real_time else None
                if self._seconds and not real_time and frame.time_s - first[0] >= self._seconds - 1e-9:
                    return
                self._mirror()
                yield frame
                self._check()
        except _Stopped:
            pass
        finally:
            self._mirror()
        if first is None:
            raise InputError(f"No frame came from {self.name}.")

    def close(self) -> None:
        self._inner.close()

    @contextmanager
    def ended_by_signals(self) -> Iterator[None]:
        """Within this block, Ctrl-C and SIGTERM end the frames after the current one."""

        def stop(*_: object) -> None:
            self._stop = True

        before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _mirror(self) -> None:
        inner = self._inner
        self.fps, self.unit = inner.fps, inner.unit
        self.skipped, self.dropped = inner.skipped, inner.dropped

    def _check(self) -> None:
        if self._stop or (self._deadline is not None and time.monotonic() >= self._deadline):
            raise _Stopped

    def _follow(self, capture: Capture) -> Iterator[Frame]:
        """The capture's frames.

        A camera that fails before its first frame is an error; a later failure is waited out.
        """
        began, started = time.monotonic(), False
        while not capture.ended:
            if (frame := capture.read(0.1)) is not None:
                started = True
                yield frame
                continue
            self._check()
            # A source that is open and silent, such as a watched folder before the build, is waited for.
            impatient = self._seconds and time.monotonic() - began > OPEN_S
            if not started and capture.problem and (capture.failed or impatient):
                raise InputError(capture.problem)
        if capture.problem:
            raise InputError(capture.problem)
