"""The page as the agent sees it: a port, and a server process that is fed the live view and restarted if it fails."""

import json
import logging
import math
import os
import select
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from blast_agent.bundle.registry import Registry
from blast_agent.errors import InputError
from blast_agent.settings import Settings
from blast_agent.web import wire
from blast_agent.web.live import LiveView, Posted
from blast_agent.web.settings import WebSettings

log = logging.getLogger(__name__)

SERVER = [sys.executable, "-P", "-m", "blast_agent.web.server.main"]
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # So that the memory of a large query goes back to the system.
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": "131072",
}
POLL_S = 0.04
SEND_S = 15.0
"""A server that takes nothing for this long has hung."""
BACK_OFF_S = (0.25, 30.0)
MOST_PIXELS = 2**19
"""A larger frame is thinned before it is sent, which keeps the search for saturated pixels short."""


def listen(settings: WebSettings) -> socket.socket:
    """A listening socket on the page's port, or `InputError` if it cannot be bound."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    listener = socket.socket(family)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((settings.host, settings.port))
        listener.listen()
    except (OSError, UnicodeError, TypeError) as error:
        listener.close()
        raise InputError(
            f"web: cannot listen on {settings.host} port {settings.port}: "
            f"{getattr(error, 'strerror', error)}. Choose another `web.port` or `web.host`."
        ) from None
    return listener


def url_of(settings: WebSettings, listener: socket.socket) -> str:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    return f"http://{host}:{listener.getsockname()[1]}/"


class Site:
    """Runs the page's server inside a `with` block. The port is bound at once, so requests wait during a restart.

    `acknowledge(by, incident, through)` is called, in another thread, when a viewer acknowledges an alarm. Without it
    the agent is only aiming, and the page leaves the store alone.
    """

    def __init__(
        self, settings: Settings, live: LiveView, acknowledge: Callable[[str, str, str], None] | None = None
    ) -> None:
        web = settings.web or WebSettings()
        self._live, self._acknowledge = live, acknowledge
        self._order = self._order_for(settings)
        self._listener = listen(web)
        self.url = url_of(web, self._listener)
        self._process: subprocess.Popen[bytes] | None = None
        self._changing = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._supervise, name="page", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changing:
            self._closing.set()
            self._end_server()
        self._thread.join(3)
        self._listener.close()

    def apply(self, settings: Settings) -> None:
        """Read the token again, and take the new settings. On return nobody is served under the old ones."""
        order = self._order_for(settings)
        with self._changing:
            if order != self._order:
                self._order = order
                self._end_server()

    def _order_for(self, settings: Settings) -> wire.Order:
        web = settings.web or WebSettings()
        return wire.Order(
            host=web.host,
            names=list(web.names),
            token=web.read_token(),
            allow_writes=web.allow_writes if self._acknowledge else False,
            state_dir=str(settings.state_dir.absolute()) if self._acknowledge else None,
            evidence_mb=settings.evidence.max_mb,
            bundles={recipe or "": str(path) for recipe, path in Registry(settings).named.items()},
        )

    def _end_server(self) -> None:
        if self._process:
            self._process.kill()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(2)

    def _supervise(self) -> None:
        pause = BACK_OFF_S[0]
        while True:
            began, order = time.monotonic(), self._order
            try:
                self._run_server()
            except Exception as error:
                if order is self._order and not self._closing.is_set():
                    expected = isinstance(error, OSError | EOFError)
                    log.error("The page's server failed and is started again: %s", error, exc_info=not expected)
            steady = order is not self._order or time.monotonic() - began > BACK_OFF_S[1]
            pause = BACK_OFF_S[0] if steady else min(2 * pause, BACK_OFF_S[1])
            if self._closing.wait(pause):
                return

    def _run_server(self) -> None:
        link, theirs = socket.socketpair()
        with link:
            with theirs, self._changing:
                if self._closing.is_set():
                    return
                order = self._order
                # A group of its own keeps Ctrl-C from it. In a session of its own, Linux may ignore its low priority.
                self._process = subprocess.Popen(
                    [*SERVER, str(theirs.fileno())],
                    pass_fds=[theirs.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    env=os.environ | _ENVIRONMENT,
                    process_group=0,
                )
            try:
                # A server that is still starting must not hold the port: the agent may be killed and started again.
                _heard(link)
                socket.send_fds(link, [b"!"], [self._listener.fileno()])
                link.settimeout(SEND_S)
                _send(link, wire.pack(order, {}))
                self._feed(link)
            finally:
                self._end_server()

    def _feed(self, link: socket.socket) -> None:
        sent, unread, waiting = -1, b"", select.poll()
        waiting.register(link, select.POLLIN)
        while True:
            if (posted := self._live.posted).tick != sent:
                _send(link, self._message(posted, sent))
                sent = posted.tick
            if waiting.poll(1000 * POLL_S):
                *lines, unread = (unread + _heard(link)).split(b"\n")
                for message in map(json.loads, lines):
                    self._live.viewed = time.monotonic()
                    if "acknowledge" in message and self._acknowledge:
                        self._acknowledge(*message["acknowledge"])

    def _message(self, posted: Posted, sent: int) -> list[bytes | memoryview]:
        content = {
            "run": self._live.run,
            "status": vars(posted.status),
            "stalled_at": posted.stalled_at,
            "expected_pool": posted.expected_pool,
            "trend": [column for column in self._live.trend.copy() if sent < column["tick"] <= posted.tick],
        }
        arrays = {} if posted.change is None else {"change": posted.change}
        if posted.pixels is not None:
            content["shape"] = height, width = posted.pixels.shape[:2]
            step = (
                math.ceil(math.sqrt(height * width / MOST_PIXELS)) | 1
            )  # Odd, to sample all colours of a Bayer mosaic.
            arrays["pixels"] = posted.pixels[::step, ::step]
        return wire.pack(content, arrays)


def _send(link: socket.socket, pieces: list[bytes | memoryview]) -> None:
    for piece in pieces:
        link.sendall(piece)


def _heard(link: socket.socket) -> bytes:
    if not (received := link.recv(2**16)):
        raise EOFError("it ended")
    return received
