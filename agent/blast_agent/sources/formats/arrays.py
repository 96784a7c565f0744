"""What npy, npz, HDF5 and .mat share: finding the array of frames, and cutting it up as it is read."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.formats.names import natural_key
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader, check_size, drop_alpha

log = logging.getLogger(__name__)

BLOCK_BYTES = 32 * 2**20
RATE_NAMES = ("fps", "frame_rate", "framerate")


@dataclass
class Array:
    name: str
    shape: tuple[int, ...]
    slices: Callable[[int | None, int], Iterator[np.ndarray]]
    """`slices(axis, start)` gives the array index by index along an axis, or whole for None."""


class Bytes(Protocol):
    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, /) -> object: ...


@dataclass
class Packed:
    """An array that lies in a run of bytes, which may only be able to seek forwards."""

    path: Path
    open: Callable[[], AbstractContextManager[Bytes]]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    column_major: bool

    def slices(self, axis: int | None, start: int) -> Iterator[np.ndarray]:
        stored = self.shape[::-1] if self.column_major else self.shape
        if axis is None:
            stored, axis = (1, *stored), 0
        elif self.column_major:
            axis = len(stored) - 1 - axis
        rest = stored[:axis] + stored[axis + 1 :]
        outer, count, inner = math.prod(stored[:axis]), stored[axis], math.prod(stored[axis + 1 :])
        parts = self._in_turn(start, count, inner) if outer == 1 else self._gather(start, outer, count, inner)
        for part in parts:
            yield part.reshape(rest).T if self.column_major else part.reshape(rest)

    def _in_turn(self, start: int, count: int, size: int) -> Iterator[np.ndarray]:
        with self.open() as file:
            file.seek(self.offset + start * size * self.dtype.itemsize)
            for _ in range(start, count):
                yield self._take(file, size)

    def _gather(self, start: int, outer: int, count: int, inner: int) -> Iterator[np.ndarray]:
        """Frames that are interleaved in the file: one pass over it for each block of them."""
        step = max(1, BLOCK_BYTES // (outer * inner * self.dtype.itemsize))
        for first in range(start, count, step):
            block = np.empty((outer, min(step, count - first), inner), self.dtype)
            with self.open() as file:
                for row in range(outer):
                    file.seek(self.offset + (row * count + first) * inner * self.dtype.itemsize)
                    block[row] = self._take(file, block[row].size).reshape(-1, inner)
            yield from (block[:, index].copy() for index in range(block.shape[1]))
            del block

    def _take(self, file: Bytes, size: int) -> np.ndarray:
        data = file.read(size * self.dtype.itemsize)
        if len(data) < size * self.dtype.itemsize:
            raise InputError(f"{self.path} ends in the middle of its array; copy or export it again.")
        return np.frombuffer(data, self.dtype)


@dataclass
class _Layout:
    axis: int | None
    """The axis that counts frames; None where the array is one frame."""
    count: int
    frame: tuple[int, ...]
    """The shape of a slice, without its axes of length 1."""

    @property
    def channels_first(self) -> bool:
        return len(self.frame) == 3 and self.frame[2] not in (3, 4)

    @property
    def size(self) -> tuple[int, ...]:
        return self.frame[1:] if self.channels_first else self.frame[:2]

    def pixels(self, part: np.ndarray) -> np.ndarray:
        part = part.reshape(self.frame)
        return drop_alpha(np.moveaxis(part, 0, -1) if self.channels_first else part)


def read_arrays(
    path: Path, arrays: list[Array], options: SourceOptions, fps: float | None = None, matlab: bool = False
) -> Reader:
    """Read the one array of frames among `arrays`, or the one numbered series of single frames."""
    chosen = _choose(path, arrays, options, matlab)
    layout = _layout(chosen[0].shape, options, matlab)
    assert layout is not None
    check_size(path, *layout.size)
    if layout.count > 1 and len(layout.frame) == 2 and options.frame_axis is None:
        _mention_doubt(path, chosen[0].shape, layout, matlab)

    def frames(start: int) -> Iterator[DecodedFrame]:
        skip, first = divmod(start, layout.count)
        for index, array in enumerate(chosen[skip:], skip):
            for number, part in enumerate(array.slices(layout.axis, first), index * layout.count + first):
                yield DecodedFrame(number, layout.pixels(part))
            first = 0

    return Reader(frames, length=len(chosen) * layout.count, fps=fps)


def _layout(shape: tuple[int, ...], options: SourceOptions, matlab: bool) -> _Layout | None:
    if not shape or min(shape) < 1:
        return None
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    sizes = tuple(shape[axis] for axis in axes)
    if len(sizes) == 2:
        return _Layout(None, 1, sizes)
    if len(sizes) not in (3, 4):
        return None
    # H×W×3 is one colour frame, except in MATLAB, where it is just as likely three frames.
    if len(sizes) == 3 and sizes[2] in (3, 4) and min(sizes[:2]) > 4 and not (options.frame_axis or matlab):
        return _Layout(None, 1, sizes)
    if options.frame_axis:
        last = options.frame_axis == "last"
    elif len(sizes) == 4:
        last = sizes[2] == 3 and sizes[3] != 3 if not matlab else sizes[2] == 3 or sizes[3] != 3
    else:  # MATLAB counts frames along the last axis, but Python programs write .mat files too.
        last = matlab and not _aspect(sizes[:2]) > 2 >= _aspect(sizes[1:])
    frame = sizes[:-1] if last else sizes[1:]
    if len(frame) == 3 and frame[2] not in (3, 4) and frame[0] != 3:
        return None
    return _Layout(axes[-1 if last else 0], sizes[-1 if last else 0], frame)


def _aspect(size: tuple[int, ...]) -> float:
    return max(size) / min(size)


def _mention_doubt(path: Path, shape: tuple[int, ...], layout: _Layout, matlab: bool) -> None:
    sizes = tuple(size for size in shape if size > 1)
    other, other_size = ("last", sizes[:2]) if layout.frame == sizes[1:] else ("first", sizes[1:])
    against_custom = matlab and other == "last"
    if against_custom or (_aspect(other_size) <= 2 and (matlab or _aspect(layout.frame) > 4)):
        message = "%s: reading %d frames of %d×%d. If that is wrong, add #frame_axis=%s."
        log.warning(message, path, layout.count, *layout.frame, other)


def _choose(path: Path, arrays: list[Array], options: SourceOptions, matlab: bool) -> list[Array]:
    stacks: dict[str, list[Array]] = {}
    series: dict[tuple[str, tuple[int, ...]], list[Array]] = defaultdict(list)
    for array in sorted(arrays, key=lambda array: natural_key(array.name)):
        if layout := _layout(array.shape, options, matlab):
            if options.dataset and array.name == options.dataset.strip("/"):
                return [array]
            if layout.count > 1:
                stacks[array.name] = [array]
            else:
                series[re.sub(r"\d+", "*", array.name), array.shape].append(array)
    singles = {}
    for (pattern, shape), members in series.items():
        if len(members) == 1:
            singles[members[0].name] = members
        else:
            stacks[f"{pattern}{list(shape)}" if pattern in stacks else pattern] = members
    everything = stacks | singles
    if options.dataset in everything:
        return everything[options.dataset]
    if options.dataset is None:
        candidates = stacks or singles
        named = [name for name in candidates if name.rpartition("/")[2].lower() == "frames"]
        if len(candidates) == 1 or len(named) == 1:
            return candidates[(named or list(candidates))[0]]
    if not everything:
        held = _list({array.name: [array] for array in arrays}) or "no numeric array"
        raise InputError(f"{path} holds {held}, and frames must be N×H×W or H×W; save them in that form.")
    problem = f"has no frames named {options.dataset}" if options.dataset else "holds several arrays"
    raise InputError(
        f"{path} {problem}. The candidates are {_list(everything)}; "
        f"choose one, as in '{path}#dataset={next(iter(everything))}'."
    )


def _list(candidates: dict[str, list[Array]]) -> str:
    names = [f"{name} ({'×'.join(map(str, each[0].shape)) or 'scalar'})" for name, each in candidates.items()]
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
