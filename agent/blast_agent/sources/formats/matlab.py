"""MATLAB's .mat of versions 5 to 7, read here because SciPy can only load an array whole.

The file is a run of elements, each a type, a length and data. A matrix holds further elements (flags,
dimensions, name, values), and each variable may be compressed as a whole.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.formats.arrays import Array, Packed, read_arrays
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import Reader

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT = 1, 2
_COMPLEX = 0x800
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_MAX_DEPTH = 8
_MAX_RATIO = 1100
"""An upper bound on zlib's compression ratio, against which claimed sizes are checked."""


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is a .mat file that is damaged or cut short; copy or save it again.")


class _Variable:
    """The bytes of one variable, unpacked as they are read. Seeking backwards starts afresh."""

    def __init__(self, path: Path, file: BinaryIO, start: int, size: int, compressed: bool) -> None:
        self.path, self.file, self.start, self.size, self.compressed = path, file, start, size, compressed
        self.most = size * (_MAX_RATIO if compressed else 1)
        self.at = self._taken = 0
        self.last = 0
        """Where the last array ends."""
        self._inflater: zlib._Decompress | None = None

    def seek(self, offset: int) -> None:
        if not self.compressed:
            self.at = offset
            return
        if offset < self.at:
            self.release()
        while self.at < offset:
            self.read(min(offset - self.at, 2**20))

    def release(self) -> None:
        self.at, self._taken, self._inflater = 0, 0, None

    def finish(self) -> None:
        """Unpack to the end, where zlib checks all that has been read against its checksum."""
        while self._inflater and not self._inflater.eof:
            self._step(2**20)
        self.release()

    def read(self, size: int) -> bytes:
        if self.at + size > self.most:
            raise _damaged(self.path)
        if self.compressed:
            data = self._inflate(size)
        else:
            self.file.seek(self.start + self.at)
            data = self.file.read(size)
        self.at += size
        return data

    def _inflate(self, size: int) -> bytes:
        parts = []
        while size:
            if self._inflater and self._inflater.eof:
                raise _damaged(self.path)
            parts.append(self._step(size))
            size -= len(parts[-1])
        return b"".join(parts)

    def _step(self, most: int) -> bytes:
        inflater = self._inflater = self._inflater or zlib.decompressobj()
        packed = inflater.unconsumed_tail
        if not packed:
            self.file.seek(self.start + self._taken)
            packed = self.file.read(min(2**14, self.size - self._taken))
            self._taken += len(packed)
        try:
            data = inflater.decompress(packed, most)
        except zlib.error:
            raise _damaged(self.path) from None
        if not (data or packed or inflater.eof):
            raise _damaged(self.path)
        return data


class _Parser:
    def __init__(self, variable: _Variable, order: str) -> None:
        self.variable, self.order = variable, order

    def tag(self) -> tuple[int, int, int]:
        """An element's type, its length, and where the next begins. Leaves the position at its data."""
        start = self.variable.at
        (kind,) = struct.unpack(self.order + "I", self.variable.read(4))
        if kind >> 16:  # Up to four bytes share the tag's own eight.
            return kind & 0xFFFF, kind >> 16, start + 8
        (size,) = struct.unpack(self.order + "I", self.variable.read(4))
        if start + 8 + size > self.variable.most:
            raise _damaged(self.variable.path)
        return kind, size, start + 8 + size + -size % 8

    def small(self) -> bytes:
        _, size, following = self.tag()
        if size > 2**20:
            raise _damaged(self.variable.path)
        data = self.variable.read(size)
        self.variable.seek(following)
        return data

    def integers(self) -> list[int]:
        data = self.small()
        if not data or len(data) % 4 or len(data) > 128:
            raise _damaged(self.variable.path)
        return np.frombuffer(data, self.order + "u4").tolist()

    def matrix(self, name: str = "", depth: int = 0) -> Iterator[Array]:
        """The numeric arrays in the element at this position, those in cells and structs too."""
        kind, size, following = self.tag()
        if kind == _MATRIX and size and depth <= _MAX_DEPTH:
            flags = self.integers()[0]
            if flags & 0xFF in (_CELL, _STRUCT, *_CLASSES) and not flags & _COMPLEX:
                shape, own_name = tuple(self.integers()), self.small().decode(errors="replace")
                if flags & 0xFF in _CLASSES:
                    yield self.numbers(name or own_name, shape, np.dtype(_CLASSES[flags & 0xFF]))
                else:
                    for member in self.members(math.prod(shape), flags & 0xFF == _STRUCT):
                        if self.variable.at >= following:
                            raise _damaged(self.variable.path)
                        yield from self.matrix((name or own_name) + member, depth + 1)
        if depth:
            self.variable.seek(following)

    def members(self, count: int, has_fields: bool) -> Iterator[str]:
        fields = [""]
        if has_fields:
            width, names = max(self.integers()[0], 1), self.small()
            fields = [
                "/" + names[at : at + width].partition(b"\0")[0].decode(errors="replace")
                for at in range(0, len(names), width)
            ]
        if count * len(fields) > 10**6:
            raise InputError(f"{self.variable.path} claims over a million cells; save the frames as one array.")
        for index in range(count if fields else 0):
            yield from (field if count == 1 else f"/{index + 1}{field}" for field in fields)

    def numbers(self, name: str, shape: tuple[int, ...], wanted: np.dtype) -> Array:
        kind, size, _ = self.tag()
        variable = self.variable
        if kind not in _STORED or size != math.prod(shape) * np.dtype(_STORED[kind]).itemsize:
            raise _damaged(variable.path)
        stored = np.dtype(self.order + _STORED[kind])
        packed = Packed(variable.path, lambda: nullcontext(variable), variable.at, shape, stored, True)
        last = variable.at + size

        def slices(axis: int | None, start: int) -> Iterator[np.ndarray]:
            # MATLAB stores whole-numbered doubles in the smallest type that holds them.
            for part in packed.slices(axis, start):
                with np.errstate(invalid="ignore", over="ignore"):
                    part = part.astype(wanted)
                yield part
            if last == variable.last:
                variable.finish()

        variable.last = last
        return Array(name, shape, slices)


def read_mat(path: Path, options: SourceOptions) -> Reader:
    file = path.open("rb")
    try:
        reader = read_arrays(path, list(_arrays(path, file)), options, matlab=True)
    except BaseException:
        file.close()
        raise
    reader.close = file.close
    return reader


def _arrays(path: Path, file: BinaryIO) -> Iterator[Array]:
    order = "<" if file.read(128).endswith(b"IM") else ">"
    at, end = 128, file.seek(0, io.SEEK_END)
    while at + 8 <= end:
        file.seek(at)
        kind, size = struct.unpack(order + "II", file.read(8))
        if kind not in (_MATRIX, _COMPRESSED) or at + 8 + size > end:
            raise _damaged(path)
        start = at + 8 if kind == _COMPRESSED else at
        at += 8 + size
        variable = _Variable(path, file, start, at - start, kind == _COMPRESSED)
        yield from _Parser(variable, order).matrix()
        variable.release()
