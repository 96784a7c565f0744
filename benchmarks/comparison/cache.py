"""Simulated footage on disk. It is read back as a user's files are, log and all."""

import hashlib
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np

from blast_agent.learning.recordings import Recording, Shot
from blast_agent.sources import SourceOptions
from blast_training import simulate
from blast_training.simulate.cell import Cell
from blast_training.simulate.control import History
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_part
from blast_training.simulate.truth import Truth, log_path, truth_path

LEAST_FREE = 10e9
"""Footage is not kept on a disk with fewer bytes free."""


def _digest(*things: object) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()[:16]


class Cache:
    """Keeps at most about `most_bytes` under `root`. A change to the simulator's code discards all of it."""

    def __init__(self, root: Path, most_bytes: float) -> None:
        code = [path.read_bytes() for path in sorted(Path(simulate.__file__).parent.glob("*.py"))]
        self._folder, self._most_bytes = root / f"footage-{_digest(code, np.__version__, cv2.__version__)}", most_bytes
        for stale in root.glob("footage-" + 16 * "[0-9a-f]"):
            if stale != self._folder:
                shutil.rmtree(stale)

    @contextmanager
    def build(
        self,
        cell: Cell,
        seconds: float,
        seed: int,
        shape: str,
        *faults: Fault,
        first: int = 0,
        good: Callable[[], History] | None = None,
    ) -> Iterator[tuple[Recording, Truth]]:
        """What `simulate_part` gives; `good` is called only if it must run. What has no room is deleted after use.

        What came first stays: the builds are always played in the same order, so making room would save nothing.
        """
        folder = self._folder / _digest(cell, seconds, seed, shape, faults, first)
        path, kept = folder / "build.npy", folder.exists()
        if not kept:
            self._folder.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(dir=self._folder) as draft:
                simulate_part(seconds, seed, shape, *faults, cell=cell, first=first, good=good and good()).save(
                    Path(draft) / path.name
                )
                Path(draft).rename(folder)
            kept = self._has_room()
        try:
            truth = Truth.model_validate_json(truth_path(path).read_bytes())
            log = {"context": str(log_path(path)), "context_start": f"{first / truth.fps:.7f}"} if cell.log else {}
            stored = Recording.open(str(path), SourceOptions(fps=truth.fps, **log), truth.fps)

            def play() -> Iterator[Shot]:
                for number, shot in enumerate(stored.play(), first):
                    yield shot._replace(number=number, time_s=number / truth.fps)

            yield replace(stored, play=play), truth
        finally:
            if not kept:
                shutil.rmtree(folder)

    def _has_room(self) -> bool:
        try:
            size = sum(path.stat().st_size for path in self._folder.glob("*/build.npy"))
        except FileNotFoundError:  # Another worker has just deleted a build, for want of room.
            return False
        return size <= self._most_bytes and shutil.disk_usage(self._folder).free > LEAST_FREE
