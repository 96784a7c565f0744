"""From the lines of a text export to numbers: its encoding, separator and decimal mark."""

import codecs
import csv
import logging
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blast_agent.errors import InputError

log = logging.getLogger(__name__)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = ("\t", ";", "|", " ", ",")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_WIDE_MARKS = str.maketrans("．，－", ".,-")
_DATE = r"\d+([-./])\d+\1\d+"
_GARBLED = re.compile(rf"(?!{_DATE}$)[-+]?\d[-+\d.,eE]*|#[A-Z/0]+[!?]|#N/A|#{{3,}}")
"""A number gone wrong, which must not pass for a label."""
_SPECIAL = r"nan|inf|infinity"
_UNIT = r"(?:\s?(?:[°º]\s?[CF]?|℃|K))?"
_ANY_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d{{1,3}}(?:[.,'’\s]\d{{3}})+|\d+)(?:\.\d*|,\d+)?|[.,]\d+|{_SPECIAL})(?:e[-+]?\d+)?{_UNIT}", re.I
)
_NUMBER = {
    mark: re.compile(
        rf"(?P<whole>[-+−]?(?:[1-9]\d{{0,2}}(?:[{group}'’\s]\d{{3}})+|\d+|(?=[{mark}]\d)|{_SPECIAL}))"
        rf"(?P<rest>(?:[{mark}]\d*)?(?:e[-+]?\d+)?){_UNIT}",
        re.I,
    )
    for mark, group in (".,", ",.")
}


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that begins so; None if it is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if not _CONTROL.search(head):
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeDecodeError:
            return "cp1252"
        return "utf-8"
    for encoding, low, high in (("utf-16-le", head[::2], head[1::2]), ("utf-16-be", head[1::2], head[::2])):
        if high.count(0) > 0.8 * len(high) and not _CONTROL.search(low):
            return encoding
    return None


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Without the empty ones at the end."""
    lead: int
    """How many cells come before the first number."""
    values: list[float]
    """The numbers among the cells."""
    flaw: int | None = None
    """The first cell after `lead` that is no number."""

    @property
    def label(self) -> str:
        return " ".join(self.cells[: self.lead]).strip()


@dataclass(frozen=True)
class Dialect:
    separator: str
    decimal: str
    paired: bool = False
    """Commas both part the numbers and mark their decimals, so that each number fills two cells."""

    def row(self, line: int, text: str) -> Row:
        cells = _split(text, self.separator)
        if self.paired and 2 * sum(cell.strip().isdecimal() for cell in cells) > len(cells) > 2:
            if len(cells) % 2:
                return Row(line, [*cells, ""], 0, [math.nan] * (len(cells) // 2 + 1), flaw=len(cells))
            cells = [f"{a.strip()},{b.strip()}" for a, b in zip(cells[::2], cells[1::2], strict=True)]
        if "_" not in text and (self.decimal == "." or "." not in text):
            with suppress(ValueError):
                plain = cells if self.decimal == "." else [cell.replace(",", ".") for cell in cells]
                return Row(line, cells, 0, list(map(float, plain)))
        numbers = [self._number(cell) for cell in cells]
        lead = 0
        while lead < len(cells) and numbers[lead] is None and not _GARBLED.fullmatch(cells[lead].strip()):
            lead += 1
        flaw = next((index for index in range(lead, len(cells)) if numbers[index] is None), None)
        return Row(line, cells, lead, [number for number in numbers if number is not None], flaw)

    def _number(self, cell: str) -> float | None:
        if match := _NUMBER[self.decimal].fullmatch(cell.strip().translate(_WIDE_MARKS)):
            whole = re.sub(r"[.,'’\s]", "", match["whole"]).replace("−", "-")
            with suppress(ValueError):
                return float(whole + match["rest"].replace(",", "."))
        return None


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":  # Not str.split, since a no-break space groups thousands.
        text = text.replace("\t", " ")
        cells = text.split() if text.isascii() else [cell for cell in text.strip().split(" ") if cell]
        cells = [cell.strip('"') for cell in cells] if '"' in text else cells
    else:
        cells = text.rstrip("\n").split(separator)
        if '"' in text:
            with suppress(csv.Error):
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    while cells and not cells[-1].strip(" \t\n\x1a\xa0"):
        cells.pop()
    return cells


def find_dialect(path: Path, lines: list[str], decimal: str | None) -> Dialect:
    """Judge by `lines`, the start of the file. `decimal` is the user's word, "point" or "comma"."""
    with_digits = [line for line in lines if re.search(r"\d|nan", line, re.I)]
    # Lines with many digits and separators are rows of the frame, however many header lines there are.
    spread = with_digits[:: len(with_digits) // 24 + 1] + with_digits[-3:]
    sample = sorted(spread, key=lambda line: -sum(map(line.count, "0123456789,;\t")))[:6]
    scores = {mark: [_fit(line, mark) for line in sample] for mark in _SEPARATORS}
    separator = max(scores, key=lambda mark: sum(scores[mark]))
    if not any(scores[separator]):
        raise InputError(
            f"{path} is text without rows of numbers. A frame needs a line for each row of pixels, "
            "parted by commas, semicolons, tabs or spaces."
        )
    bare_commas = separator == "," and not any(re.search(r'"[^",]+,\d', line) for line in sample)
    if decimal:
        return Dialect(separator, "," if decimal == "comma" else ".", bare_commas and decimal == "comma")
    if _is_paired(path, with_digits, separator):
        return Dialect(separator, ",", paired=True)
    return Dialect(separator, "." if bare_commas else _decimal_mark(path, with_digits, separator))


@lru_cache(maxsize=256)
def warn_once(folder: Path, message: str) -> None:
    """Once for a folder, which may hold thousands of files alike."""
    log.warning("Text frames in %s: %s.", folder.absolute(), message)


def _fit(line: str, separator: str) -> int:
    """2 for numbers, perhaps after labels; 1 for mostly numbers; else 0."""
    cells = _split(line, separator)[:16]
    numeric = [len(cell) < 64 and bool(_ANY_NUMBER.fullmatch(cell.strip())) for cell in cells]
    if sum(numeric) < 2 or sum(numeric) < 0.6 * (len(numeric) - 1):
        return 0
    return 2 if numeric == sorted(numeric) else 1


def _decimal_mark(path: Path, lines: list[str], separator: str) -> str:
    marked = [line for line in lines if "." in line or "," in line]
    if not marked:
        return "."
    widest = max(len(_split(line, separator)) for line in lines[:: len(lines) // 8 + 1] + lines[-2:])
    doubtful, bare = [], 0
    for line in marked:
        cells = [cell.strip() for cell in _split(line, separator)]
        if 2 * sum(cell[-1:].isdigit() or "°" in cell for cell in cells) < widest:
            continue  # A header line may follow other rules.
        for cell in filter(_ANY_NUMBER.fullmatch, cells):
            marks = re.findall(r"[.,]", cell)
            if not marks:
                bare = max(bare, len(re.findall(r"\d", cell)))
            elif len(marks) > 1 and len(set(marks)) == 1:
                return "," if marks[0] == "." else "."
            elif re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell):
                doubtful.append(cell.lstrip("-+−"))
            else:
                return marks[-1]
    if not doubtful:
        return "."
    # Every mark has three digits after it, so it may as well group thousands.
    mark, digits = doubtful[0][-4], max(map(len, doubtful)) - 4
    unusual = (mark == ",") != (separator == ";")
    if (bare == 3 and digits < 3) or (unusual and (digits == 1 or separator == ",") and bare < 4):
        raise InputError(
            f"{path} is ambiguous: in {doubtful[0]} the mark may be for decimals or for thousands. "
            f"Name the decimal mark, as in '{path}#decimal=point' or #decimal=comma."
        )
    if unusual and digits == 2:
        warn_once(path.parent, f"taking the mark in numbers like 12{mark}345 for a decimal one")
    return mark


def _is_paired(path: Path, lines: list[str], separator: str) -> bool:
    """Tell `828,16,872,70` as four whole numbers from the same as two with decimal commas."""
    rows = []
    for line in lines[:: len(lines) // 16 + 1]:
        line = re.sub(r"\.0\b|[\xa0\u202f]" if separator == " " else r"\.0\b|[\xa0\u202f ]", "", line)
        cells = _split(line, separator)
        cells = cells[1:] if cells and not _ANY_NUMBER.fullmatch(cells[0]) else cells
        if len(cells) > 3 and "".join(cells[1::2]).strip().isdecimal():
            with suppress(ValueError):
                rows.append((cells, list(map(float, cells[: len(cells) // 2 * 2]))))
    width = max((len(values) for _, values in rows), default=0)
    rows = [row for row in rows if len(row[1]) == width]
    if len(rows) < 2:
        return False
    padded = [re.search(r" 0\d", " ".join(" " + " ".join(cells[at::2]) for cells, _ in rows)) for at in (0, 1)]
    table = np.nan_to_num([values for _, values in rows]).clip(-1e18, 1e18)
    wholes, parts = table[:, ::2], table[:, 1::2]
    # In a frame, a pixel is about as close to its neighbour as to the next but one.
    near, far = np.median(np.abs(wholes - parts)), np.median(np.abs(np.diff(wholes)))
    alternating = parts.size >= 20 and near > 4 * far + 2
    one_width = len({len(cell) for cells, _ in rows for cell in cells}) == 1
    # No program writes a whole number as 04 in every second column only, though 0998 may fall so by chance.
    if padded[1] and not padded[0] and (alternating or not one_width):
        return True
    tall = wholes > (10 * parts.max() + 9 if wholes.min() <= parts.max() else parts.max())
    if alternating or np.count_nonzero(tall[:, 1:] & tall[:, :-1]) >= 6:
        raise InputError(
            f"{path} is ambiguous: in {separator.join(rows[-1][0][:4])} every second number seems to be the "
            "decimals of the one before, as when commas both part numbers and mark decimals. Export it with "
            "semicolons, or add #decimal=comma (each number fills two cells) or #decimal=point (they are "
            "whole numbers)."
        )
    return False
