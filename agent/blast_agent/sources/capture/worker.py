"""The capture process: reads one source and sends its frames to the agent, which may kill it at any time."""

import json
import logging
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Mapping
from typing import Any

from blast_agent.errors import InputError
from blast_agent.sources.address import split_options
from blast_agent.sources.base import Frame
from blast_agent.sources.capture import wire
from blast_agent.sources.opener import is_live, open_source
from blast_agent.sources.options import SourceSettings

_BEAT_S = 0.5
_CATCH_UP_S = 0.5
"""A recording that has fallen further behind than this plays on from where it is, with no burst."""


class _Forward(logging.Handler):
    def __init__(self, link: socket.socket) -> None:
        super().__init__()
        self.link = link

    def emit(self, record: logging.LogRecord) -> None:
        wire.send_note(self.link, log=record.getMessage(), level=record.levelno)


class _Player:
    """Sends a source's frames to the agent, pacing a recording in real time."""

    def __init__(self, link: socket.socket, settings: SourceSettings, default_fps: float) -> None:
        self.link = link
        self.settings = settings
        self.default_fps = default_fps
        self.context: Mapping[str, Any] = {}
        self.beaten = 0.0
        self.due = time.monotonic()

    def play(self, resume: int | None) -> bool:
        """Play the source once, from the frame `resume` of a recording if given. Returns whether to play it again."""
        with open_source(self.settings.uri, self.settings) as source:
            fps = source.fps or self.default_fps
            skipped, unit = 0, source.unit
            last_s: float | None = None

            def report() -> None:
                nonlocal skipped
                if source.skipped != skipped:
                    wire.send_note(self.link, skipped=source.skipped - skipped)
                    skipped = source.skipped
                self.beat()

            source.on_idle, source.assumed_fps = report, self.default_fps
            source.clock.real_time = True
            wire.send_note(self.link, opened=True, live=source.live, unit=source.unit, fps=source.fps)
            for number, time_s, pixels, context in source if resume is None else source.frames_from(resume):
                if source.fps is None and not source.live:
                    time_s = number / fps
                if not source.live:
                    self.wait(1 / fps if last_s is None else time_s - last_s)
                last_s = time_s
                if source.unit != unit:  # A watched folder learns it from its first file.
                    unit = source.unit
                    wire.send_note(self.link, unit=unit)
                frame = Frame(number, time_s, pixels, context)
                self.context = wire.send_frame(self.link, frame, time.monotonic(), self.context)
            return self.settings.loop and not source.live

    def wait(self, step_s: float) -> None:
        self.due = max(self.due + step_s, time.monotonic() - _CATCH_UP_S)
        while (left := self.due - time.monotonic()) > 0:
            time.sleep(min(left, _BEAT_S))
            self.beat()

    def beat(self) -> None:
        """Tell the agent that this process is alive, at most once in `_BEAT_S`."""
        if time.monotonic() - self.beaten >= _BEAT_S:
            self.beaten = time.monotonic()
            wire.send_note(self.link)


def _end_with_agent(link: socket.socket) -> None:
    """Exit when the agent closes the socket or dies. That frees the camera even if a driver holds the main thread."""
    select.select([link], [], [])
    time.sleep(0.5)  # Time for the main thread to close the camera in good order.
    os._exit(0)


def main() -> None:
    # Ctrl-C and systemd signal every process of the group. Stopping is the agent's to decide.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    link = socket.socket(fileno=int(sys.argv[1]))
    with link.makefile("rb") as lines:
        if not (line := lines.readline()):
            return
    order = json.loads(line)
    threading.Thread(target=_end_with_agent, args=(link,), daemon=True).start()
    logging.getLogger().addHandler(_Forward(link))
    logging.getLogger("blast_agent").setLevel(logging.INFO)
    settings = SourceSettings.model_validate(order["settings"])
    player = _Player(link, settings, order["default_fps"])
    # A recording that is there, and is to be played once, will read no better the next time.
    address = split_options(settings.uri)[0]
    final = not settings.loop and os.access(address, os.F_OK) and not is_live(settings.uri, settings)
    try:
        try:
            resume = order["resume"]
            while player.play(resume):
                resume = None
            wire.send_note(link, finished=True)
        except InputError as error:
            wire.send_note(link, error=str(error), final=final)
        except Exception as error:  # Only its type is told: a library's message may quote a password.
            wire.send_note(link, error=f"The reader of {settings.name} failed ({type(error).__name__}).")
    except OSError:
        pass  # The agent has let go.


if __name__ == "__main__":
    main()
