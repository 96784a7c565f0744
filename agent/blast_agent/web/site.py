"""The routes, and who may see them."""

import hashlib
import hmac
import json
import socket
import time
from collections.abc import Callable
from email.message import Message
from functools import lru_cache
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl, urlsplit

from blast_agent.errors import InputError
from blast_agent.web import metrics
from blast_agent.web.live import LiveView, constants
from blast_agent.web.server import Response, Server
from blast_agent.web.settings import WebSettings, address_of, is_loopback

STATIC = Path(__file__).with_name("static")
TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
    ".png": "image/png",
}


class Site:
    """Binds its port at once, and serves inside a `with` block."""

    def __init__(
        self,
        settings: WebSettings,
        live: LiveView,
        past: Callable[[], dict[str, Any]] = dict,
        evidence: Callable[[str, str], Path | None] = lambda incident, name: None,
    ) -> None:
        self._live, self._evidence = live, evidence
        self._past_at = lru_cache(1)(lambda revision, second: _json(past()))
        self._token = settings.read_token()
        self._local = is_loopback(settings.host)
        self._names = {name.lower() for name in (settings.host, *settings.names)}
        if not self._local:
            self._names.add(socket.gethostname().lower())
        self._files = {f"/{file.name}": file for file in STATIC.iterdir()} | {"/": STATIC / "index.html"}
        try:
            self._server = Server(settings.host, settings.port, self._respond)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"web: cannot listen on {settings.host} port {settings.port}: "
                f"{getattr(error, 'strerror', error)}. Choose another `web.port` or `web.host`."
            ) from None
        port = self._server.server_address[1]
        # Cookies ignore ports, and one machine may run several agents.
        self._cookie = f"blast_{port}"
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        self.url = f"http://{host}:{port}/"

    def __enter__(self) -> Self:
        self._server.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.stop()

    def _respond(self, target: str, headers: Message) -> Response:
        path, _, query = target.partition("?")
        asked = dict(parse_qsl(query))
        if not self._knows(headers.get("Host", "")):
            return Response(403, b"Unknown host name. List it under `web.names` in the settings.\n")
        if self._token:
            session = f"{self._cookie}={hashlib.sha256(self._token.encode()).hexdigest()}"
            if path == "/" and _same(asked.get("token", ""), self._token):
                cookie = f"{session}; HttpOnly; SameSite=Lax; Path=/; Max-Age=31536000"
                return Response(303, b"", headers=(("Set-Cookie", cookie), ("Location", "./")))
            by_cookie = any(_same(c.strip(), session) for c in str(headers.get("Cookie", "")).split(";"))
            if not (by_cookie or _same(str(headers.get("Authorization", "")), f"Bearer {self._token}")):
                hint = b"This page needs its token. Open it once as /?token=TOKEN\n"
                return Response(401, hint, headers=(("WWW-Authenticate", "Bearer"),))
        return self._route(path, asked)

    def _knows(self, header: str) -> bool:
        """A foreign name that resolves to us is how a web site would read the page (DNS rebinding)."""
        try:
            host = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            return False
        return host in self._names or is_loopback(host) or (not self._local and bool(address_of(host)))

    def _route(self, path: str, asked: dict[str, str]) -> Response:
        if file := self._files.get(path):
            return Response(200, file, TYPES[file.suffix])
        match path.split("/")[1:]:
            case ["api", "live"]:
                since = asked.get("since", "")[:15]
                return _json(self._live.latest(int(since) if since.isdecimal() else 0))
            case ["api", "past"]:
                return self._past_at(self._live.status.revision, int(time.monotonic()))
            case ["api", "constants"]:
                return _json(constants())
            case ["healthz"]:
                status = self._live.current
                ok = status.state != "blind"
                return _json({"ok": ok, "state": status.state, "problems": status.problems}, 200 if ok else 503)
            case ["metrics"]:
                return Response(200, metrics.render(self._live), "text/plain; version=0.0.4; charset=utf-8")
            case ["evidence", incident, name] if file := self._evidence(incident, name):
                return Response(200, file, TYPES.get(file.suffix, "application/octet-stream"))
        return Response(404, b"Not found.\n")


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


def _json(content: dict[str, Any], status: int = 200) -> Response:
    return Response(status, json.dumps(content, separators=(",", ":")).encode(), "application/json")
