"""Disk space that is set aside while there is some, and given back piece by piece once the disk is full."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

SIZE = 4_000_000
"""In bytes. It never takes over a quarter of the disk's free space."""
PIECE = 8192
"""No more is given back than one write needs, or whatever has filled the disk would take the rest."""
ROOM = 256_000
"""With this many bytes free, the disk is no longer full."""


class Ballast:
    """A file of zeros. It raises no disk errors."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._kept = self.size // 2
        self.in_use = False
        """Whether the disk has been full since it last had room."""

    @property
    def size(self) -> int:
        with suppress(OSError):
            return self._path.stat().st_size
        return 0

    def fill(self) -> None:
        """Set the space aside, or as much of it as the disk can spare."""
        with suppress(OSError):
            has, free = self.size, shutil.disk_usage(self._path.parent).free
            self.in_use &= free < ROOM
            if not self.in_use and (size := min(SIZE, (free + has) // 4)) > has:
                with self._path.open("ab") as file:
                    file.write(bytes(size - has))
                self._kept = size // 2

    def release(self, urgent: bool) -> bool:
        """Give back a piece, and return whether there was one. The second half is only for what is `urgent`."""
        self.in_use, has = True, self.size
        with suppress(OSError):
            if has > (0 if urgent else self._kept):
                os.truncate(self._path, max(0, has - PIECE))
                return True
        return False
