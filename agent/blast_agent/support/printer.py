"""Standard output and the log, written so that a reader who stops reading cannot stop the watching."""

import logging
import os
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TextIO

log = logging.getLogger(__name__)

MAX_WAITING = 10_000
LINGER_S = 2.0
"""The seconds that `close` waits for a reader that takes nothing."""


class Printer:
    """A stream whose `write` never waits. Past MAX_WAITING unread lines, new ones are left out."""

    def __init__(self, stream: TextIO | None, name: str) -> None:
        self._stream, self._name = stream, name
        self._waiting: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._warned = False
        self._thread = threading.Thread(target=self._drain, name=name, daemon=True)
        self._thread.start()

    def write(self, text: str) -> None:
        if self._waiting.qsize() < MAX_WAITING:
            self._waiting.put(text)
        else:
            self._warn("nobody reads it")

    def close(self) -> None:
        self._waiting.put(None)
        while self._thread.is_alive():
            before = self._waiting.qsize()
            self._thread.join(LINGER_S)
            if self._thread.is_alive() and self._waiting.qsize() >= before:
                return self._warn("nobody reads it")

    def _drain(self) -> None:
        while (text := self._waiting.get()) is not None:
            if stream := self._stream:
                data = text.encode(stream.encoding, "backslashreplace")
                try:
                    while data:  # Not through the stream, whose lock Python needs in order to exit.
                        data = data[os.write(stream.fileno(), data) :]
                except OSError as error:
                    self._warn(error.strerror)

    def _warn(self, cause: str | None) -> None:
        if not self._warned:
            self._warned = True
            log.warning("Lines are missing from %s: %s. The store has every event.", self._name, cause)


@contextmanager
def log_in_background() -> Iterator[None]:
    """Write the log from a thread, for the rest of the process. Leaving the block waits until it has been written."""
    handlers = [each for each in logging.getLogger().handlers if isinstance(each, logging.StreamHandler)]
    with closing(Printer(sys.stderr, "the log")) as printer:
        for handler in handlers:
            handler.setStream(printer)
        yield
