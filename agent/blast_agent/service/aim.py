"""The camera on the page and nothing else: no bundle, no store, no broker."""

import logging
import time
from contextlib import closing

from blast_agent.service.camera import Camera
from blast_agent.service.signals import Signals
from blast_agent.settings import Settings
from blast_agent.status import Status
from blast_agent.web.live import TICK_S, LiveView
from blast_agent.web.settings import WebSettings
from blast_agent.web.site import Site

log = logging.getLogger(__name__)

DEFAULT_FPS = 30.0


def run_aiming(settings: Settings, signals: Signals) -> None:
    camera = Camera(settings.source.model_copy(update={"loop": True}), DEFAULT_FPS)
    live = LiveView(Status(settings.device_id, "blind", {}, aiming=True))
    with Site(settings.web or WebSettings(), live) as site, closing(camera):
        camera.start()
        log.info("The page is at %s", site.url)
        next_tick = 0.0
        while not signals.stop and not camera.capture.ended:
            frame = camera.read()
            now = time.monotonic()
            if frame:
                camera.judged(now)
            if now >= next_tick:
                next_tick = now + TICK_S
                camera.check(now, settings.blind_after_s)
                status = camera.status(settings.device_id, "blind")
                status.aiming = True
                live.post(status, camera.pixels)
