"""A read-only HTTP server that takes a bounded share of the processor, whatever its viewers do."""

import io
import logging
import socket
import socketserver
import threading
import time
from collections.abc import Callable
from email.message import Message
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, NamedTuple

log = logging.getLogger(__name__)

CONNECTIONS = 48
REQUEST_BYTES = 16_384
REQUEST_S = 5.0
SEND_S = 10.0
CPU_SHARE = 0.1
BURST_S = 0.5
SPACING_S = 0.004
"""Between requests, so that several at once do not add up to one long wait for a frame."""
ACCEPT_CPU_S = 0.0003
"""Charged for each connection on top of its thread's own time: accepting it and starting that thread."""

HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Response(NamedTuple):
    status: int
    body: bytes | Path
    content_type: str = "text/plain; charset=utf-8"
    headers: tuple[tuple[str, str], ...] = ()


class Server(socketserver.ThreadingTCPServer):
    """Answers GET and HEAD with `respond(target, headers)`, one request a connection."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, respond: Callable[[str, Message], Response]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.respond = respond
        self._slots = threading.BoundedSemaphore(CONNECTIONS)
        self._paid_until = 0.0
        self._account = threading.Lock()
        super().__init__((host, port), _Handler)

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, args=(0.1,), name="web", daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()

    def process_request(self, request: Any, client_address: Any) -> None:
        # Viewers share the interpreter with detection. Once they have had their share, they wait.
        time.sleep(max(SPACING_S, self._paid_until - BURST_S - time.monotonic()))
        self._charge(ACCEPT_CPU_S)
        if self._slots.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._charge(time.thread_time())
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.exception("The page could not answer a request.")

    def _charge(self, cpu_s: float) -> None:
        with self._account:
            self._paid_until = max(self._paid_until, time.monotonic()) + cpu_s / CPU_SHARE


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = SEND_S
    disable_nagle_algorithm = True

    def handle(self) -> None:
        try:
            head = self._read_head()
            self.rfile.close()
            self.rfile = io.BytesIO(head)
            self.connection.settimeout(SEND_S)
            super().handle()
        except (ConnectionError, TimeoutError):
            pass

    def _read_head(self) -> bytes:
        """The request, or nothing if it is too long, too slow or comes in too many pieces."""
        head, deadline = b"", time.monotonic() + REQUEST_S
        for _ in range(64):
            self.connection.settimeout(max(0.001, deadline - time.monotonic()))
            piece = self.connection.recv(REQUEST_BYTES - len(head))
            head += piece
            if b"\r\n\r\n" in head or b"\n\n" in head:
                return head
            if not piece or len(head) == REQUEST_BYTES:
                break
        return b""

    def do_GET(self) -> None:
        response = self.server.respond(self.path, self.headers)
        if isinstance(response.body, bytes):
            self._send_head(response, len(response.body))
            if self.command == "GET":
                self.wfile.write(response.body)
            return
        try:
            file = response.body.open("rb")
        except FileNotFoundError:
            self.send_error(404)
            return
        with file:
            self._send_head(response, file.seek(0, io.SEEK_END))
            if self.command == "GET":
                file.seek(0)
                self.connection.sendfile(file)

    do_HEAD = do_GET

    def _send_head(self, response: Response, length: int) -> None:
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(length))
        for name, value in (*HEADERS.items(), *response.headers):
            self.send_header(name, value)
        self.end_headers()

    def version_string(self) -> str:
        return "blast-agent"

    def log_message(self, format: str, *args: Any) -> None:
        """Say nothing: an address may hold the token."""
