"""A table with named columns: finding its header among titles and units, and its rows among comments and quotes."""

import csv
import logging
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from blast_agent.errors import InputError
from blast_agent.support.text import read_lines
from blast_agent.tables.cells import split

log = logging.getLogger(__name__)

PREAMBLE_LINES = 200
NOTE_LINES = 50
"""How many lines one quoted cell may span."""
_SEPARATORS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"\s*(#(?![A-Z][A-Z/0]*[!?]|N/A|#)|%|//)\s*")
_UNIT = re.compile(r"(.*\S)\s*(?:\((.*)\)|\[(.*)\])")
_NUMERIC = re.compile(r"\s*\"?[-+−]?[.,]?\d")


class Column(NamedTuple):
    """One column of a table's header."""

    title: str
    """The column's title as the header has it."""
    name: str
    """The title without its unit, as `plain_name` gives it."""
    unit: str
    """The unit, from brackets in the title or from a row of units below the header; else empty."""


def plain_name(title: str) -> str:
    """A column's name as it is compared: `Laser On`, `laser-on`, `LaserOn` and R's `laser.on` are the same."""
    return re.sub(r"[\s_.\-\"'\0]+", "", title).casefold()


def column_of(title: str) -> Column:
    title = title.strip()
    if len(title) < 200 and (match := _UNIT.fullmatch(title)):
        return Column(title, plain_name(match[1]), (match[2] or match[3] or "").strip())
    return Column(title, plain_name(title), "")


class Table:
    """The rows below the header. `worth` says how many of a line's columns the caller can use, 0 if it is no header.

    `columns` is empty if none of the first lines is a header. Lines that hold no data are passed over: empty ones,
    comments, rules, units, and the header where files were joined.
    """

    def __init__(self, path: Path, worth: Callable[[Sequence[Column]], int], encoding: str | None = None) -> None:
        self.path = path
        self.columns: list[Column] = []
        self.separator = ","
        self._wrapped = self._warned = False
        self._ahead: deque[tuple[int, str]] = deque()
        self._lines: Iterator[tuple[int, str]] = enumerate(read_lines(path, encoding), 1)
        self.head = list(islice(self._lines, PREAMBLE_LINES))
        """The first lines, with their numbers."""
        best = header = 0
        for line, text in self.head:
            if best > 1 and _NUMERIC.match(text):  # One name alone may be a preamble's `Time: 14:03`.
                break
            for separator, wrapped, columns in _readings(text):
                if (score := worth(columns)) > best:
                    best, header = score, line
                    self.separator, self._wrapped, self.columns = separator, wrapped, columns
        self._ahead.extend(self.head[header:])
        self._not_data = [[column.title for column in self.columns]]
        if self.columns:
            self._read_properties()
            self._read_units()
            self._name_row_names()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells. A row may be shorter than the header."""
        separator, width = self.separator, len(self.columns)
        while entry := self._next():
            line, text = entry
            cells = self._quoted(line, text) if '"' in text else split(text, separator)
            if not cells:
                continue
            if not cells[0][:1].isdigit() and self._holds_no_data(text, cells):
                continue
            if len(cells) > width:
                raise InputError(
                    f"{self.path}, line {line}: more cells than the header has; quote any that holds "
                    f"{'a space' if separator == ' ' else repr(separator)}."
                )
            yield line, cells

    def _next(self) -> tuple[int, str] | None:
        return self._ahead.popleft() if self._ahead else next(self._lines, None)

    def _cells(self, text: str) -> list[str]:
        return split(_unwrap(text) if self._wrapped else text, self.separator)

    def _holds_no_data(self, text: str, cells: list[str]) -> bool:
        if [cell.strip() for cell in cells] in self._not_data or not text.strip("-=+|:_ \t\n" + self.separator):
            return True
        # A label may begin with # too, and then has the row's other cells after it.
        is_row = self.separator != " " and any(map(_NUMERIC.match, cells[1:])) and len(cells) == len(self.columns)
        return bool(_COMMENT.match(text)) and not is_row

    def _read_properties(self) -> None:
        """Pass over the rows below the header of TwinCAT Scope, in which each channel has a label and then a value."""
        labels = [column.title for column in self.columns[::2]]
        while self._ahead and len(self.columns) % 2 == 0 and len(set(labels)) == 1 and labels[0] == "Name":
            cells = [cell.strip() for cell in self._cells(self._ahead[0][1])]
            if cells and _NUMERIC.match(cells[0]):
                return
            self._ahead.popleft()
            for at in range(1, min(len(cells), len(self.columns)), 2) if cells[:1] == ["Unit"] else ():
                if cells[at] != "(None)":
                    self.columns[at] = self.columns[at]._replace(unit=cells[at])

    def _read_units(self) -> None:
        """Take the lines without a digit just below the header for its units, types or descriptions."""
        taken = 0
        while self._ahead and taken < 3:
            text = self._ahead[0][1]
            cells = [cell.strip() for cell in self._cells(text)]
            if len(cells) > len(self.columns) or (len(cells) == 1 < len(self.columns) and not _is_unit(cells[0])):
                return
            if any(map(_NUMERIC.match, cells)) or (cells and not any(map(_is_unit, cells))):
                return
            self._ahead.popleft()
            self._not_data.append(cells)
            taken += bool(cells)
            for at, cell in enumerate(cells):
                if _is_unit(cell) and not self.columns[at].unit:
                    self.columns[at] = self.columns[at]._replace(unit=cell.strip("()[] "))

    def _name_row_names(self) -> None:
        """Add an unnamed first column for the row names of R's `write.table`, which the header lacks."""
        rows = (text for _, text in islice(self._ahead, 20) if re.match(r'"\d+"', text))
        if any(len(self._cells(text)) == len(self.columns) + 1 for text in rows):
            self.columns.insert(0, Column("", "", ""))

    def _quoted(self, line: int, text: str) -> list[str]:
        """The cells of a row with quotes. A quote that is left open takes in the next lines, unless those are rows."""
        if self._wrapped or self.separator == " " or _is_closed(text, self.separator):
            return self._cells(text)
        taken: list[tuple[int, str]] = []
        while len(taken) < NOTE_LINES and (entry := self._next()):
            taken.append(entry)
            if self._looks_like_a_row(entry[1], text):
                break
            joined = "".join(chain([text], (more for _, more in taken)))
            if '"' in entry[1] and _is_closed(joined, self.separator):
                return split(joined, self.separator)
        self._ahead.extendleft(reversed(taken))
        if not self._warned:
            self._warned = True
            log.warning("%s, line %d: a quote is never closed, and is left out.", self.path, line)
        before, _, after = text.rpartition('"')
        return split(before + after, self.separator)

    def _looks_like_a_row(self, text: str, first: str) -> bool:
        """Whether a line has numbers where the row `first` has them."""
        above, cells = first.rpartition('"')[0].split(self.separator)[:-1], text.split(self.separator)
        numeric = [at for at, cell in enumerate(above) if _NUMERIC.match(cell)]
        if cells[0].count('"') % 2:  # It ends the note.
            return False
        if not numeric:
            return len(cells) >= len(self.columns)
        return len(cells) > max(numeric[0], 1) and bool(_NUMERIC.match(cells[numeric[0]]))


