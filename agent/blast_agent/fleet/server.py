"""Serving the fleet page."""

import asyncio
import logging
import threading
import time
from functools import lru_cache
from pathlib import Path

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from blast_agent.fleet.cells import Fleet
from blast_agent.fleet.settings import FleetSettings
from blast_agent.fleet.subscriber import follow
from blast_agent.links.mqtt.credentials import read_password, tls_context
from blast_agent.links.mqtt.messages import encode
from blast_agent.web.server.connections import serve
from blast_agent.web.server.guard import Guard
from blast_agent.web.site import listen, url_of

log = logging.getLogger(__name__)

VIEWS_PER_S = 10
"""How often the list of cells is rebuilt at most, however many people watch."""


def _app(fleet: Fleet) -> Starlette:
    view = lru_cache(1)(lambda moment: encode(fleet.view(time.monotonic())))

    async def cells(request: Request) -> Response:
        return Response(view(int(time.monotonic() * VIEWS_PER_S)), media_type="application/json")

    files = StaticFiles(directory=Path(__file__).with_name("static"), html=True)
    return Starlette(routes=[Route("/api/cells", cells), Mount("/", files)])


def serve_fleet(settings: FleetSettings) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    read_password(settings.mqtt)
    tls_context(settings.mqtt)
    web, fleet, stop = settings.web, Fleet(settings.cells, settings.silent_after_s), threading.Event()
    token = web.read_token()
    with listen(web) as listener:
        port = listener.getsockname()[1]
        threading.Thread(target=follow, args=(settings.mqtt, fleet, stop), daemon=True).start()
        log.info("The page is at %s", url_of(web, listener))
        try:
            asyncio.run(serve(Guard(_app(fleet), web.host, port, web.names, token, allow_writes=False), listener))
        finally:
            stop.set()
