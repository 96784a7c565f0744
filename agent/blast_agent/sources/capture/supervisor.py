"""A source for the live service: read in a process of its own, which is killed when it hangs."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any, Self

from blast_agent.sources.address import STANDARD_INPUT
from blast_agent.sources.base import Frame
from blast_agent.sources.capture.splice import Splice
from blast_agent.sources.capture.wire import CapturedFrame, Receiver
from blast_agent.sources.opener import is_live
from blast_agent.sources.options import SourceSettings, parse_uri

log = logging.getLogger(__name__)

WORKER = [sys.executable, "-P", "-m", "blast_agent.sources.capture.worker"]
OPEN_S = 20.0
"""The seconds that the first frame may take."""
STALL_S = 4.0
"""The seconds of silence after which the process counts as hung. A thermal camera's shutter takes up to 3 s."""
BACK_OFF_S = (0.25, 4.0)


class Capture:
    """Runs the capture process, restarts it when it fails, and queues its frames for `read`.

    The oldest frames are dropped when the caller is too slow. Numbers and times keep rising when a recording loops or a
    camera is reopened. Only `read` and `close` wait, and for a bounded time.
    """

    def __init__(
        self, settings: SourceSettings, default_fps: float, *, max_lag_s: float = 1.0, max_bytes: int = 24 * 2**20
    ) -> None:
        """`default_fps` paces a recording that has no rate. The limits bound the frames that wait."""
        self.name = settings.name
        self.live = is_live(settings.uri, settings)
        self.unit = ""
        self.fps: float | None = None
        """The given or stated rate, once the source is open."""
        self.dropped = 0
        self.skipped = 0
        self.restarts = 0
        self.failed = False
        """Whether any attempt to read has ended in an error, a crash or a hang."""
        self.problem: str | None = None
        """Why no frames are coming, as a sentence without passwords."""
        self.captured = 0.0
        """When the frame last read was captured, by `time.monotonic`."""
        self._settings = settings
        self._default_fps = default_fps
        self._max_lag_s, self.max_bytes = max_lag_s, max_bytes
        address, options = parse_uri(settings.uri, settings)
        self._stdin = address in (*STANDARD_INPUT, "/dev/stdin")
        self._has_an_end = self._stdin or bool(options.frames and options.frames[1])
        self._refused = False
        self._waiting: deque[CapturedFrame] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self._finished = False
        self._thread = threading.Thread(target=self._supervise, name="capture", daemon=True)
        self._splice = Splice(self.live)
        self._resume: int | None = None
        self._logged: set[str] = set()

    @property
    def ended(self) -> bool:
        """Whether the last frame has been read from a recording without `loop`, or from standard input.

        A source that was refused has ended too.
        """
        return self._finished and not self._waiting

    def start(self) -> None:
        self._thread.start()

    def read(self, timeout: float) -> Frame | None:
        """The next frame, or None if none comes within `timeout` seconds."""
        with self._changed:
            if not self._waiting and not self._finished:
                self._changed.wait(timeout)
            self._trim()
            if not self._waiting:
                return None
            frame, self.captured = self._waiting.popleft()
            self._bytes -= frame.pixels.nbytes
            return frame

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(3)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _trim(self) -> None:
        oldest = time.monotonic() - self._max_lag_s
        while len(self._waiting) > 1 and (self._waiting[0].captured < oldest or self._bytes > self.max_bytes):
            self._bytes -= self._waiting.popleft().frame.pixels.nbytes
            self.dropped += 1

    def _supervise(self) -> None:
        pause = BACK_OFF_S[0]
        while True:
            began = time.monotonic()
            try:
                problem = self._attempt()
            except (OSError, MemoryError) as error:
                problem = f"Cannot run the reader of {self.name}: {error or 'out of memory'}."
            if problem is None or self._closing.is_set():
                break
            if self.problem is None and time.monotonic() - began > BACK_OFF_S[1]:
                pause = BACK_OFF_S[0]
            if problem != self.problem:
                log.warning("%s", problem)
            self.problem, self.failed = problem, True
            # A second reader of standard input would begin in the middle of a frame.
            if self._stdin or self._refused or self._closing.wait(pause):
                break
            pause = min(2 * pause, BACK_OFF_S[1])
            self.restarts += 1
        with self._changed:
            self._finished = True
            self._changed.notify_all()

    def _attempt(self) -> str | None:
        """Run one capture process until it ends.

        Returns why it failed, or None if the source finished or was closed.
        """
        order = {
            "settings": self._settings.model_dump(),
            "default_fps": self._default_fps,
            "resume": self._resume,
        }
        link, theirs = socket.socketpair()
        with link, theirs:
            theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**21)
            # The address goes through the socket, since anyone may read a command line. Libraries print
            # addresses too, and standard output is for events alone.
            process = subprocess.Popen(
                [*WORKER, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=None if self._stdin else subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )
            theirs.close()
            try:
                link.sendall(json.dumps(order).encode() + b"\n")
                return self._follow(Receiver(link, poll_s=0.1))
            except EOFError:
                self._pass_over()
                return f"The reader of {self.name} crashed ({_exit_cause(process)})."
            finally:
                link.close()
                _reap(process)

    def _follow(self, receiver: Receiver) -> str | None:
        heard = fed = time.monotonic()
        patience = OPEN_S
        while not self._closing.is_set():
            message = receiver.receive()
            now = time.monotonic()
            if isinstance(message, CapturedFrame):
                heard = fed = now
                patience = max(STALL_S, 3 / (self.fps or self._default_fps)) if self.live else STALL_S
                self._accept(message)
            elif message is not None:
                heard = now
                if "error" in message:
                    self._refused = message.get("final", False)
                    return message["error"]
                if "finished" in message:
                    return f"{self.name} has stopped sending." if self.live and not self._has_an_end else None
                if "opened" in message:
                    patience = OPEN_S
                self._note(message)
                if now - fed > patience and self.problem is None:
                    self.problem = f"No frames are coming from {self.name}."
            elif now - heard > patience and not receiver.pending():  # Waiting data means that this process stalled.
                self._pass_over()
                return f"{self.name} has not answered for {patience:g} s."
        return None

    def _note(self, note: dict[str, Any]) -> None:
        if "opened" in note:
            self.unit, self.fps = note["unit"], note["fps"]
            # A pipe or a camera's link that was absent at the start has looked like a recording until now.
            self.live = self._splice.live = note["live"]
            self._splice.reopen(1 / (self.fps or self._default_fps))
        elif "unit" in note:
            self.unit = note["unit"]
        elif "skipped" in note:
            self.skipped += note["skipped"]
            self._splice.skipped += note["skipped"]
        elif "log" in note and note["log"] not in self._logged:  # Not again on each loop or reopening.
            if len(self._logged) >= 1000:
                self._logged.clear()
            self._logged.add(note["log"])
            log.log(note["level"], "%s", note["log"])

    def _accept(self, arrived: CapturedFrame) -> None:
        if self.problem is not None:
            log.info("Frames are coming from %s.", self.name)
            self.problem = None
        if not self.live:
            self._resume = arrived.frame.number + 1
        placed, lost = self._splice.place(arrived)
        with self._changed:
            self.dropped += lost
            self._waiting.append(placed)
            self._bytes += placed.frame.pixels.nbytes
            self._trim()
            self._changed.notify()

    def _pass_over(self) -> None:
        """Leave out the frame of a recording on which the reader has now failed twice."""
        if self._resume is not None and self._splice.fresh:
            self._resume += 1
            self._note({"skipped": 1})


def _exit_cause(process: subprocess.Popen[bytes]) -> str:
    with suppress(subprocess.TimeoutExpired):
        status = process.wait(1)
        return signal.strsignal(-status) or "signal" if status < 0 else f"exit status {status}"
    return "it closed its connection"


def _reap(process: subprocess.Popen[bytes]) -> None:
    try:
        process.wait(0.7)
    except subprocess.TimeoutExpired:
        process.kill()
        # A process that is stuck in a driver outlives even this; subprocess collects it later.
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)
