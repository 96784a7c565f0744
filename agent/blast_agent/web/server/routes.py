"""The routes. Whatever reads a store does so in a thread, so that the live view and `/healthz` never wait for it."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp

from blast_agent.errors import InputError
from blast_agent.store import evidence
from blast_agent.store.database import FILE_NAME
from blast_agent.store.state_dir import StateDir
from blast_agent.store.verdicts import MAX_NAME, add_verdict
from blast_agent.web.live import TICK_S
from blast_agent.web.server import builds, coverage, incidents, metrics
from blast_agent.web.server.asked import BadRequestError, Query, text_fields
from blast_agent.web.server.clip import clip_lines
from blast_agent.web.server.guard import Guard
from blast_agent.web.server.mirror import Mirror, constants
from blast_agent.web.server.reference import Reference
from blast_agent.web.wire import Order

STATIC = Path(__file__).parents[1] / "static"
TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
    ".png": "image/png",
}
ACKNOWLEDGE_S = 10.0

Endpoint = Callable[[Request], Awaitable[Response]]


def make_app(order: Order, port: int, mirror: Mirror) -> ASGIApp:
    routes = _static_routes() + _live_routes(mirror)
    if order["state_dir"]:
        routes += _stored_routes(Path(order["state_dir"]), order["evidence_mb"], mirror)
        routes += _reference_routes(Reference(order["state_dir"], order["bundles"]))
    else:
        routes.append(Route("/api/past", _fixed(b"{}", "application/json")))
    refused = dict.fromkeys((BadRequestError, InputError, ClientDisconnect), _refusal)
    app = Starlette(routes=routes, exception_handlers=refused)
    app.router.redirect_slashes = False
    return Guard(app, order["host"], port, order["names"], order["token"], order["allow_writes"])


def _static_routes() -> list[Route]:
    """The page's own files. They are read once, so that an upgrade on disk cannot mix two versions of the page."""
    files = {f"/{file.relative_to(STATIC)}": file for file in STATIC.rglob("*") if file.suffix in TYPES}
    files["/"] = STATIC / "index.html"
    return [Route(path, _fixed(file.read_bytes(), TYPES[file.suffix])) for path, file in files.items()]


def _live_routes(mirror: Mirror) -> list[Route]:
    async def live(request: Request) -> Response:
        query = Query(request.query_params)
        since = (query.text("since") or "")[:15]
        latest = mirror.latest(
            int(since) if since.isdecimal() else 0, query.text("picture") != "0", query.region("roi")
        )
        return _json(latest | {"read_only": request.state.read_only})

    async def health(request: Request) -> Response:
        status = mirror.current
        ok = status.state != "blind"
        learnt = {} if status.progress is None else {"progress": status.progress}
        return _json({"ok": ok, "state": status.state, "problems": status.problems} | learnt, 200 if ok else 503)

    async def exposition(request: Request) -> Response:
        return Response(metrics.render(mirror.current), media_type="text/plain; version=0.0.4; charset=utf-8")

    async def acknowledge(request: Request) -> Response:
        """The viewer names the alarm that it has seen, so that a newer one is never acknowledged unseen."""
        fields = await text_fields(request, "incident", "by")
        if "incident" not in fields:
            raise BadRequestError("Name the `incident` that is acknowledged.")
        name, peer = fields.get("by", "").strip()[:MAX_NAME], request.client.host if request.client else "?"
        deadline, sent = time.monotonic() + ACKNOWLEDGE_S, False
        while mirror.status.hold:
            if (held := mirror.status.held_for) and held["id"] != fields["incident"]:
                raise BadRequestError("Another alarm has set the hold. Look at that one first.", 409)
            if time.monotonic() > deadline:
                raise BadRequestError("The agent has not taken the acknowledgement yet.", 503)
            if not sent:
                mirror.acknowledge(name, fields["incident"], f"the page at {peer}")
                sent = True
            await asyncio.sleep(TICK_S / 4)
        return _json({"hold": False})

    return [
        Route("/api/live", live),
        Route("/api/acknowledge", acknowledge, methods=["POST"]),
        Route("/api/constants", _fixed(bytes(_json(constants()).body), "application/json")),
        Route("/healthz", health),
        Route("/metrics", exposition),
    ]


