"""Pictures and a lossless clip of each process alarm, in a folder that keeps under a cap."""

import logging
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blast_agent import Monitor, Reading
from blast_agent.errors import InputError
from blast_agent.events import Event
from blast_agent.files import atomic_write
from blast_agent.sources import Frame
from blast_agent.sources.recording import RecordingWriter
from blast_agent.store.evidence import CLIP, INCIDENT_ID
from blast_agent.store.reader import Reader
from blast_agent.store.snapshots import Picture, draw_snapshots

log = logging.getLogger(__name__)

# A clip reaches back from the alarm to the first of these limits, and goes on after it for half as long.
LEAD_S, LEAD_FRAMES, LEAD_BYTES = 4.0, 1000, 48_000_000
BACKLOG = 6
"""How many writes may wait for the disk. Later evidence is lost."""
CALM_EVERY_S, CALM_FRAMES = 0.25, 32
"""The spacing in seconds, and the number, of the low-scoring frames kept as candidates for the `before` picture."""
LEAST_CALM = 4
"""The fewest low-scoring frames before a change from which a `before` picture is chosen.

With fewer, the fault may have been there from the start, since a score takes time to rise.
"""
BREATH_S = 0.0005
"""The pause in seconds after each frame of a clip is written, which lets the main loop run."""
HEAD_START_S = 0.05
"""The seconds to wait before drawing an alarm's pictures, so that the alarm itself is published first."""


@dataclass
class _Clip:
    incident: str
    frames: deque[tuple[Frame, Mapping[str, Any]]]
    until_s: float
    most: int
    unit: str
    deadline: float

    @property
    def complete(self) -> bool:
        return len(self.frames) >= self.most or self.frames[-1][0].time_s >= self.until_s


