"""Builds as lossless recordings, in a folder that keeps under a cap.

With a cap from the settings it keeps whole builds, and a loss is a `problem`. With none it keeps the first part of each
recent build, as far as it can. It marks those folders, and neither counts nor deletes any other.
"""

import logging
import math
import re
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

from blast_agent.errors import InputError
from blast_agent.sources.base import Frame
from blast_agent.sources.recording import SUFFIX, RecordingWriter
from blast_agent.store.clips import folder_size, follows
from blast_agent.store.reader import Reader

log = logging.getLogger(__name__)

BACKLOG_BYTES = 40_000_000
FRAME_OVERHEAD = 1000
"""About how many bytes Python needs to hold a frame, beside its pixels."""
LEAST_FREE_BYTES = 500_000_000
"""The space that the footage leaves free on the disk, for the alarms and the record."""
RECENT_MB, FIRST_PART_MB = 2000, 400
"""With no cap in the settings: the most for all builds, and for one."""
NEWEST = 2
"""So many of the recent builds outlast those with a verdict, so that there is time to learn from them."""
MARK = "recent"
RETRY_S = 5.0
_FOLDER = re.compile(r"\d{6,}-\d{8}T\d{6}Z")


class FootageWriter:
    """Compresses and writes in a thread. When that falls behind, frames are left out of the footage.

    The main loop asks `admit` for each frame. Every frame admitted must come to `write`.
    """

    def __init__(self, state_dir: Path, max_mb: float | None) -> None:
        self.max_mb, self.unit = max_mb, ""
        self._lost: str | None = None
        self._state_dir = state_dir
        self._admitted = self._released = 0  # Bytes. Each is written by one thread.
        self._left_out = self._left_out_seen = 0
        self._queue: SimpleQueue[tuple[Path | None, list[Frame]] | None] = SimpleQueue()
        self._folder: Path | None = None
        self._writer: RecordingWriter | None = None
        self._last: Frame | None = None
        self._room = self._retry_at = self._look_at = 0.0
        self._thread = threading.Thread(target=self._run, name="footage", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        """Why footage that the settings ask for was lost, in the latest build."""
        return self._lost if self.max_mb else None

    def admit(self, frame: Frame, behind: bool) -> bool:
        """Whether there is room for this frame. There is none while the main loop is `behind` the camera."""
        if behind or self._admitted - self._released > BACKLOG_BYTES:
            self._left_out += 1
            return False
        self._admitted += frame.pixels.nbytes + FRAME_OVERHEAD
        return True

    def write(self, folder: Path | None, frames: list[Frame]) -> None:
        """Add frames to the build in `folder`. With None they are let go, and the open recording is closed."""
        self._queue.put((folder, frames))

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()

    def _run(self) -> None:
        while work := self._queue.get():
            folder, frames = work
            try:
                self._write(folder, frames)
            except Exception as error:
                if not isinstance(error, OSError | InputError):
                    log.exception("Could not write the footage in %s.", folder)
                self._report(getattr(error, "strerror", None) or str(error))
                self._retry_at = time.monotonic() + RETRY_S
                self._finish()
            self._released += sum(frame.pixels.nbytes + FRAME_OVERHEAD for frame in frames)
        self._finish()

    def _write(self, folder: Path | None, frames: list[Frame]) -> None:
        if folder is None:
            self._finish()
            return
        if folder != self._folder or (self._writer and not folder.exists()):
            self._finish()
            self._folder, self._room, self._retry_at, self._lost = folder, 0.0, 0.0, None
        if self._left_out > self._left_out_seen:
            self._left_out_seen = self._left_out
            self._report("the disk or the processor is too slow for it")
        if time.monotonic() < self._retry_at:
            return
        for frame in frames:
            needed = 1.1 * frame.pixels.nbytes + 4 * FRAME_OVERHEAD
            if self._room < needed or time.monotonic() > self._look_at:
                self._make_room(folder, needed)
            if self._room < needed:  # Its first part is complete.
                self._retry_at = time.monotonic() + RETRY_S
                self._finish()
                return
            if self._last and not follows(self._last, frame):
                self._finish()
            if self._writer is None:
                number = max((int(file.stem) for file in folder.glob(f"[0-9][0-9][0-9][0-9]{SUFFIX}")), default=0) + 1
                self._writer = RecordingWriter(folder / f"{number:04d}{SUFFIX}", unit=self.unit, compress=True)
                self._room -= self._writer.size
            before = self._writer.size
            self._writer.write(frame)
            self._last, self._room = frame, self._room - (self._writer.size - before)

    def _make_room(self, current: Path, needed: float) -> None:
        """Delete other builds until `needed` bytes fit, unless this one has had its share."""
        max_mb, is_new = self.max_mb, not current.exists()
        current.mkdir(parents=True, exist_ok=True)
        self._look_at = time.monotonic() + 12 * RETRY_S
        folders = [path for path in sorted(current.parent.iterdir()) if _FOLDER.fullmatch(path.name)]
        share = math.inf
        if max_mb is None:
            if is_new:
                (current / MARK).touch()
            folders = [path for path in folders if (path / MARK).exists()]
            share = FIRST_PART_MB * 1e6 - folder_size(current)
        elif max_mb:
            (current / MARK).unlink(missing_ok=True)
        if max_mb == 0 or share < needed:
            self._room = 0.0
            return
        sizes = {path: folder_size(path) for path in folders}
        under_cap = (max_mb or RECENT_MB) * 1e6 - sum(sizes.values())
        free = shutil.disk_usage(current).free - LEAST_FREE_BYTES
        room, spare = min(under_cap, free), self._spare([path for path in folders if path != current], max_mb)
        while room < needed and (folder := next(spare, None)):
            shutil.rmtree(folder)
            room += sizes[folder]
        self._room = min(room, share)
        if room < needed:
            full = "records.footage_mb is used up by this build and by those that have a verdict"
            raise InputError(full if under_cap < free else "the disk is nearly full")

    def _spare(self, folders: list[Path], max_mb: float | None) -> Iterator[Path]:
        """The folders that may go, in the order in which they do."""
        with Reader(self._state_dir) as reader:
            reviewed = reader.reviewed_footage()
        older, newest = (folders, []) if max_mb else (folders[:-NEWEST], folders[-NEWEST:])
        yield from (folder for folder in older if folder not in reviewed)
        for folder in [] if max_mb else [*(folder for folder in older if folder in reviewed), *newest]:
            if folder in reviewed:
                log.warning(
                    "Deleting %s, although its build has a verdict. Set records.footage_mb to keep such.", folder
                )
            yield folder

    def _finish(self) -> None:
        writer, self._writer, self._last = self._writer, None, None
        if writer:
            with suppress(OSError):  # A recording that was not closed can still be read.
                writer.close()

    def _report(self, cause: str) -> None:
        if self._lost is None:
            log.warning("Some footage was not kept: %s.", cause)
        self._lost = f"some footage was not kept: {cause}"