def _readings(text: str) -> Iterator[tuple[str, bool, list[Column]]]:
    """Each way to read a line as a header: its separator, whether quotes wrap the whole line, and its columns."""
    if match := _COMMENT.match(text):  # As NumPy writes a header.
        text = text[match.end() :]
    for wrapped in (False, True) if _unwrap(text) != text else (False,):
        for separator in _SEPARATORS:
            line = _unwrap(text) if wrapped else text
            if separator == " ":
                line = re.sub(r" (?=[(\[])", "", line)
            yield separator, wrapped, [column_of(cell) for cell in split(line, separator)[:10_000]]


def _unwrap(text: str) -> str:
    """The line without quotes round the whole of it, which a spreadsheet adds if it took the line for one cell."""
    match = re.fullmatch(r'"((?:[^"]++|"")*+)"[;,\s]*', text)
    return match[1].replace('""', '"') if match else text


def _is_closed(text: str, separator: str) -> bool:
    reader = csv.reader([text.rstrip("\n"), ""], delimiter=separator, skipinitialspace=True)
    try:
        next(reader)
    except csv.Error:
        return False
    return reader.line_num == 1


def _is_unit(cell: str) -> bool:
    words = r"[mµu]?s|\ufffd+[ms]|sec\w*|min|h|[mcµu]?m|in|inch\w*|k?W|%|-|(mm|m|in|inch)/(s|sec|min)|ipm|bool\w*"
    return bool(re.fullmatch(rf"[(\[].*[)\]]|{words}|l?real|d?int\w*|float\w*|double", cell, re.I))
