"""HDF5, which is also what MATLAB writes as version 7.3."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.clocks import plausible_rate
from blast_agent.sources.formats.arrays import BLOCK_BYTES, RATE_NAMES, Array, read_arrays
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import Reader, decoding

_MAX_CHUNK_BYTES = 2**29
_MAX_RATIO = 10_000
"""Of claimed to stored bytes. gzip cannot do better than about 1,000."""


def read_hdf5(path: Path, options: SourceOptions) -> Reader:
    with path.open("rb") as start:
        matlab = start.read(6) == b"MATLAB"
    with decoding(path, "HDF5"):
        file = h5py.File(path, "r", locking=False)
        cache = file.id.get_mdc_config()  # Or the index of a long recording piles up in memory.
        cache.set_initial_size, cache.initial_size, cache.min_size, cache.max_size = 1, 2**19, 2**18, 2**19
        file.id.set_mdc_config(cache)
    arrays: list[Array] = []
    rates: list[Any] = []

    def add(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or item.dtype.kind not in "buif":
            return
        if name.rpartition("/")[2].lower() in RATE_NAMES and item.size == 1:
            rates.append(item[()].item())
        # Only the name is kept, since thousands of open datasets take much memory.
        slices = partial(_slices, path, file, item.name, matlab)
        arrays.append(Array(name, item.shape[::-1] if matlab else item.shape, slices))

    def visit(name: str, item: Any) -> None:
        if matlab and name.startswith("#"):
            return
        rates.extend(np.ravel(item.attrs[key])[0] for key in item.attrs if key.lower() in RATE_NAMES)
        add(name, item)
        if matlab and isinstance(item, h5py.Dataset) and item.dtype == h5py.ref_dtype and item.size < 10**6:
            for index, reference in enumerate(item[()].ravel(), 1):
                add(f"{name}/{index}", file[reference])

    try:
        with decoding(path, "HDF5"):
            visit("", file)
            file.visititems(visit)
        stated = {plausible_rate(rate) for rate in rates}
        reader = read_arrays(path, arrays, options, stated.pop() if len(stated) == 1 else None, matlab)
    except BaseException:
        file.close()
        raise
    reader.close = file.close
    return reader


def _slices(path: Path, file: h5py.File, name: str, matlab: bool, axis: int | None, start: int) -> Iterator[Any]:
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
    stored = path.stat().st_size if data.is_virtual else min(data.id.get_storage_size(), path.stat().st_size)
    if data.external or (data.is_virtual and not _sources_exist(path, data)):
        raise InputError(f"{path} keeps {data.name} in other files, which are missing or raw; export it whole.")
    if not data.is_virtual and data.nbytes > _MAX_RATIO * stored:
        raise InputError(
            f"{path} claims {data.nbytes:,} bytes of frames and stores {stored:,}. "
            "They were never written, or the file is damaged; export it again."
        )
    if data.chunks and math.prod(data.chunks) * data.dtype.itemsize > _MAX_CHUNK_BYTES:
        raise InputError(f"{path} has chunks of over 512 MB; save it with a few frames to a chunk.")


def _sources_exist(path: Path, data: h5py.Dataset) -> bool:
    """HDF5 gives zeros for the parts of a virtual dataset that it cannot find."""
    parts = data.virtual_sources()
    return bool(parts) and all((path.parent / part.file_name).exists() for part in parts)
