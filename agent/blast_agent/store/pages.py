"""Rows read straight from the leaf pages of an SQLite file, for when the pages that lead to them are damaged.

The layout is that of https://www.sqlite.org/fileformat2.html, sections 1.6 and 2.1. Python's `sqlite3` lacks SQLite's
own recovery extension.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

PAGE = 4096
TABLE_LEAF = 13
LARGEST_INLINE = PAGE - 35
"""The most bytes of a row that fit in its page. A longer row overflows into other pages, and is left out."""
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8)


def leaf_rows(path: Path) -> Iterator[tuple[int, list[Any]]]:
    """The rowid and the values of each row that can be made out, of whatever table."""
    with suppress(OSError), path.open("rb") as file:
        while len(page := file.read(PAGE)) == PAGE:
            if page[0] == TABLE_LEAF:
                for cell in range(min(int.from_bytes(page[3:5]), PAGE // 4)):
                    with suppress(IndexError, ValueError, struct.error):
                        yield _row(page, int.from_bytes(page[8 + 2 * cell : 10 + 2 * cell]))


def _row(page: bytes, at: int) -> tuple[int, list[Any]]:
    size, at = _varint(page, at)
    rowid, start = _varint(page, at)
    header, at = _varint(page, start)
    values: list[Any] = []
    data = start + header
    while at < start + header:
        kind, at = _varint(page, at)
        length = _INTEGER_BYTES[kind] if kind < 7 else 8 if kind == 7 else max(0, (kind - 12) // 2)
        raw, data = page[data : data + length], data + length
        if kind == 7:
            values.append(struct.unpack(">d", raw)[0])
        elif kind < 12:
            values.append(None if kind == 0 else kind - 8 if kind > 7 else int.from_bytes(raw, signed=True))
        else:
            values.append(raw.decode())
    if size > LARGEST_INLINE or data != start + size:
        raise ValueError
    return rowid, values


def _varint(page: bytes, at: int) -> tuple[int, int]:
    """A number of up to 56 bits, and the place after it."""
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | page[place] & 127
        if page[place] < 128:
            return value, place + 1
    raise ValueError
