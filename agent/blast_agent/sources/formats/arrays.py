"""What npy, npz, HDF5 and .mat share: finding the array of frames, and cutting it up as it is read."""

import logging
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.clocks import RATE_NAMES, plausible_rate, rate_of, true_rate, with_times
from blast_agent.sources.formats.array_times import in_seconds, names_times
from blast_agent.sources.formats.names import natural_key
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader, check_size, drop_alpha

log = logging.getLogger(__name__)

BLOCK_BYTES = 32 * 2**20
_MAX_CHANNELS = 8
_MAX_TIMES = 2**23


@dataclass
class Array:
    """A numeric array in a file, not yet read."""

    name: str
    shape: tuple[int, ...]
    slices: Callable[[int | None, int], Iterator[np.ndarray]]
    """`slices(axis, start)` gives the array index by index along an axis, or whole for None."""
    unit: str = ""
    frame_axis: Literal["first", "last"] | None = None
    """Which axis counts frames, where the file says."""
    is_alias: bool = False
    """Whether it is a second name of another array, as an HDF5 link is."""
    written: Callable[[int], list[range]] | None = None
    """Gives the runs of indices along an axis that were ever written, where the file knows."""


class Bytes(Protocol):
    """What `Packed` needs of a file."""

    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, /) -> object: ...


@dataclass
class Packed:
    """An array that is stored as contiguous bytes, possibly in a compressed stream where seeking back is slow."""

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
    """How an array is cut into frames."""

    axis: int | None
    """The axis that counts frames; None where the array is one frame."""
    count: int
    frame: tuple[int, ...]
    """The shape of a slice, without its axes of length 1."""
    channel_axis: int | None = None
    """The axis of a slice that counts colours or other channels."""

    @property
    def size(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.frame) if axis != self.channel_axis)

    def pixels(self, part: np.ndarray, channel: int | None) -> np.ndarray:
        part = part.reshape(self.frame)
        if self.channel_axis is None:
            return part
        part = np.moveaxis(part, self.channel_axis, -1)
        return drop_alpha(part) if channel is None else part[..., channel]


def read_arrays(
    path: Path, arrays: list[Array], options: SourceOptions, rates: Iterable[Any] = (), matlab: bool = False
) -> Reader:
    """Read the one array of frames among `arrays`, or the one numbered series of single frames.

    `rates` are those that the file states elsewhere than in an array. `matlab` says to expect MATLAB's order of axes.
    """
    chosen, layout = _choose(path, arrays, options, matlab)
    check_size(path, *layout.size)
    _check_channels(path, layout, options.channel)
    if (
        layout.count > 1
        and len(layout.frame) == 2
        and not (options.frame_axis or options.shape or chosen[0].frame_axis)
    ):
        _mention_doubt(path, chosen[0].shape, layout, matlab)
    length = len(chosen) * layout.count
    runs = chosen[0].written(layout.axis) if layout.axis is not None and chosen[0].written else None
    if runs is not None and (count := sum(map(len, runs))) < length:
        if not runs:
            raise InputError(f"{path} has room for {length:,} frames, but none was written; record it again.")
        log.warning("%s has room for %d frames, but only %d were written; the rest are left out.", path, length, count)

    def parts(start: int) -> Iterator[tuple[int, np.ndarray]]:
        if layout.axis is None:
            yield from ((number, _whole(chosen[number])) for number in range(start, length))
        elif runs is None:
            yield from enumerate(chosen[0].slices(layout.axis, start), start)
        else:
            for run in runs:
                first = max(run.start, start)
                yield from zip(range(first, run.stop), chosen[0].slices(layout.axis, first), strict=False)

    def frames(start: int) -> Iterator[DecodedFrame]:
        number, last_lit = -1, None
        for number, part in parts(start):
            last_lit = last_lit if _is_blank(part) else number
            yield DecodedFrame(number, layout.pixels(part, options.channel))
        if last_lit is not None and number > last_lit:
            message = "%s ends with %d empty frames, which may never have been written; #frames=:%d leaves them out."
            log.warning(message, path, number - last_lit, last_lit + 1)

    fps, times = _clock(path, arrays, chosen[0].name, length, rates)
    whole = runs is None or (len(runs) == 1 and runs[0].start == 0)
    reader = Reader(frames, sum(map(len, runs)) if runs else length, fps, from_zero=whole)
    return reader if times is None else with_times(reader, times)


def _whole(array: Array) -> np.ndarray:
    (values,) = array.slices(None, 0)
    return values


def _is_blank(part: np.ndarray) -> bool:
    """Whether it is all 0 or all NaN, as room that was reserved is."""
    first = part.flat[0]
    return (first == 0 and not part.any()) or (first != first and bool(np.isnan(part).all()))


def _clock(
    path: Path, arrays: list[Array], name: str, length: int, rates: Iterable[Any]
) -> tuple[float | None, np.ndarray | None]:
    """The rate of the `length` frames in the array `name`, and their times if the file has them."""
    scalars = [a for a in arrays if a.name.rpartition("/")[2].lower() in RATE_NAMES and math.prod(a.shape) == 1]
    beside = [each for each in scalars if each.name.rpartition("/")[0] == name.rpartition("/")[0]]
    values = [_whole(each).item() for each in beside or scalars] + ([] if beside else list(rates))
    stated = {plausible_rate(value) for value in values} - {None}
    fps = stated.pop() if len(stated) == 1 else None
    lists = [a for a in arrays if names_times(a.name) and math.prod(a.shape) == max(a.shape, default=0) == length]
    for array in sorted(lists, key=lambda array: array.name.rpartition("/")[0] != name.rpartition("/")[0]):
        times = in_seconds(path, array.name, array.unit, _whole(array), fps) if length <= _MAX_TIMES else None
        if times is not None and rate_of(times) is not None:
            return true_rate(path, fps, times), times
    return fps, None


