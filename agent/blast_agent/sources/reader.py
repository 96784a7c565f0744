"""What each format and camera supplies. Ranges, clocks and counting are left to `stream.Stream`."""

import errno
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blast_agent.context.fields import NO_CONTEXT
from blast_agent.errors import InputError

log = logging.getLogger(__name__)

MAX_PIXELS = 2**25
"""The largest frame: 33 megapixels, which is 8K video."""
_PROGRAM_FAULTS = (TypeError, AttributeError, NameError, ImportError, AssertionError)
_SYSTEM_FAULTS = (errno.EACCES, errno.ENOENT, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ESTALE)
_UNSUPPORTED = re.compile(
    r"not (yet )?(supported|implemented)|unsupported|requires the|encrypted|decoder not found", re.I
)


class DecodedFrame(NamedTuple):
    """A frame as a reader gives it: it may be corrupt, and need have no time."""

    number: int
    pixels: np.ndarray | None
    """None for a corrupt frame."""
    time_s: float | None = None
    problem: str = ""
    """Why the frame is corrupt, naming the file."""
    context: Mapping[str, Any] = NO_CONTEXT


IDLE = DecodedFrame(-1, None)
"""Given now and then by a reader that is alive, but has nothing to read yet."""


@dataclass
class Reader:
    """An open file or camera: a function that gives its frames, and what is known of them beforehand."""

    frames: Callable[[int], Iterator[DecodedFrame]]
    """Gives the frames, from the number that it is called with. A reader that cannot seek may begin before that."""
    length: int | None = None
    fps: float | None = None
    unit: str = ""
    live: bool = False
    from_zero: bool = True
    """Whether the numbers are known to run from 0 without a gap."""
    orientation: int = 1
    """How the file says that its frames are to be turned or mirrored, as an Exif code; 1 is as stored."""
    started: float | None = None
    """The Unix time at which the frames' own clock read 0."""
    close: Callable[[], None] = lambda: None


def corrupt(number: int, problem: object) -> DecodedFrame:
    """What stands in for a frame that cannot be read."""
    return DecodedFrame(number, None, problem=str(problem))


def single(pixels: np.ndarray, unit: str = "") -> Reader:
    """The reader of a file that holds one frame."""
    return Reader(lambda start: iter([DecodedFrame(0, pixels.copy())]), length=1, unit=unit)


def check_size(name: object, height: int, width: int) -> None:
    """Refuse a frame size that a header claims, before any memory is spent on it."""
    if height < 1 or width < 1 or height * width > MAX_PIXELS:
        raise InputError(
            f"{name} claims frames of {height}×{width} pixels, and a frame must have 1 to {MAX_PIXELS:,}. "
            "Export it again, cropped if it really is that large."
        )


def drop_alpha(pixels: np.ndarray) -> np.ndarray:
    """Grey or RGB from a frame with one to four channels."""
    if pixels.ndim == 2:
        return pixels
    return pixels[..., 0] if pixels.shape[2] < 3 else pixels[..., :3]


@lru_cache(maxsize=256)
def tell_once(folder: Path, message: str) -> None:
    """Warn of `message` once for a folder, which may hold thousands of files alike."""
    log.warning("Frames in %s: %s.", folder.absolute(), message)


@contextmanager
def decoding(name: object, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a file into one plain error, which blames the file only if it is at fault."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error)[:200] or type(error).__name__
        if isinstance(error, _PROGRAM_FAULTS):
            cause = f"{type(error).__name__}: {cause}"
            advice = (
                "The reader failed, and the file may well be sound. Install the versions of the libraries that "
                "constraints.txt names, or export it in another format."
            )
        elif isinstance(error, MemoryError) or getattr(error, "errno", None) in _SYSTEM_FAULTS:
            advice = "That is a fault of this system, and not of the file's content."
        elif isinstance(error, NotImplementedError) or _UNSUPPORTED.search(cause):
            advice = "This variant of the format is not read; export it uncompressed, or in another format."
        else:
            advice = "It may be damaged or cut short; copy or export it again."
        raise InputError(f"Cannot read {name} as {kind}: {cause}. {advice}") from None
