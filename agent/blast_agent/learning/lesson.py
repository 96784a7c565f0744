"""The stretch of a stream that a monitor with no bundle learns from, kept in a temporary file until it has."""

import errno
import math
import shutil
import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import IO, NamedTuple

import numpy as np

from blast_agent.learning.recordings import Recording, Shot

LESSON_S = 30.0
"""Of deposition: a few tracks, with their corners and gaps."""
LEAST_FRAMES, MOST_FRAMES, MOST_BYTES = 150, 200_000, 2_000_000_000
"""A slow camera needs longer. A lesson also ends at either limit."""
SMALL_BYTES = 200_000_000
"""Beyond this a lesson takes no more than half of the disk's free space, and a first one is not kept once learnt."""
LIT, BRIGHT = 1 / 8, 0.3
"""Shares of the highest contrast that has lasted. A frame is kept above the first, and counts above the second."""
BEFORE_S, AFTER_S = 0.5, 2.0
"""Of a pause, only this much is kept before and after a track."""


class _Kept(NamedTuple):
    """A frame in the file. The pixels of its `shot` are a stand-in of the same shape and type."""

    shot: Shot
    offset: int
    time_s: float
    contrast: float


class Lesson:
    """One thread may `add` while another plays."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._file: IO[bytes] | None = None
        self._kept: list[_Kept] = []
        self._dark: deque[_Kept] = deque()
        self._seconds: defaultdict[int, float] = defaultdict(float)
        """By half-octaves of contrast."""
        self.size, self._most_bytes, self._top, self._lit_at = 0, MOST_BYTES, 0.0, -math.inf
        self.bright_s = self._kept_s = 0.0

    def __len__(self) -> int:
        return len(self._kept)

    @property
    def progress(self) -> float:
        """1 once there is enough to learn from, or no room for more."""
        room = max(self.size / self._most_bytes, len(self) / MOST_FRAMES)
        return min(max(min(max(self.bright_s, self._kept_s / 4) / LESSON_S, len(self) / LEAST_FRAMES), room), 1.0)

    def is_lit(self, contrast: float) -> bool:
        return contrast > LIT * self._top

    def add(self, shot: Shot, time_s: float, span_s: float, contrast: float) -> None:
        """`time_s` is on a steady clock, and `contrast` is 0 for a frame that shows no process. Raises `OSError`."""
        kept = _Kept(shot._replace(pixels=shot.pixels.copy(), context=dict(shot.context or {})), 0, time_s, contrast)
        self._dark.append(kept)
        if contrast:
            self._lit_at = time_s
            self._count(contrast, span_s)
        while self._dark and time_s - self._lit_at <= AFTER_S:
            self._write(self._dark.popleft())
        while self._dark and time_s - self._dark[0].time_s > BEFORE_S:
            self._dark.popleft()

    def _count(self, contrast: float, span_s: float) -> None:
        """What seemed bright, such as an idle cell's lamp, no longer counts once something far brighter has lasted."""
        self._seconds[round(2 * math.log2(contrast))] += span_s
        top, self.bright_s, self._kept_s = 0.0, 0.0, 0.0
        for step, seconds in sorted(self._seconds.items(), reverse=True):
            level = 2 ** (step / 2)
            self.bright_s += seconds * (level > BRIGHT * top)
            self._kept_s += seconds * (level > LIT * top)
            top = top or level * (self.bright_s >= 1)
        self._top = top

    def _write(self, kept: _Kept) -> None:
        pixels = kept.shot.pixels
        with self._lock:
            if self._file is None:
                self._file = TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                free = shutil.disk_usage(self._folder or gettempdir()).free
                self._most_bytes = min(max(free // 2, SMALL_BYTES), MOST_BYTES)
            self._file.seek(self.size)
            if self._file.write(pixels.data) < pixels.nbytes:
                raise OSError(errno.ENOSPC, "the disk is full")
        stand_in = np.broadcast_to(pixels.dtype.type(0), pixels.shape).view(pixels.dtype)
        self._kept.append(kept._replace(shot=kept.shot._replace(pixels=stand_in), offset=self.size))
        self.size += pixels.nbytes

    def _play(self, frames: Sequence[_Kept]) -> Iterator[Shot]:
        for shot, offset, *_ in frames:
            assert self._file
            with self._lock:
                self._file.seek(offset)
                data = self._file.read(shot.pixels.nbytes)
            yield shot._replace(pixels=np.frombuffer(data, shot.pixels.dtype).reshape(shot.pixels.shape))

    def play(self, start: int, stop: int) -> Iterator[Shot]:
        return self._play(self._kept[start:stop])

    def recording(self, name: str, unit: str) -> Recording:
        """All that has come so far, but for the middle of each pause. Its rate is the measured one."""
        times = np.array([each.time_s for each in self._kept])
        lit = times[[self.is_lit(each.contrast) for each in self._kept]]
        near = np.searchsorted(lit, times + BEFORE_S, "right") > np.searchsorted(lit, times - AFTER_S)
        frames = [each for each, wanted in zip(self._kept, near, strict=True) if wanted]
        # Frames may come in bursts or share a time, so the rate is taken over several. The median leaves out pauses.
        numbers = np.array([each.shot.number for each in self._kept])
        apart = max(len(times) // 100, int(np.median(np.unique(times, return_counts=True)[1])))
        fps = 1 / np.median((times[apart:] - times[:-apart]) / np.maximum(numbers[apart:] - numbers[:-apart], 1))
        return Recording(name, float(f"{fps:.4g}"), lambda: self._play(frames), len(frames), unit)
