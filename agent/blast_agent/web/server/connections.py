"""Uvicorn with a bounded number of connections: a new one pushes out the one that has been silent longest."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

CONNECTIONS = 256
BACKLOG = 64
"""How many connections are accepted at one go.

Well under `CONNECTIONS`, so that each is read before it can be closed.
"""
HEAD_BYTES = 16_384


class _Connection(H11Protocol):
    """Past the limit, the connection that has been silent longest is closed. So idle ones shut nobody out."""

    _by_silence: ClassVar[dict["_Connection", None]] = {}

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._by_silence[self] = None
        if len(self._by_silence) > CONNECTIONS:
            silent = next(iter(self._by_silence))
            del self._by_silence[silent]
            silent.transport.abort()

    def data_received(self, data: bytes) -> None:
        self._by_silence.pop(self, None)
        self._by_silence[self] = None
        super().data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._by_silence.pop(self, None)
        super().connection_lost(exc)


class _WithoutSignals(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


async def serve(app: ASGIApp, listener: socket.socket, *, stop_on_signal: bool = True) -> None:
    """Serve until SIGTERM or Ctrl-C, or for ever. Requests are not logged, since an address may hold the token."""
    config = uvicorn.Config(
        app,
        http=_Connection,
        ws="none",
        lifespan="off",
        backlog=BACKLOG,
        h11_max_incomplete_event_size=HEAD_BYTES,
        proxy_headers=False,
        server_header=False,
        access_log=False,
        log_config=None,
        log_level="error",
        timeout_graceful_shutdown=1,
    )
    await (uvicorn.Server if stop_on_signal else _WithoutSignals)(config).serve([listener])
