"""From the lines of a text export to numbers: the separator and decimal mark of a matrix."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.reader import tell_once
from blast_agent.tables.cells import ANY_NUMBER, DOUBTFUL, SEPARATORS, number, proven_mark, split

_DATE = r"\d+([-./])\d+\1\d+"
_GARBLED = re.compile(rf"(?!{_DATE}$)[-+]?\d[-+\d.,eE]*|#[A-Z/0]+[!?]|#N/A|#{{3,}}")
"""A pattern for a damaged number, which must not pass for a label."""


class Row(NamedTuple):
    """One line, cut into cells."""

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
    """How a file writes its numbers."""

    separator: str
    decimal: str
    paired: bool = False
    """Commas both part the numbers and mark their decimals, so that each number fills two cells."""

    def row(self, line: int, text: str) -> Row:
        cells = split(text, self.separator)
        if self.paired and 2 * sum(cell.strip().isdecimal() for cell in cells) > len(cells) > 2:
            if len(cells) % 2:
                return Row(line, [*cells, ""], 0, [math.nan] * (len(cells) // 2 + 1), flaw=len(cells))
            cells = [f"{a.strip()},{b.strip()}" for a, b in zip(cells[::2], cells[1::2], strict=True)]
        if "_" not in text and (self.decimal == "." or "." not in text):
            with suppress(ValueError):
                plain = cells if self.decimal == "." else [cell.replace(",", ".") for cell in cells]
                return Row(line, cells, 0, list(map(float, plain)))
        numbers = [number(cell, self.decimal) for cell in cells]
        lead = 0
        while lead < len(cells) and numbers[lead] is None and not _GARBLED.fullmatch(cells[lead].strip()):
            lead += 1
        flaw = next((index for index in range(lead, len(cells)) if numbers[index] is None), None)
        return Row(line, cells, lead, [each for each in numbers if each is not None], flaw)


def find_dialect(path: Path, lines: list[str], decimal: str | None) -> Dialect:
    """Find the separator and decimal mark from `lines`, the file's start. `decimal` is the option of that name."""
    with_digits = [line for line in lines if re.search(r"\d|nan", line, re.I)]
    # Lines with many digits and separators are rows of the frame, however many header lines there are.
    spread = with_digits[:: len(with_digits) // 24 + 1] + with_digits[-3:]
    sample = sorted(spread, key=lambda line: -sum(map(line.count, "0123456789,;\t")))[:6]
    scores = {mark: [_fit(line, mark) for line in sample] for mark in SEPARATORS}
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


def _fit(line: str, separator: str) -> int:
    """How well a line splits at `separator`: 2 into numbers, perhaps after labels; 1 into mostly numbers; else 0."""
    cells = split(line, separator)[:16]
    numeric = [len(cell) < 64 and bool(ANY_NUMBER.fullmatch(cell.strip())) for cell in cells]
    if sum(numeric) < 2 or sum(numeric) < 0.6 * (len(numeric) - 1):
        return 0
    return 2 if numeric == sorted(numeric) else 1


def _decimal_mark(path: Path, lines: list[str], separator: str) -> str:
    marked = [line for line in lines if "." in line or "," in line]
    if not marked:
        return "."
    widest = max(len(split(line, separator)) for line in lines[:: len(lines) // 8 + 1] + lines[-2:])
    doubtful, bare = [], 0
    for line in marked:
        cells = [cell.strip() for cell in split(line, separator)]
        if 2 * sum(cell[-1:].isdigit() or "°" in cell for cell in cells) < widest:
            continue  # A header line may follow other rules.
        for cell in filter(ANY_NUMBER.fullmatch, cells):
            if mark := proven_mark(cell):
                return mark
            if DOUBTFUL.fullmatch(cell):
                doubtful.append(cell.lstrip("-+−"))
            else:
                bare = max(bare, len(re.findall(r"\d", cell)))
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
        tell_once(path.parent, f"taking the mark in numbers like 12{mark}345 for a decimal one")
    return mark


def _is_paired(path: Path, lines: list[str], separator: str) -> bool:
    """Tell `828,16,872,70` as four whole numbers from the same as two with decimal commas."""
    rows = []
    for line in lines[:: len(lines) // 16 + 1]:
        line = re.sub(r"\.0\b|[\xa0\u202f]" if separator == " " else r"\.0\b|[\xa0\u202f ]", "", line)
        cells = split(line, separator)
        cells = cells[1:] if cells and not ANY_NUMBER.fullmatch(cells[0]) else cells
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
