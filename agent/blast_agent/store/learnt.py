"""What the self-taught monitors have learnt, kept in the state folder as one ordinary bundle for each recipe."""

import hashlib
import json
import logging
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from blast_agent.bundle import Bundle, read_bundle
from blast_agent.bundle.npz import write_npz
from blast_agent.errors import InputError
from blast_agent.files import atomic_write
from blast_agent.watch.self_taught import Learnt

log = logging.getLogger(__name__)

RETRY_S = 10.0


def learnt_files(folder: Path) -> list[Path]:
    """Oldest first."""
    with suppress(OSError):
        return sorted(folder.glob("*.npz"), key=lambda path: path.stat().st_mtime_ns)
    return []


def read_learnt(path: Path) -> tuple[str | None, str, Bundle]:
    """A file's recipe, camera and bundle. Raises `InputError`."""
    bundle = read_bundle(path)
    with suppress(KeyError, TypeError, ValueError):
        recipe, camera = json.loads(bundle.manifest.provenance["kept_for"])
        if path.name == _name(recipe):
            return recipe, camera, bundle
    raise InputError(f"{path} is not a bundle that the agent kept there.")


def _name(recipe: str | None) -> str:
    """A recipe is anybody's text, so it is never part of a path."""
    return f"{hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:16]}.npz"


class LearntFiles:
    """Keeps `folder` in step with what has been learnt, from a thread. `found` is what it held for this `camera`."""

    def __init__(self, folder: Path, camera: str) -> None:
        self.camera, self._folder = camera, folder
        self.found: dict[str | None, Bundle] = {}
        self.lost: list[str] = []
        """For each file that is of no use, why."""
        self.problem: str | None = None
        self._saved: dict[str | None, Bundle] = {}
        self._saving: Future[None] | None = None
        self._retry_at = 0.0
        self._writer = ThreadPoolExecutor(1, "learnt")
        for path in learnt_files(folder):
            try:
                recipe, its_camera, self._saved[recipe] = read_learnt(path)
            except InputError:
                aside = path.with_suffix(".unreadable")
                self.lost.append(f"{path} is damaged or from a newer release, and is set aside as {aside.name}")
                with suppress(OSError):
                    path.replace(aside)
                continue
            if its_camera == camera:
                self.found[recipe] = self._saved[recipe]
        if len(self.found) < len(self._saved):
            self.lost.append("the source has changed")

    def keep(self, learnt: Learnt, now: float) -> None:
        """Call a few times a second."""
        if self._changes(learnt) and (self._saving is None or self._saving.done()) and now >= self._retry_at:
            self._saving = self._writer.submit(self._save, learnt, self.camera, now)

    def close(self, learnt: Learnt) -> None:
        self._writer.shutdown()
        self._save(learnt, self.camera, 0.0)

    def _changes(self, learnt: Learnt) -> list[str | None]:
        saved = self._saved.copy()
        return [recipe for recipe in {*saved, *learnt} if saved.get(recipe) is not learnt.get(recipe)]

    def _save(self, learnt: Learnt, camera: str, now: float) -> None:
        problem = None
        for recipe in self._changes(learnt):
            try:
                self._write(self._folder / _name(recipe), learnt.get(recipe), json.dumps([recipe, camera]))
            except OSError as error:
                problem = f"what has been learnt cannot be saved in {self._folder} ({error.strerror})"
                problem += ", so a restart would lose it"
                continue
            if recipe in learnt:
                self._saved[recipe] = learnt[recipe]
            else:
                del self._saved[recipe]
        if problem and problem != self.problem:
            log.warning("W%s.", problem[1:])
        self.problem, self._retry_at = problem, now + RETRY_S * bool(problem)

    def _write(self, path: Path, bundle: Bundle | None, kept_for: str) -> None:
        if bundle is None:
            return path.unlink(missing_ok=True)
        provenance = bundle.manifest.provenance | {"kept_for": kept_for}
        self._folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            write_npz(replace(bundle, manifest=bundle.manifest.model_copy(update={"provenance": provenance})), file)
