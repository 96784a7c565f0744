"""HDF5, which is also what MATLAB writes as version 7.3."""

import logging
import math
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.clocks import RATE_NAMES
from blast_agent.sources.formats.arrays import BLOCK_BYTES, Array, read_arrays
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import Reader, decoding

log = logging.getLogger(__name__)

_MAX_CHUNK_BYTES = 2**29
_FILTERS = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32026: "Blosc2",
}
_FRAME_AXIS = re.compile(r"t|time\w*|frames?(_?(number|index))?|n", re.I)


def read_hdf5(path: Path, options: SourceOptions) -> Reader:
    with path.open("rb") as start:
        matlab = start.read(6) == b"MATLAB"
    with decoding(path, "HDF5"):
        file = _open(path)
        cache = file.id.get_mdc_config()  # Or the index of a long recording piles up in memory.
        cache.set_initial_size, cache.initial_size, cache.min_size, cache.max_size = 1, 2**19, 2**18, 2**19
        file.id.set_mdc_config(cache)
    try:
        contents = _Contents(path, file, matlab)
        with decoding(path, "HDF5"):
            contents.walk()
        wanted = (options.dataset or "").strip("/")
        if wanted and wanted not in (array.name for array in contents.arrays):
            with decoding(path, "HDF5"):  # It may lie in a group that has a second name.
                contents.add(wanted, file.get(wanted), wanted)
        try:
            reader = read_arrays(path, contents.arrays, options, contents.rates, matlab)
        except InputError as error:
            raise InputError(" ".join([*contents.broken[:1], str(error)])) from None
        for problem in contents.broken[:5]:
            log.warning("%s", problem)
    except BaseException:
        file.close()
        raise
    reader.close = file.close
    return reader


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "already open for write" not in str(error):
            raise
    try:
        return h5py.File(path, "r", locking=False, swmr=True)
    except OSError:
        raise InputError(
            f"{path} is still open in its recorder, or was never closed; `h5clear -s` resets that."
        ) from None


class _Contents:
    """The numeric datasets of a file, also those behind links, and the rates in its attributes."""

    def __init__(self, path: Path, file: h5py.File, matlab: bool) -> None:
        self.path, self.file, self.matlab = path, file, matlab
        self.arrays: list[Array] = []
        self.rates: list[Any] = []
        self.broken: list[str] = []
        """A sentence on each link that leads nowhere."""
        self._seen: set[tuple[str, int]] = set()

    def walk(self) -> None:
        # Links wait until last, so that an object is first met under its own name.
        waiting = deque([(self.file, "")])
        links: deque[tuple[str, Any]] = deque()
        self._is_new(self.file)
        while waiting or links:
            if not waiting:
                name, link = links.popleft()
                if (item := self.file.get(name)) is None:
                    target = getattr(link, "filename", link.path)
                    self.broken.append(f"{self.path}: {name} is a link to {target}, which is missing.")
                elif self._visit(name, item):
                    waiting.append((item, name + "/"))
                continue
            group, prefix = waiting.popleft()
            self._note_rates(group)
            for key in (key for key in group if isinstance(key, str) and not (self.matlab and key.startswith("#"))):
                if not isinstance(link := group.get(key, getlink=True), h5py.HardLink):
                    links.append((prefix + key, link))
                elif self._visit(prefix + key, item := group[key]):
                    waiting.append((item, f"{prefix}{key}/"))

    def add(self, name: str, item: Any, location: Any, is_alias: bool = False) -> None:
        """List `item` if it is numeric. `location` finds it again: open datasets by the thousand take much memory."""
        if not isinstance(item, h5py.Dataset) or item.shape is None or item.dtype.kind not in "buif":
            return
        shape = item.shape[::-1] if self.matlab else item.shape
        array = Array(name, shape, partial(_slices, self.path, self.file, location, self.matlab), is_alias=is_alias)
        if item.ndim == 1:
            array.unit = _text(item.attrs.get("units", item.attrs.get("unit", "")))
        elif item.ndim > 2 and not self.matlab:
            array.frame_axis = _stated_frame_axis(item)
            array.written = partial(_written, self.path, self.file, location) if item.chunks else None
        self.arrays.append(array)

    def _visit(self, name: str, item: Any) -> bool:
        """Take note of one object, and say whether it is a group that is yet to be walked."""
        new = self._is_new(item)
        if isinstance(item, h5py.Dataset):
            self._note_rates(item)
            self.add(name, item, name, is_alias=not new)
            if self.matlab and item.dtype == h5py.ref_dtype and item.size < 10**6:
                for index, reference in enumerate(item[()].ravel(), 1):
                    self.add(f"{name}/{index}", self.file[reference], reference)
        return new and isinstance(item, h5py.Group)

    def _is_new(self, item: Any) -> bool:
        place = os.path.realpath(os.fsdecode(h5py.h5f.get_name(item.id))), h5py.h5o.get_info(item.id).addr
        new = place not in self._seen
        self._seen.add(place)
        return new

    def _note_rates(self, item: Any) -> None:
        for key in item.attrs:
            if key.lower() in RATE_NAMES:
                self.rates.extend(np.ravel(item.attrs[key])[:1])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _stated_frame_axis(data: h5py.Dataset) -> Literal["first", "last"] | None:
    """Which axis counts frames, if an axis's label or dimension scale says so, as in netCDF."""
    for end, axis in (("first", data.dims[0]), ("last", data.dims[data.ndim - 1])):
        with suppress(OSError, RuntimeError, KeyError):
            names = [axis.label, *(scale.name.rpartition("/")[2] for scale in axis.values())]
            if any(_FRAME_AXIS.fullmatch(name) for name in names):
                return "first" if end == "first" else "last"
    return None


