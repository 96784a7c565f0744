"""Who may see the page, and who may change something through it."""

import hashlib
import hmac
import socket
from collections.abc import Iterable
from urllib.parse import unquote_to_bytes, urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from blast_agent.web.settings import address_of, is_loopback

HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_PROXIED = ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-IP", "Via")
_SIGN_IN = """<!doctype html><html lang="en"><meta charset="utf-8"><title>blast-monitor</title>
<meta name="viewport" content="width=device-width, initial-scale=1"><meta name="color-scheme" content="dark">
<h1>This page needs its token</h1>
{}<form><label>Token <input name="token" type="password" required autofocus></label> <button>Open</button></form>
<p>It is in the file that <code>web.token_file</code> names.</p></html>
"""
_WRONG = "That is not the token."


class Guard:
    """Middleware that checks the host name and the token of every request, and the origin of every write.

    `allow_writes` None allows them only to a browser on this machine, while the server listens on loopback.
    The routes find why this viewer may not write, or None, in `request.state.read_only`.
    """

    def __init__(
        self, app: ASGIApp, host: str, port: int, names: Iterable[str], token: str | None, allow_writes: bool | None
    ) -> None:
        self._app, self._allow_writes = app, allow_writes
        self._token = token.encode() if token else b""
        # Cookies ignore ports, and one machine may run several agents.
        self._session = f"blast_{port}={hashlib.sha256(self._token).hexdigest()}"
        self._local = is_loopback(host)
        self._names = {name.lower() for name in (host, *names)}
        if not self._local:
            self._names.add(socket.gethostname().lower())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        await (self._intercept(Request(scope)) or self._app)(scope, receive, send_with_headers)

    def _intercept(self, request: Request) -> Response | None:
        try:
            host = urlsplit(f"//{request.headers.get('Host', '')}").hostname or ""
        except ValueError:
            host = ""
        # A foreign name that resolves to us is how a web site would read the page (DNS rebinding).
        # Such a site has no token, so a program that gives it, as Prometheus does, may use any name.
        is_ours = host in self._names or is_loopback(host) or (not self._local and address_of(host))
        if not (is_ours or self._bears_token(request)):
            return PlainTextResponse("Unknown host name. List it under `web.names` in the settings.\n", 403)
        if self._token and (answer := self._ask_for_token(request)):
            return answer
        request.state.read_only = read_only = self._read_only(request, host)
        if request.method not in ("GET", "HEAD") and (refusal := read_only or _forgery(request)):
            return PlainTextResponse(f"{refusal}\n", 403)
        return None

    def _ask_for_token(self, request: Request) -> Response | None:
        at_root, given = request.scope["path"] == "/", "token" in request.query_params
        in_browser = at_root and "text/html" in request.headers.get("Accept", "")
        if at_root and self._in_query(request.scope["query_string"]):
            cookie = f"{self._session}; HttpOnly; SameSite=Lax; Path=/; Max-Age=31536000"
            return Response(status_code=303, headers={"Set-Cookie": cookie, "Location": "./"})
        if in_browser and given:  # A near miss must not stay in the address bar either.
            return Response(status_code=303, headers={"Location": "./?refused"})
        cookies = ";".join(request.headers.getlist("Cookie")).encode("latin-1").split(b";")
        if any(hmac.compare_digest(cookie.strip(), self._session.encode()) for cookie in cookies):
            return None
        if self._bears_token(request):
            return None
        challenge = {"WWW-Authenticate": "Bearer"}
        if in_browser:
            refusal = f'<p role="alert"><b>{_WRONG} Try again.</b></p>' * ("refused" in request.query_params)
            return HTMLResponse(_SIGN_IN.format(refusal), 401, challenge)
        problem = _WRONG if (at_root and given) or "Authorization" in request.headers else "This page needs its token."
        advice = "Open the page once as /?token=TOKEN, or send `Authorization: Bearer TOKEN`."
        return PlainTextResponse(f"{problem} {advice}\n", 401, challenge)

    def _bears_token(self, request: Request) -> bool:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        readings = (given.encode(encoding).strip() for encoding in ("latin-1", "utf-8"))
        is_bearer = bool(self._token) and scheme.lower() == "bearer"
        return is_bearer and any(hmac.compare_digest(reading, self._token) for reading in readings)

    def _in_query(self, query: bytes) -> bool:
        """The token may be pasted as it is, with any `+`, `&` or `%`, or be encoded as a form encodes it."""
        rest = (b"&" + query).partition(b"&token=")[2]
        field = rest.partition(b"&")[0]
        readings = [unquote_to_bytes(each) for each in (rest, field, field.replace(b"+", b" "))]
        return any(
            hmac.compare_digest(reading.strip(), token)
            for reading in readings
            for token in (self._token, unquote_to_bytes(self._token))
        )

    def _read_only(self, request: Request, host: str) -> str | None:
        if self._allow_writes is not None:
            return None if self._allow_writes else "The page is read-only: `web.allow_writes` is false."
        if self._local and is_loopback(host) and not any(name in request.headers for name in _PROXIED):
            return None
        return "Beyond loopback the page is read-only, unless the settings have `web.allow_writes: true`."


def _forgery(request: Request) -> str | None:
    """Why a write may have been sent by another site through the viewer's browser.

    A browser sends JSON to another origin only with that origin's consent, which this server never gives. It also
    says where a request came from: in Sec-Fetch-Site if it is recent and the address is secure, else in Origin.
    """
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):
        foreign = site != "same-origin"
    else:
        foreign = "Origin" in headers and headers["Origin"].partition("://")[2].lower() != headers["Host"].lower()
    if foreign:
        return "Refused: the request came from another site."
    if headers.get("Content-Type", "").partition(";")[0].strip().lower() != "application/json":
        return "Refused: a request that changes something must be sent as application/json."
    return None
