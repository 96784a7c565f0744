"""Loading settings and bundles beside the running ones, so that a failure changes nothing."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from blast_agent.bundle.registry import Registry
from blast_agent.errors import InputError
from blast_agent.links.base import Link
from blast_agent.service.camera import Camera
from blast_agent.service.dispatcher import Dispatcher
from blast_agent.settings import Settings, read_settings
from blast_agent.watch.self_taught import DEFAULT_FPS
from blast_agent.watch.supervisor import Monitors

if TYPE_CHECKING:
    from blast_agent.web.site import Site

log = logging.getLogger(__name__)

NEED_A_RESTART = ("device_id", "state_dir", "store")


class Setup(NamedTuple):
    """All that a reload can replace. The camera and the links are the running ones if unchanged."""

    settings: Settings
    monitors: Monitors
    camera: Camera
    links: dict[str, Link]


class Reloader:
    """Loads in a thread, while the main loop goes on watching."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.site: Site | None = None
        """The page, if any.

        It gets the new settings last, so that an old token has stopped working once they are adopted.
        """
        self._problems: dict[bool, str] = {}  # by whether the settings file was read
        self._path = path
        self._registry = Registry(settings)
        self._stamp = self._registry.stamp()
        self._asked = self._from_file = False
        self._loading: Future[tuple[Setup, list[str]]] | None = None
        self._thread = ThreadPoolExecutor(1, "reload")

    @property
    def problem(self) -> str | None:
        return "; ".join(self._problems.values()) or None

    def ask(self) -> None:
        """Have the settings file read again. The activation of a bundle is noticed without this."""
        self._asked = True

    def poll(self, running: Setup, dispatcher: Dispatcher) -> Setup | None:
        """The new setup, once one has loaded."""
        if self._loading is None:
            if (stamp := self._registry.stamp()) != self._stamp or self._asked:
                self._loading = self._thread.submit(self._load, running, dispatcher, self._asked)
                self._stamp, self._from_file, self._asked = stamp, self._asked, False
            return None
        if not self._loading.done():
            return None
        loaded, self._loading = self._loading, None
        if error := loaded.exception():
            failure = f"reload failed, so the old settings and bundles still run: {error}"
            log.error("%s", failure, exc_info=None if isinstance(error, InputError | OSError) else error)
            self._problems[self._from_file] = failure
            return None
        setup, waiting = loaded.result()
        self._problems.pop(False, None)
        self._problems.pop(self._from_file, None)
        if waiting:
            self._problems[True] = f"restart the agent to apply {', '.join(waiting)}"
            log.warning("%s", self.problem)
        return setup

    def close(self) -> None:
        self._thread.shutdown()

    def _load(self, running: Setup, dispatcher: Dispatcher, from_file: bool) -> tuple[Setup, list[str]]:
        old = running.settings
        new = read_settings(self._path) if from_file else old
        waiting = [key for key in NEED_A_RESTART if getattr(new, key) != getattr(old, key)]
        if _address(new) != _address(old):
            waiting.append("web")
        new = new.model_copy(update={key: getattr(old, key) for key in waiting})
        monitors = Registry(new).load()
        camera = running.camera
        if new.source != old.source:
            camera = Camera(new.source, monitors[None].fps if None in monitors else DEFAULT_FPS)
        links = dispatcher.links_for(new)
        if self.site and from_file:
            self.site.apply(new)
        return Setup(new, monitors, camera, links), waiting


def _address(settings: Settings) -> tuple[str, int] | None:
    return (settings.web.host, settings.web.port) if settings.web else None
