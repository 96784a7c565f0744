"""From the lines of a text export to numbers: its encoding, separator and decimal mark."""

import codecs
import csv
import re
import statistics
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from blast_agent.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = ("\t", ";", "|", " ", ",")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SPECIAL = r"nan|inf|infinity"
_UNIT = r"(?:\s?(?:[°º]\s?[CF]?|℃|K))?"
_ANY_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d{{1,3}}(?:[.,'’\s]\d{{3}})+|\d+)(?:[.,]\d*)?|[.,]\d+|{_SPECIAL})(?:e[-+]?\d+)?{_UNIT}",
    re.I,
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
        if self.paired and len(cells) % 2 == 0 and all(cell.lstrip("-").isdigit() for cell in cells):
            cells = [f"{whole},{part}" for whole, part in zip(cells[::2], cells[1::2], strict=True)]
        if "_" not in text and (self.decimal == "." or "." not in text):
            with suppress(ValueError):
                plain = cells if self.decimal == "." else [cell.replace(",", ".") for cell in cells]
                return Row(line, cells, 0, list(map(float, plain)))
        numbers = [self._number(cell) for cell in cells]
        lead = next((index for index, number in enumerate(numbers) if number is not None), len(cells))
        flaw = next((index for index in range(lead, len(cells)) if numbers[index] is None), None)
        return Row(line, cells, lead, [number for number in numbers if number is not None], flaw)

    def _number(self, cell: str) -> float | None:
        if match := _NUMBER[self.decimal].fullmatch(cell.strip()):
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
    # The longest lines are rows of the picture, however many header lines there are.
    sample = sorted(with_digits, key=lambda line: -sum(map(line.count, "0123456789,;\t")))[:12]
    sample = [
        line if len(line) < 600 else re.sub(r'(?:"[^"]*|[^,;|\s]*)$', "", line[:600]) for line in sample
    ]
    scores = {separator: sum(_is_row(line, separator) for line in sample) for separator in _SEPARATORS}
    separator = max(scores, key=scores.__getitem__)
    if not scores[separator]:
        raise InputError(
            f"{path} is text without rows of numbers. A frame needs a line for each row of pixels, "
            "parted by commas, semicolons, tabs or spaces."
        )
    rows = [line for line in with_digits if _is_row(line[:80].rpartition(separator)[0] or line, separator, 1)]
    if separator == "," and not any('"' in line for line in rows):
        return _comma_dialect(path, rows, decimal)
    if decimal:
        return Dialect(separator, "," if decimal == "comma" else ".")
    return Dialect(separator, _decimal_mark(path, rows, separator))


def _is_row(line: str, separator: str, least: int = 2) -> bool:
    numeric = [bool(_ANY_NUMBER.fullmatch(cell.strip())) for cell in _split(line.rstrip(","), separator)]
    return sum(numeric) >= least and sum(numeric) >= 0.6 * (len(numeric) - 1)


def _decimal_mark(path: Path, rows: list[str], separator: str) -> str:
    widest = max((len(_split(row, separator)) for row in rows[-20:]), default=0)
    doubtful, bare = [], []
    for row in rows:
        cells = _split(row, separator)
        if 2 * len(cells) <= widest:  # A header line may follow other rules.
            continue
        for cell in cells:
            if not _ANY_NUMBER.fullmatch(cell := cell.strip()):
                continue
            marks = re.findall(r"[.,]", cell)
            if not marks:
                bare.append(len(re.findall(r"\d", cell)))
            elif len(marks) > 1 and len(set(marks)) == 1:
                return "," if marks[0] == "." else "."
            elif re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell):
                doubtful.append(cell)
            else:
                return marks[-1]
    if not doubtful:
        return "."
    mark = doubtful[0][-4]
    small = all(len(cell.lstrip("-+−")) <= 6 for cell in doubtful)
    # Every mark has three digits after it. It may group thousands if the unmarked numbers are in the hundreds.
    if small and (max(bare) == 3 if bare else mark == "," and separator != ";"):
        raise InputError(
            f"{path} is ambiguous: in {doubtful[0]} the mark may be for decimals or for thousands. "
            f"Name the decimal mark, as in '{path}#decimal=point' or #decimal=comma."
        )
    return mark


def _comma_dialect(path: Path, lines: list[str], decimal: str | None) -> Dialect:
    """Tell `828,16,872,70` as four whole numbers from the same as two with decimal commas."""
    if decimal:
        return Dialect(",", ",", paired=True) if decimal == "comma" else Dialect(",", ".")
    rows = [_split(line, ",") for line in lines[-64:] if "." not in line]
    width = max(map(len, rows), default=0)
    rows = [row for row in rows if len(row) == width and all(re.fullmatch(r"-?\d{1,18}", c) for c in row)]
    if width % 2 or len(rows) < 2 or any("." in line for line in lines[len(lines) // 2 :][:3]):
        return Dialect(",", ".")
    wholes, parts = [c for row in rows for c in row[::2]], [c for row in rows for c in row[1::2]]
    if any(part[0] == "-" for part in parts):
        return Dialect(",", ".")
    padded = [any(len(cell) > 1 and cell[0] == "0" for cell in cells) for cells in (wholes, parts)]
    if padded == [False, True]:  # No program writes a whole number as 04 in every second column only.
        return Dialect(",", ",", paired=True)
    # In a picture, a pixel is about as close to its neighbour as to the next but one.
    near = statistics.median(abs(int(whole) - int(part)) for whole, part in zip(wholes, parts, strict=True))
    far = [abs(int(a) - int(b)) for row in rows for a, b in zip(row[::2], row[2::2], strict=False)]
    apart = min(map(int, wholes)) > max(map(int, parts))
    if len(parts) >= 8 and (apart or (len(far) >= 16 and near > 4 * statistics.median(far) + 2)):
        raise InputError(
            f"{path} is ambiguous: in {','.join(rows[0][:4])} commas seem both to part the numbers and to "
            "mark their decimals. Export it with semicolons, or add #decimal=comma (each number fills two "
            "cells) or #decimal=point (they are whole numbers)."
        )
    return Dialect(",", ".")
