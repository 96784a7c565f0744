"""A camera on a named pipe that can fail in each way that real ones do, and logs what it showed."""

import fcntl
import os
import struct
import termios
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np

from blast_agent.bundle import Bundle, read_bundle
from blast_agent.bundle.npz import write_npz
from blast_agent.model.parameters import GateLevels
from blast_agent.store.clock import uptime
from tests.support.bundles import NOISE, scene, small_bundle

FPS, POOL, SHAPE = 50, 400, (24, 32)
GOOD = scene(POOL).astype(np.float32)
FAULTY = scene(POOL, faults=[(0, POOL)], seed=2).astype(np.float32)
DARK = np.random.default_rng(3).normal(500, NOISE, GOOD.shape).round().astype(np.float32)

Truth = Literal["good", "faulty", "dark", "useless"]
Picture = Callable[[int], np.ndarray | None]
"""From the count of frames so far to the next one, or to None for no frame."""


def from_pool(frames: np.ndarray) -> Picture:
    return lambda number: frames[number % len(frames)]


def stored_bundle(path: Path) -> Path:
    """Format 1, written down rather than trained."""
    plain = read_bundle(small_bundle(path, clear_s=0.1))
    gate = GateLevels(on=1100.0, off=900.0, cold=700.0, cooling_s=0.1, lead_s=0.04, trail_s=0.0)
    with path.open("wb") as file:
        write_npz(Bundle.of(plain.manifest.model_copy(update={"gate": gate}), plain.arrays), file)
    return path


def fitted_bundle(path: Path) -> Path:
    """What `fit` makes today, from the same scene with a pause of the laser every four seconds."""
    import blast_training

    references = [scene(1500, seed=seed).astype(np.float32) for seed in (11, 12)]
    for seed, frames in enumerate(references):
        paused = np.arange(len(frames)) % 200 >= 180
        frames[paused] = np.random.default_rng(seed).normal(500, NOISE, (paused.sum(), *SHAPE)).round()
    blast_training.fit(references, path, fps=FPS, clear_s=0.1)
    return path


class Camera:
    """`log` has the time and the truth of each frame that had a reader."""

    def __init__(self, path: Path) -> None:
        os.mkfifo(path)
        self.settings = {"uri": str(path), "shape": list(SHAPE), "dtype": "float32"}
        self.log: list[tuple[float, Truth]] = []
        self.show("good", from_pool(GOOD))
        self._pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._thread.start()

    def show(self, truth: Truth, picture: Picture, fps: float = FPS) -> None:
        self._showing = truth, picture, fps

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        os.close(self._pipe)

    def _send(self) -> None:
        number, due = 0, uptime()
        while not self._closing.wait(max(0.0, due - uptime())):
            truth, picture, fps = self._showing
            number, due = number + 1, max(due, uptime() - 1 / fps) + 1 / fps
            (unread,) = struct.unpack("i", fcntl.ioctl(self._pipe, termios.FIONREAD, bytes(4)))
            # Like a real camera, it keeps next to nothing for a reader that is away.
            if (frame := picture(number)) is not None and unread <= 2 * frame.nbytes:
                os.write(self._pipe, frame.tobytes())
                self.log.append((uptime(), truth))