class ClipWriter:
    """Buffers the recent frames, and saves the pictures and the clip of each process alarm.

    `keep` and `collect` run in the main loop; a thread writes, so a slow disk costs only evidence.
    """

    def __init__(self, folder: Path, max_mb: float) -> None:
        self.folder, self.max_mb = folder, max_mb
        self.problem: str | None = None
        self.written = 0
        self._recent: deque[tuple[Frame, Mapping[str, Any]]] = deque()
        self._calm: deque[tuple[Frame, Mapping[str, Any]]] = deque()
        self._clips: deque[_Clip] = deque()
        self._sizes: dict[Path, int] | None = None
        self._writer = ThreadPoolExecutor(1, "evidence")
        self._backlog = threading.BoundedSemaphore(BACKLOG)
        self._closing = threading.Event()

    def keep(self, frame: Frame, reading: Reading | None, context: Mapping[str, Any]) -> None:
        """Remember a frame that fitted the monitor."""
        if not self.max_mb:
            return
        recent, pixels = self._recent, frame.pixels
        if recent and not follows(recent[-1][0], frame):
            self.flush()
            recent.clear()
            self._calm.clear()
        recent.append((frame, context))
        most = max(2, min(LEAD_FRAMES, LEAD_BYTES // pixels.nbytes))
        while len(recent) > most or recent[0][0].time_s < frame.time_s - LEAD_S:
            recent.popleft()
        calm = reading is not None and reading.state == "watching" and reading.score < reading.threshold / 2
        if calm and (not self._calm or frame.time_s >= self._calm[-1][0].time_s + CALM_EVERY_S):
            self._calm.append(recent[-1])
            if len(self._calm) > max(LEAST_CALM, min(CALM_FRAMES, most // 4)):
                self._calm.popleft()
        for clip in self._clips:
            clip.frames.append(recent[-1])
        while self._clips and self._clips[0].complete:
            self._write_clip(self._clips.popleft())

    def collect(self, alarm: Event, monitor: Monitor, unit: str, now: float) -> None:
        """Begin the evidence of an alarm that the last frame raised."""
        if not self.max_mb:
            return
        pictures = self.pictures(alarm, monitor, unit)

        def write(folder: Path) -> None:
            time.sleep(HEAD_START_S)
            write_pictures(folder, pictures)

        self._submit(alarm["id"], write)
        frames = self._recent.copy()
        after = frames[-1][0]
        most = len(frames) + max(1, min(LEAD_FRAMES, LEAD_BYTES // after.pixels.nbytes) // 2)
        self._clips.append(_Clip(alarm["id"], frames, after.time_s + LEAD_S / 2, most, unit, now + LEAD_S))

    def pictures(self, alarm: Event, monitor: Monitor, unit: str) -> Iterator[tuple[str, bytes]]:
        """The name and PNG bytes of each picture of an alarm that the last frame raised, drawn on iteration."""
        by_model = monitor if alarm["probability"] is not None else None  # Not by a fixed limit.
        change, roi = (np.array(by_model.change_map()), by_model.roi) if by_model else (None, ())
        after = Picture.of(*self._recent[-1])
        earlier = [Picture.of(frame, context) for frame, context in self._calm if frame.number < alarm["change_frame"]]
        alike = [each for each in earlier if each.is_set_like(after)]
        expected = (
            monitor.expected_picture() if monitor.bundle_id and (len(earlier) < LEAST_CALM or not alike) else None
        )
        candidates = alike or earlier or [Picture.of(*(self._calm or self._recent)[0])]
        return draw_snapshots(candidates, after, change, roi, alarm["region"], unit, expected)

    def flush(self, now: float = np.inf) -> None:
        """Write the clips that have waited too long for their last frames, or all of them."""
        while self._clips and self._clips[0].deadline <= now:
            self._write_clip(self._clips.popleft())

    def close(self) -> None:
        self._closing.set()
        self.flush()
        self._writer.shutdown()

    def _write_clip(self, clip: _Clip) -> None:
        def write(folder: Path) -> None:
            draft = folder / f"{CLIP}.part"
            try:
                with RecordingWriter(draft, unit=clip.unit, source=f"alarm {clip.incident}") as writer:
                    while clip.frames:
                        writer.write(*clip.frames.popleft())
                        # Done at one go, this would hold up the main loop for a tenth of a second.
                        self._closing.wait(BREATH_S)
                draft.replace(folder / CLIP)
            finally:
                draft.unlink(missing_ok=True)

        self._submit(clip.incident, write)

    def _submit(self, incident: str, write: Callable[[Path], object]) -> None:
        if self._backlog.acquire(blocking=False):
            self._writer.submit(self._write, self.folder / incident, write)
        else:
            self._report("the disk is too slow for so many alarms")

    def _write(self, folder: Path, write: Callable[[Path], object]) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            write(folder)
            self.problem = None
            self._trim(folder)
        except (OSError, InputError) as error:
            self._report(str(error))
        except Exception:
            log.exception("Could not write the evidence in %s.", folder)
        finally:
            self.written += 1
            self._backlog.release()

    def _trim(self, newest: Path) -> None:
        """Delete the oldest incidents' evidence until the rest fits. That of an incident with a verdict stays."""
        if self._sizes is None:
            found = [path for path in self.folder.iterdir() if INCIDENT_ID.fullmatch(path.name) and path != newest]
            self._sizes = {path: folder_size(path) for path in sorted(found, key=lambda path: path.stat().st_mtime)}
        sizes, cap = self._sizes, self.max_mb * 1e6
        if folder_size(newest) > cap:
            (newest / CLIP).unlink(missing_ok=True)
            self._report("one alarm's evidence is larger than evidence.max_mb")
        sizes[newest] = folder_size(newest)
        excess = sum(sizes.values()) - cap
        if excess <= 0:
            return
        with Reader(self.folder.parent) as reader:
            reviewed = set(reader.column("SELECT id FROM verdicts WHERE subject = 'incident'"))
        for folder in [folder for folder in sizes if folder.name in reviewed and not folder.exists()]:
            excess -= sizes.pop(folder)
        for folder in list(sizes):
            if excess <= 0:
                break
            if folder.name not in reviewed:
                shutil.rmtree(folder, ignore_errors=True)
                excess -= sizes.pop(folder)
        if newest not in sizes and sizes:
            self._report("evidence.max_mb is used up by incidents that have a verdict")

    def _report(self, cause: str) -> None:
        if self.problem is None:
            log.warning("Some evidence was not kept: %s.", cause)
        self.problem = f"some was not kept: {cause}"


def write_pictures(folder: Path, pictures: Iterator[tuple[str, bytes]]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, png in pictures:
        with atomic_write(folder / f"{name}.png") as file:
            file.write(png)


def follows(last: Frame, frame: Frame) -> bool:
    """Whether `frame` can follow `last` in one recording: the same size and type, and a higher number."""
    same = (last.pixels.shape, last.pixels.dtype) == (frame.pixels.shape, frame.pixels.dtype)
    return same and frame.number > last.number


def folder_size(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.glob("*"))