def _check_channels(path: Path, layout: _Layout, channel: int | None) -> None:
    if layout.channel_axis is None:
        return
    count = layout.frame[layout.channel_axis]
    colour = count == 3 or (count == 4 and layout.channel_axis == 2)
    if channel >= count if channel is not None else not colour:
        raise InputError(f"{path} has {count} channels; choose one, from '{path}#channel=0' to {count - 1}.")


def _layout(array: Array, options: SourceOptions, matlab: bool, in_series: bool) -> _Layout | None:
    """None if the array cannot be frames. `in_series` says that it is one of several, numbered and alike."""
    shape = array.shape
    if not shape or min(shape) < 1:
        return None
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    sizes = tuple(shape[axis] for axis in axes)
    if len(sizes) == 2:
        if options.shape and sizes[1] == math.prod(options.shape) and not in_series:  # A frame to each row.
            return _Layout(axes[0], sizes[0], options.shape)
        return _Layout(None, 1, sizes)
    if len(sizes) not in (3, 4):
        return None
    frame_axis = options.frame_axis or array.frame_axis
    # H×W×3 is one colour frame. Alone in a MATLAB file, it is just as likely three frames.
    colour = len(sizes) == 3 and sizes[2] in (3, 4) and min(sizes[:2]) > 4
    if colour and not frame_axis and (in_series or not matlab or array.name.endswith("cdata")):
        return _Layout(None, 1, sizes, 2)
    if frame_axis:
        last = frame_axis == "last"
    elif len(sizes) == 4:
        last = sizes[2] <= 3 and sizes[3] != 3 if not matlab else sizes[2] == 3 or sizes[3] != 3
    else:  # MATLAB counts frames along the last axis, but Python programs write .mat files too.
        last = matlab and not _aspect(sizes[:2]) > 2 >= _aspect(sizes[1:])
    frame = sizes[:-1] if last else sizes[1:]
    channel_axis = None
    if len(frame) == 3:
        channel_axis = 2 if frame[2] <= max(4, frame[0]) else 0
        if frame[channel_axis] > _MAX_CHANNELS:
            return None
    return _Layout(axes[-1 if last else 0], sizes[-1 if last else 0], frame, channel_axis)


def _aspect(size: tuple[int, ...]) -> float:
    return max(size) / min(size)


def _mention_doubt(path: Path, shape: tuple[int, ...], layout: _Layout, matlab: bool) -> None:
    """Warn if the frames could as well be counted along the array's other end."""
    sizes = tuple(size for size in shape if size > 1)
    other, other_size = ("last", sizes[:2]) if layout.frame == sizes[1:] else ("first", sizes[1:])
    against_custom = matlab and other == "last"
    if against_custom or (_aspect(other_size) <= 2 and (matlab or _aspect(layout.frame) > 2)):
        message = "%s: reading %d frames of %d×%d. If that is wrong, add #frame_axis=%s."
        log.warning(message, path, layout.count, *layout.frame, other)


def _choose(path: Path, arrays: list[Array], options: SourceOptions, matlab: bool) -> tuple[list[Array], _Layout]:
    """The array of frames, or the series of arrays, and how each is cut up."""
    stacks: dict[str, list[Array]] = {}
    series: dict[tuple[str, tuple[int, ...]], list[Array]] = defaultdict(list)
    alike = Counter(map(_pattern, arrays))

    def layout_of(array: Array) -> Any:
        return _layout(array, options, matlab, alike[_pattern(array)] > 1)

    for array in sorted(arrays, key=lambda array: natural_key(array.name)):
        if layout := layout_of(array):
            if options.dataset and array.name == options.dataset.strip("/"):
                return [array], layout
            if array.is_alias or (matlab and array.name.endswith("/colormap")):
                continue
            if layout.count > 1:
                stacks[array.name] = [array]
            else:
                series[_pattern(array)].append(array)
    singles = {}
    for (pattern, shape), members in series.items():
        if len(members) == 1:
            singles[members[0].name] = members
        else:
            stacks[f"{pattern}{list(shape)}" if pattern in stacks else pattern] = members
    everything = stacks | singles
    name = options.dataset
    if name is None:
        candidates = stacks or singles
        named = [name for name in candidates if name.rpartition("/")[2].lower() == "frames"]
        name = (named or list(candidates))[0] if len(candidates) == 1 or len(named) == 1 else None
    if name in everything:
        return everything[name], layout_of(everything[name][0])
    if not everything:
        held = _list({array.name: [array] for array in arrays}) or "no numeric array"
        raise InputError(f"{path} holds {held}, and frames must be N×H×W or H×W; save them in that form.")
    problem = f"has no frames named {options.dataset}" if options.dataset else "holds several arrays"
    raise InputError(
        f"{path} {problem}. The candidates are {_list(everything)}; "
        f"choose one, as in '{path}#dataset={next(iter(everything))}'."
    )


def _pattern(array: Array) -> tuple[str, tuple[int, ...]]:
    """What the arrays of one series have in common."""
    return re.sub(r"\d+", "*", array.name), array.shape


def _list(candidates: dict[str, list[Array]]) -> str:
    names = [f"{name} ({'×'.join(map(str, each[0].shape)) or 'scalar'})" for name, each in candidates.items()]
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
