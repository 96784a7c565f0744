"""What each format and camera supplies. Ranges, clocks and counting are left to `stream.Stream`."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blast_agent.errors import InputError

MAX_PIXELS = 2**25
"""The largest frame: 33 megapixels, which is 8K video."""


class DecodedFrame(NamedTuple):
    number: int
    pixels: np.ndarray | None
    """None for a corrupt frame."""
    time_s: float | None = None
    problem: str = ""
    """Why the frame is corrupt, naming the file."""
    context: Mapping[str, Any] | None = None


IDLE = DecodedFrame(-1, None)
"""Given now and then by a reader that is alive, but has nothing to read yet."""


@dataclass
class Reader:
    frames: Callable[[int], Iterator[DecodedFrame]]
    """Called with the first number wanted. A reader that cannot seek may begin before it."""
    length: int | None = None
    fps: float | None = None
    unit: str = ""
    live: bool = False
    from_zero: bool = True
    """Whether the numbers are known to run from 0 without a gap."""
    close: Callable[[], None] = lambda: None


def corrupt(number: int, problem: object) -> DecodedFrame:
    return DecodedFrame(number, None, problem=str(problem))


def single(pixels: np.ndarray, unit: str = "") -> Reader:
    return Reader(lambda start: iter([DecodedFrame(0, pixels.copy())]), length=1, unit=unit)


def check_size(name: object, height: int, width: int) -> None:
    """Call this on a header's word, before any memory is spent on it."""
    if height < 1 or width < 1 or height * width > MAX_PIXELS:
        raise InputError(
            f"{name} claims frames of {height}×{width} pixels, and a frame must have 1 to {MAX_PIXELS:,}. "
            "The file is damaged or too large; export it again."
        )


def drop_alpha(pixels: np.ndarray) -> np.ndarray:
    """Grey or RGB from a frame with one to four channels."""
    if pixels.ndim == 2:
        return pixels
    return pixels[..., 0] if pixels.shape[2] < 3 else pixels[..., :3]


def plausible_rate(fps: Any) -> float | None:
    try:
        return float(fps) if 0.001 <= float(fps) <= 1e6 else None
    except (TypeError, ValueError):
        return None


def rate_of(times: Sequence[float]) -> float | None:
    """The rate of frames with these times, pauses left out. A mean, since clocks round each time."""
    steps = np.diff(np.asarray(times, dtype=float))
    if not (steps > 0).any():
        return None
    usual = steps[(steps >= 0) & (steps <= 4 * np.quantile(steps[steps > 0], 0.9, method="lower"))]
    typical = np.median(usual)
    regular = usual[np.abs(usual - typical) < 0.6 * typical]
    # On a steady clock the longer steps are lost frames, unless rounding to milliseconds can explain them.
    if len(regular) >= 0.8 * len(usual) and typical > 0.0025:
        usual = regular
    step = float(usual.mean())
    return plausible_rate(float(f"{1 / step:.6g}")) if step > 0 and math.isfinite(step) else None


@contextmanager
def decoding(name: object, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one plain error."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error)[:200] or type(error).__name__
        raise InputError(
            f"Cannot read {name} as {kind}: {cause}. It may be damaged or cut short; copy or export it again."
        ) from None
