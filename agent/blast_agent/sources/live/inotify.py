"""Which files of a folder are open for writing, by Linux's inotify. It cannot see writers on another machine."""

import ctypes
import os
import struct
import sys
from contextlib import suppress
from pathlib import Path

_MODIFY, _CLOSE_WRITE, _MOVED_FROM, _MOVED_TO, _DELETE, _OVERFLOW = 0x2, 0x8, 0x40, 0x80, 0x200, 0x4000
_EVENT = struct.Struct("iIII")


class Writers:
    """Follows which files have been written to and not yet closed. Without inotify it reports none."""

    def __init__(self, folder: Path) -> None:
        self.open: set[str] = set()
        self._events = -1
        if sys.platform == "linux":
            libc = ctypes.CDLL(None)
            self._events = libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
            mask = _MODIFY | _CLOSE_WRITE | _MOVED_FROM | _MOVED_TO | _DELETE
            libc.inotify_add_watch(self._events, os.fsencode(folder), mask)

    def update(self) -> set[str]:
        """Bring `open` up to date, and give the names that were written since the last call."""
        written = set()
        with suppress(OSError):
            while data := os.read(self._events, 2**16):
                at = 0
                while at < len(data):
                    _, mask, _, size = _EVENT.unpack_from(data, at)
                    at += _EVENT.size + size
                    name = os.fsdecode(data[at - size : at].rstrip(b"\0"))
                    if mask & _OVERFLOW:
                        self.open.clear()
                    elif mask & _MODIFY:
                        self.open.add(name)
                    else:
                        self.open.discard(name)
                    if mask & (_MODIFY | _MOVED_TO):
                        written.add(name)
        return written

    def close(self) -> None:
        if self._events >= 0:
            os.close(self._events)
            self._events = -1
