"""Disk space that is set aside while there is some, and takes the store's changes while the disk is full.

The file is made at full size and only ever overwritten, so writing it needs no new block. Its head is one line of JSON
with what changes all the time: the counters and the present span. After `HEAD` bytes comes a line for each other row.
"""

import json
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from blast_agent.files import atomic_write
from blast_agent.store.database import Change, tables
from blast_agent.store.layout import STEPS
from blast_agent.store.state_dir import NewerNoteError

FILE_NAME = "events.reserve"
VERSION = 1
SIZE = 2_000_000
"""The file's size in bytes: room for about 2,000 events. It never takes over a quarter of the disk's free space."""
HEAD = 8192


class Held(NamedTuple):
    """What waits in the reserve, and the byte offset of its end."""

    changes: list[Change]
    counters: dict[str, int] | None
    end: int


def read_reserve(state_dir: Path) -> Held:
    """What waits in the reserve. A line that a crash cut short is left out."""
    path = state_dir / FILE_NAME
    try:
        with path.open("rb") as file:
            head = file.read(HEAD + 1)
            body = (head[HEAD:] + file.read(SIZE)).partition(b"\0")[0] if head[HEAD:].strip(b"\0") else b""
    except OSError:
        return Held([], None, HEAD)
    lines, counters = [], None
    for line in (whole := body[: body.rfind(b"\n") + 1]).splitlines():
        with suppress(ValueError):
            lines.append(json.loads(line))
    try:
        note = json.loads(head[:HEAD].partition(b"\n")[0])
        newer = note["version"] > VERSION
        counters = {str(name): int(value) for name, value in note["counters"].items()}
        lines += note["changes"]
    except (ValueError, KeyError, TypeError, AttributeError):
        newer = False
    if newer:
        raise NewerNoteError(f"{path} was written by a newer blast-agent; upgrade this one.")
    return Held([(line[0], line[1]) for line in lines if _fits(line)], counters, HEAD + len(whole))


def _fits(line: object) -> bool:
    match line:
        case [str(table), dict(row)] if columns := tables(len(STEPS)).get(table):
            return row.keys() == columns.keys()
    return False


class Reserve:
    """Writes to `events.reserve`. It raises no disk errors."""

    def __init__(self, state_dir: Path, held: Held) -> None:
        self._path = state_dir / FILE_NAME
        self._end = held.end
        self._in_use = bool(held.changes or held.counters)

    def make(self) -> bool:
        """Set the space aside, or more of it if the disk was tight before; return whether the file is new."""
        with suppress(OSError):
            has = self._path.stat().st_size if self._path.exists() else 0
            if has >= SIZE or (has and self._in_use):
                return False
            size = min(SIZE, shutil.disk_usage(self._path.parent).free // 4)
            if size >= max(2 * HEAD, min(2 * has, SIZE)):
                with atomic_write(self._path) as file:
                    file.write(bytes(size))
                self._end, self._in_use = HEAD, False
                return True
        return False

    def append(self, changes: Iterable[Change]) -> list[bool]:
        """Add rows, and return for each whether it was written. The second half of the space is kept for events."""
        changes = list(changes)
        try:
            with self._path.open("rb+") as file:
                size, end, kept = file.seek(0, os.SEEK_END), file.seek(self._end), []
                for table, row in changes:
                    line = json.dumps([table, row]).encode() + b"\n"
                    kept.append(end + len(line) < (size if table == "events" else size // 2))
                    if kept[-1]:
                        self._in_use = True
                        end += file.write(line)
                file.write(b"\0")  # What a failed write left here must not be read as the next line.
                file.flush()
                if any(table == "events" for table, _ in changes):
                    os.fsync(file.fileno())
        except OSError:
            return [False] * len(changes)
        self._end = end
        return kept

    def set_head(self, counters: Mapping[str, int], changes: list[Change]) -> None:
        """Overwrite the head with the counters and the present span."""
        for some in (changes, []):
            line = json.dumps({"version": VERSION, "counters": counters, "changes": some}).encode() + b"\n"
            if len(line) <= HEAD:
                with suppress(OSError), self._path.open("rb+") as file:
                    self._in_use = True
                    file.write(line)
                return

    def clear(self) -> None:
        """Empty the reserve. Call it once all its changes have been saved in the store."""
        if self._in_use:
            with suppress(OSError), self._path.open("rb+") as file:
                file.write(bytes(os.fstat(file.fileno()).st_size))
                file.flush()
                os.fsync(file.fileno())
                self._end, self._in_use = HEAD, False
