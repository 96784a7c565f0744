"""npy and npz, read a frame at a time and never through pickle."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from blast_agent.errors import InputError
from blast_agent.sources.formats.arrays import Array, Packed, read_arrays
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import Reader, decoding


def read_npy(path: Path, options: SourceOptions) -> Reader:
    with decoding(path, "a NumPy array"):
        packed = _describe(path, partial(path.open, "rb"), path.stat().st_size)
    if packed is None:
        raise InputError(f"{path} does not hold plain numbers; save the frames as an integer or float array.")
    unnamed = options.model_copy(update={"dataset": None})
    return read_arrays(path, [Array("an array", packed.shape, packed.slices)], unnamed)


def read_npz(path: Path, options: SourceOptions) -> Reader:
    with decoding(path, "an npz file"):
        archive = zipfile.ZipFile(path)

    @contextmanager
    def member(info: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
        with decoding(path, "an npz file"), archive.open(info) as file:
            yield file

    try:
        members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is a zip file with no NumPy arrays. Unpack it, or save a workbook as CSV.")
        arrays = []
        for info in members:
            name = info.filename.removesuffix(".npy")
            if packed := _describe(path, partial(member, info), info.file_size):
                arrays.append(Array(name, packed.shape, packed.slices))
        reader = read_arrays(path, arrays, options)
    except BaseException:
        archive.close()
        raise
    reader.close = archive.close
    return reader


def _describe(path: Path, opener: Callable[[], Any], size: int) -> Packed | None:
    with opener() as file:
        major, _ = npy.read_magic(file)
        if major > 1:
            if int.from_bytes(file.read(4), "little") > 2**16:
                raise InputError(f"{path} claims a header of absurd length; copy or save it again.")
            file.seek(8)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, column_major, dtype = read_header(file)
        offset = file.tell()
    if dtype.kind not in "buif" or dtype.itemsize > 8:
        return None
    needed = math.prod(shape) * dtype.itemsize
    if needed > size - offset:
        raise InputError(
            f"{path} claims an array of {'×'.join(map(str, shape))} ({needed:,} bytes) but holds "
            f"{size - offset:,} bytes. It is damaged or cut short; copy or save it again."
        )
    return Packed(path, opener, offset, shape, dtype, column_major)
