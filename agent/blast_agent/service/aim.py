"""`run --aim`: only shows the camera on the page. A bundle serves only to mark where it expects the pool."""

import logging
import time
from contextlib import closing

from blast_agent import Monitor
from blast_agent.bundle.registry import Registry
from blast_agent.errors import InputError
from blast_agent.service.camera import Camera
from blast_agent.service.signals import Signals
from blast_agent.settings import Settings
from blast_agent.status import Status
from blast_agent.watch.self_taught import DEFAULT_FPS
from blast_agent.web.live import TICK_S, LiveView
from blast_agent.web.site import Site

log = logging.getLogger(__name__)


def run_aiming(settings: Settings, signals: Signals) -> None:
    camera = Camera(settings.source.model_copy(update={"loop": True}), DEFAULT_FPS)
    monitor = _bundle_if_any(settings)
    live = LiveView(Status(settings.device_id, "blind", {}, aiming=True))
    with Site(settings, live) as site, closing(camera):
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
                if monitor and camera.pixels is not None and camera.pixels.shape[:2] == tuple(monitor.frame_shape):
                    status.roi, status.trained_fps = monitor.roi, monitor.fps
                    status.trained_fps_note = monitor.rate_note
                live.post(status, camera.pixels, monitor=monitor)


def _bundle_if_any(settings: Settings) -> Monitor | None:
    """A monitor for the default bundle, or None if it does not load: the settings often name one yet to be made."""
    try:
        path = Registry(settings).in_use().get(None)
        return Monitor.load(path) if path else None
    except InputError as error:
        log.info("Aiming without a bundle: %s", error)
        return None