def _stored_routes(state_dir: Path, evidence_mb: float, mirror: Mirror) -> list[Route]:
    # Two queries at once bound the memory, and a list never waits behind a large one.
    small, large = asyncio.Lock(), asyncio.Lock()

    def reading(read: Callable[[Query], Any], turns: asyncio.Lock = small) -> Endpoint:
        def answer(query: Query) -> Response:
            if not (state_dir / FILE_NAME).exists():  # Or it would read as a record in which nothing has happened.
                raise InputError(f"There is no store in {state_dir} yet; see the agent's health.")
            content = read(query)
            return content if isinstance(content, Response) else _json(content)

        async def endpoint(request: Request) -> Response:
            async with turns:
                if await request.is_disconnected():
                    raise ClientDisconnect
                return await run_in_threadpool(answer, Query({**request.query_params, **request.path_params}))

        return endpoint

    @lru_cache(1)
    def past(revision: int, second: int) -> dict[str, Any]:
        """Every viewer asks for the same, so it is read once a second, or when there is news."""
        return {
            "incidents": incidents.newest(state_dir),
            "strip": coverage.recent_strip(state_dir),
            "notices": incidents.newest_notices(state_dir, 3),
        }

    def kept(incident: str, name: str) -> Path:
        if path := evidence.find(StateDir(state_dir).evidence, incident, name):
            return path
        raise BadRequestError("Not found.", 404)

    async def file(request: Request) -> Response:
        path = await run_in_threadpool(kept, **request.path_params)
        return FileResponse(path, media_type=TYPES.get(path.suffix, "application/octet-stream"))

    async def clip(request: Request) -> Response:
        path = await run_in_threadpool(kept, request.path_params["incident"], evidence.CLIP)
        return StreamingResponse(clip_lines(path), media_type="application/x-ndjson")

    async def verdict(request: Request) -> Response:
        fields = await text_fields(request, "verdict", "incident", "build", "note", "by")
        add = partial(add_verdict, state_dir, fields.pop("verdict", ""), exact=True)
        stored = await run_in_threadpool(add, **fields)
        past.cache_clear()
        return _json(stored)

    return [
        Route("/api/past", reading(lambda _: past(mirror.status.revision, int(time.monotonic())))),
        Route("/api/incidents", reading(lambda query: incidents.search(state_dir, query))),
        Route("/api/incidents/{id}", reading(lambda q: incidents.one(state_dir, q.text("id") or "", evidence_mb))),
        Route("/api/incidents/{incident}/clip", clip),
        Route("/api/notices", reading(lambda query: incidents.notices(state_dir, query))),
        Route("/api/unwatched", reading(lambda query: coverage.unwatched(state_dir, query), large)),
        Route("/api/builds", reading(lambda query: builds.listing(state_dir, query))),
        Route("/api/build", reading(lambda query: builds.record(state_dir, query))),
        Route("/api/build/map", reading(lambda query: builds.points(state_dir, query), large)),
        Route("/api/build/report", reading(lambda query: builds.report(state_dir, query), large)),
        Route("/api/verdicts", verdict, methods=["POST"]),
        Route("/evidence/{incident}/{name}", file),
    ]


def _reference_routes(reference: Reference) -> list[Route]:
    async def state(request: Request) -> Response:
        return _json(await run_in_threadpool(reference.state, request.query_params.get("id", "")))

    async def start(request: Request) -> Response:
        fields = await text_fields(request, "build")
        await run_in_threadpool(reference.start, fields.get("build", ""))
        return _json({}, 202)

    async def roll_back(request: Request) -> Response:
        fields = await text_fields(request, "build", "bundle")
        in_use = await run_in_threadpool(reference.roll_back, fields.get("build", ""), fields.get("bundle", ""))
        return _json({"in_use": in_use})

    return [
        Route("/api/reference", state),
        Route("/api/reference", start, methods=["POST"]),
        Route("/api/reference/rollback", roll_back, methods=["POST"]),
    ]


def _fixed(body: bytes, media_type: str) -> Endpoint:
    async def endpoint(request: Request) -> Response:
        return Response(body, media_type=media_type)

    return endpoint


async def _refusal(request: Request, error: Exception) -> Response:
    """An error as a response.

    An `InputError` is the viewer's fault in a write (400), and the store's in a read (503).
    """
    otherwise = 400 if request.method == "POST" else 503
    return PlainTextResponse(f"{error}\n".encode(errors="replace"), getattr(error, "status", otherwise))


def _json(content: Any, status: int = 200) -> Response:
    return Response(json.dumps(content, separators=(",", ":")).encode(), status, media_type="application/json")
