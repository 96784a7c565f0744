"""Finding the next frame after damage."""

from typing import BinaryIO


def find(file: BinaryIO, marker: bytes, start: int) -> int:
    """Where `marker` next occurs from `start` on, or -1. Reads little when it is near."""
    size = 64
    while True:
        file.seek(start)
        block = file.read(size)
        if (index := block.find(marker)) >= 0:
            return start + index
        if len(block) < size:
            return -1
        start += size - len(marker) + 1
        size = min(4 * size, 2**20)
