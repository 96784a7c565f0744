"""From bytes to text: by the byte-order mark, else the user's encoding, else UTF-8. Nothing is guessed.

Bytes that do not decode become `UNDECODED`. Whoever uses a piece of the text refuses it if it holds that.
"""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from blast_agent.errors import InputError

UNDECODED = "\ufffd"
MAX_LINE = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def _known(name: str) -> str:
    try:
        b"\xff".decode(name, "replace")
    except (LookupError, ValueError):
        raise ValueError("is not a known encoding; write cp1252, cp1251, shift_jis or utf-16-le, say") from None
    if (name := codecs.lookup(name).name) in ("utf-16", "utf-32"):
        return f"{name}-le"  # It is asked for only where there is no mark, and Windows writes this order.
    return name


Encoding = Annotated[str, AfterValidator(_known)]
"""A setting that names an encoding."""


def _reader(file: io.BufferedReader, encoding: str | None) -> io.TextIOWrapper:
    marked = next((name for mark, name in _MARKS.items() if file.peek(4).startswith(mark)), None)
    return io.TextIOWrapper(file, marked or encoding or "utf-8", errors="replace")


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text, with every line end as a line feed."""
    return _reader(io.BufferedReader(io.BytesIO(data)), encoding).read()


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file, each but perhaps the last ending in a line feed."""
    with path.open("rb") as file, _reader(file, encoding) as text:
        while line := text.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise InputError(f"{path} has a line of over a million characters. Is it the right file?")
            yield line.lstrip("\ufeff")


def is_text(head: bytes, encoding: str | None = None) -> bool:
    """Whether a file that begins so is text, and not binary."""
    return not _CONTROL.search(decode(head, encoding))


def wrong_encoding(what: object, option: str, encoding: str | None) -> InputError:
    """The error for text that is needed and did not decode. `option` is where the user names its encoding."""
    return InputError(
        f"{what} is not {encoding or 'UTF-8'} text. Save it as UTF-8, or set `{option}` to its encoding, "
        "such as cp1252, cp1251, shift_jis or utf-16-le."
    )
