"""Frames that their file says are to be turned or mirrored, as players and viewers show them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from blast_agent.sources.reader import DecodedFrame, Reader, tell_once

# By Exif code: whether rows and columns swap, and then the direction of the rows and of the columns.
_STEPS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def exif_code(display_matrix: bytes) -> int:
    """The Exif code nearest to a video's display matrix, which takes (x, y) to (a·x + c·y, b·x + d·y)."""
    a, b, _, c, d = np.frombuffer(display_matrix, np.int32, 5).tolist()
    swap = abs(b) > abs(a)
    steps = (swap, *(-1 if value < 0 else 1 for value in ((b, c) if swap else (d, a))))
    return next((code for code, known in _STEPS.items() if known == steps), 1)


def upright(path: Path, reader: Reader) -> Reader:
    """`reader` with its orientation applied."""
    if reader.orientation not in _STEPS:
        return reader
    swap, down, across = _STEPS[reader.orientation]
    tell_once(path.parent, "they are rotated or mirrored, as their file says; #orientation=stored leaves that out")

    def frames(start: int) -> Iterator[DecodedFrame]:
        for frame in reader.frames(start):
            if (pixels := frame.pixels) is not None:
                frame = frame._replace(pixels=(pixels.swapaxes(0, 1) if swap else pixels)[::down, ::across])
            yield frame

    return replace(reader, frames=frames, orientation=1)