def _written(path: Path, file: h5py.File, name: str, axis: int) -> list[range]:
    """The runs of indices along `axis` that were written. HDF5 gives its fill value for the others."""
    with decoding(path, "HDF5"):
        data = file[name]
        count, depth = data.shape[axis], data.chunks[axis]
        if data.id.get_num_chunks() == math.prod(
            -(-size // part) for size, part in zip(data.shape, data.chunks, strict=True)
        ):
            return [range(count)]
        starts: set[int] = set()
        data.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[axis]))
    runs: list[range] = []
    for start in sorted(starts):
        first = runs.pop().start if runs and runs[-1].stop == start else start
        runs.append(range(first, min(start + depth, count)))
    # The last chunk may have been begun and not filled.
    if runs and depth > 1 and runs[-1].stop < count:
        last = range(max(starts), runs[-1].stop)
        parts = zip(last, _slices(path, file, name, False, axis, last.start), strict=False)
        blank = np.asarray(data.fillvalue)
        filled = [index for index, part in parts if not np.array_equal(part, np.broadcast_to(blank, part.shape), True)]
        runs[-1] = range(runs[-1].start, max(filled, default=last.start) + 1)
    return runs


def _slices(path: Path, file: h5py.File, name: Any, matlab: bool, axis: int | None, start: int) -> Iterator[Any]:
    with decoding(path, "HDF5"):
        data = file[name]
        _check(path, data)
        if axis is None:
            yield data[()].T if matlab else data[()]
            return
        axis = data.ndim - 1 - axis if matlab else axis
        count = data.shape[axis]
        # Whole chunks at a time, or each would be unpacked once for every frame in it.
        most = max(1, BLOCK_BYTES // (data.nbytes // count))
        step = min(most, data.chunks[axis] if data.chunks else 1 if axis == 0 else most)
        for first in range(start, count, step):
            block = data[(slice(None),) * axis + (slice(first, first + step),)]
            for part in np.moveaxis(block, axis, 0):
                yield (part.T if matlab else part).copy()


def _check(path: Path, data: h5py.Dataset) -> None:
    """Refuse a dataset that HDF5 would read as zeros, could not unpack, or would need too much memory for."""
    if data.external or (data.is_virtual and not _sources_exist(path, data)):
        raise InputError(f"{path} keeps {data.name} in other files, which are missing or raw; export it whole.")
    if data.chunks and math.prod(data.chunks) * data.dtype.itemsize > _MAX_CHUNK_BYTES:
        raise InputError(f"{path} has chunks of over 512 MB; save it with a few frames to a chunk.")
    if not data.is_virtual and data.ndim > 1 and data.id.get_storage_size() == 0:
        raise InputError(f"{path} has room for {data.nbytes:,} bytes of frames, but none was written; record it again.")
    filters = data.id.get_create_plist()
    for code, *_ in map(filters.get_filter, range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path} is compressed with {_FILTERS.get(code, f'filter {code}')}, which HDF5 reads only with a "
                "plug-in. Install the package hdf5plugin, or save it with gzip, as `h5repack -f GZIP=1` does."
            )


def _sources_exist(path: Path, data: h5py.Dataset) -> bool:
    """Whether all files of a virtual dataset exist. HDF5 would give zeros for those that it cannot find."""
    parts = data.virtual_sources()
    return bool(parts) and all((path.parent / part.file_name).exists() for part in parts)
