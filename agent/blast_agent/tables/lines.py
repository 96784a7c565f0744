"""From the bytes of a text file to its lines, in any usual encoding and with any line ending."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from blast_agent.errors import InputError

MAX_LINE = 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_AS_WINDOWS = "blast-cp1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Read bytes that are not UTF-8 as Windows-1252, since a file's first umlaut may come long after its start."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WINDOWS, _as_windows)


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that begins so; None if it is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, low, high in (("utf-16-le", head[::2], head[1::2]), ("utf-16-be", head[1::2], head[::2])):
        if high.count(0) > 0.8 * len(high) > 0 and not _CONTROL.search(low):
            return encoding
    if _CONTROL.search(head):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file, each but perhaps the last ending in a line feed. The encoding is found if not given."""
    if encoding is None:
        with path.open("rb") as start:
            encoding = encoding_of(start.read(4096)) or "utf-8"
    with path.open(encoding=encoding, errors=_AS_WINDOWS if encoding.startswith("utf-8") else "replace") as file:
        while line := file.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise InputError(f"{path} has a line of over a million characters. Is it the right file?")
            yield line.lstrip("\ufeff")
