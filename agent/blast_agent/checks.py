"""Trying each part of a setup, without disturbing an agent that is running on it."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

from blast_agent import Monitor
from blast_agent.bundle import read_bundle
from blast_agent.bundle.registry import Registry
from blast_agent.camera_check import DARK, check_camera
from blast_agent.errors import InputError
from blast_agent.learning.lesson import LESSON_S
from blast_agent.links.mqtt.credentials import read_password, tls_context
from blast_agent.links.mqtt.publisher import check_broker
from blast_agent.links.mqtt.settings import CREDENTIAL
from blast_agent.links.opcua import require_extra
from blast_agent.service.camera import Camera
from blast_agent.settings import Settings
from blast_agent.store.learnt import learnt_files
from blast_agent.store.state_dir import StateDir
from blast_agent.support.numbers import size_text
from blast_agent.views.records import Records
from blast_agent.watch.self_taught import DEFAULT_FPS
from blast_agent.watch.spans import LEARNING
from blast_agent.web.site import listen, url_of


class Finding(NamedTuple):
    """The result of checking one part of a setup, such as `source` or `broker`: one line of `check`."""

    part: str
    ok: bool
    text: str


class Checks:
    """The checks of one setup. Iterating runs them, and gives a `Finding` for each part.

    With `files_only`, it opens nothing but the files that the settings name.
    """

    def __init__(self, settings: Settings, *, files_only: bool = False) -> None:
        self._settings, self._files_only = settings, files_only
        self._monitors: dict[str, Monitor] = {}
        self._low = self._high = math.inf  # the range of the references' pixels; the lowest over all bundles
        self._running = False

    def __iter__(self) -> Iterator[Finding]:
        settings = self._settings
        trials: dict[str, Callable[[], str]] = {"state_dir": self._state}
        trials["bundle"] = partial(self._bundle, "bundle", None)
        for recipe in settings.recipes:
            trials[f"recipes.{recipe}"] = partial(self._bundle, f"recipes.{recipe}", recipe)
        if settings.limits.given or settings.limits.recipes:
            trials["limits"] = self._limits
        trials["source"] = self._source
        if settings.mqtt:
            trials["broker"] = partial(check_broker, settings.device_id, settings.mqtt)
        if settings.opcua:
            trials["opcua"] = self._controller
        if settings.web:
            trials["web"] = self._page
        if self._files_only:
            trials = {
                part: trial for part, trial in trials.items() if part.startswith(("bundle", "recipes.", "limits"))
            }
            trials["secrets"] = self._secrets
        for part, trial in trials.items():
            try:
                yield Finding(part, True, trial())
            except (InputError, OSError) as error:
                yield Finding(part, False, str(error))

    def _state(self) -> str:
        root = self._settings.state_dir
        nearest = next(folder for folder in (root, *root.parents) if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"This user cannot write in {nearest}; choose another folder, or another user.")
        self._running = StateDir(root).in_use()
        with Records(root) as records:
            records.search(limit=1)
        return f"{root} is {'in use by a running agent' if self._running else 'free, and can be written'}."

    def _bundle(self, part: str, recipe: str | None) -> str:
        if (path := Registry(self._settings).in_use().get(recipe)) is None:
            kept = len(learnt_files(StateDir(self._settings.state_dir).learnt))
            learnt = f" It has learnt {kept} so far." * bool(kept)
            return (
                f"There is none, so the agent learns each recipe from its first {LESSON_S:g} s of deposition.{learnt}"
            )
        monitor = self._monitors[part] = Monitor.load(path)
        bundle = read_bundle(path)
        levels = bundle.manifest.preparation
        self._low, self._high = min(self._low, levels.low), min(self._high, levels.high)
        size = size_text(monitor.frame_shape)
        return f"{path} is bundle {monitor.bundle_id}, for {size} at {monitor.fps:g} frames/s{bundle.rate_note}."

    def _limits(self) -> str:
        """Which limits are in force for which recipe. Those of a recipe that the machine never names watch nothing."""
        limits, told = self._settings.limits, []
        for recipe in (*limits.recipes, None):
            own = limits.of(recipe)
            names = ", ".join([*own.bands, *own.signals])
            whose = f'"{recipe}"' if recipe else "any other recipe" if limits.recipes else "any recipe"
            told.append(f"for {whose}, " + (f"{names}, held for {own.hold_s:g} s" if names else "none"))
        text = "; ".join(told)
        return f"F{text[1:]}.{' A recipe is matched in any case.' * bool(limits.recipes)}"

    def _secrets(self) -> str:
        mqtt, opcua, web = self._settings.mqtt, self._settings.opcua, self._settings.web
        if web:
            web.read_token()
        if opcua:
            require_extra()
        named = "".join(section.model_dump_json() for section in (mqtt, opcua) if section)
        if CREDENTIAL in named and not os.environ.get("CREDENTIALS_DIRECTORY"):
            return "Some are systemd credentials, which only the service can read."
        if opcua:
            from blast_agent.links.opcua.certificates import read_identity

            read_identity(opcua)
        if mqtt:
            read_password(mqtt)
            tls_context(mqtt)
        return "Any passwords, certificates and tokens can be read."

    def _controller(self) -> str:
        require_extra()
        from blast_agent.links.opcua.survey import check_server

        assert self._settings.opcua
        return check_server(self._settings.opcua, self._settings.context)

    def _source(self) -> str:
        default = self._monitors.get("bundle")
        camera = Camera(self._settings.source, default.fps if default else DEFAULT_FPS)
        if self._running and camera.capture.live:
            # A camera takes one client, and a second reader of a pipe would steal frames.
            with Records(self._settings.state_dir) as records:
                last = next(iter(records.silence()), None) or records.last_span()
            if last and last["cause"] == LEARNING:
                return f"The running agent is learning from {camera.name}, so it was not opened again."
            if last and last["blind_s"] > 0.99 * (last["until"] - last["at"]):
                raise InputError(f"The running agent is not watching {camera.name}: {last['cause']}")
            dark = f" {DARK}" if last and not (last["watching_s"] or last["alarm_s"]) else ""
            return f"The running agent is watching {camera.name}, so it was not opened again.{dark}"
        with closing(camera):
            return check_camera(camera, self._monitors or {"learning": Monitor(fps=DEFAULT_FPS)}, self._low, self._high)

    def _page(self) -> str:
        assert self._settings.web
        self._settings.web.read_token()
        if self._running:
            return "The running agent holds the port."
        with listen(self._settings.web) as listener:
            return f"The page can be served at {url_of(self._settings.web, listener)}"


def ask_for_test_alarm(settings: Settings) -> None:
    """Leave a request for the running agent, and wait until it has taken it."""
    folder = StateDir(settings.state_dir)
    if not folder.in_use():
        raise InputError(f"No agent is running on {folder.root}; start one before asking for a test alarm.")
    folder.test_request.touch()
    deadline = time.monotonic() + 20
    while folder.test_request.exists():
        if time.monotonic() > deadline:
            folder.test_request.unlink(missing_ok=True)
            raise InputError("The running agent did not take the request for a test alarm; see its log.")
        time.sleep(0.05)
