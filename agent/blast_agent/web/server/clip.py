"""An alarm's clip for the page's player, read and sent a few frames at a time."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.sources.opener import open_source
from blast_agent.support import pictures
from blast_agent.web.server.picture import PICTURE_SIDE, encode

MOST_PIXELS = 16_000_000
"""The most pixels sent, over all frames. A larger clip keeps every frame, at a lower resolution."""
PIECE_BYTES = 2**16


def clip_lines(path: Path) -> Iterator[bytes]:
    """Lines of JSON, one a frame. Each frame's levels span its own `low` to `high`, and the player rescales them."""
    piece = ""
    # Of a clip that is damaged, or is deleted meanwhile, the player gets what could be read.
    with suppress(InputError, OSError), open_source(path) as source:
        side = min(PICTURE_SIDE, math.isqrt(MOST_PIXELS // max(1, source.length or 1500)))
        for frame in source:
            plane = pictures.grey(frame.pixels, side)
            low, high = pictures.extent(plane)
            about = {"number": frame.number, "time_s": frame.time_s, "shape": frame.pixels.shape[:2]}
            scale = {"low": low, "high": high, "unit": source.unit}
            piece += json.dumps(about | scale | encode(pictures.levels(plane, low, high))) + "\n"
            if len(piece) > PIECE_BYTES:
                yield piece.encode()
                piece = ""
    yield piece.encode()
