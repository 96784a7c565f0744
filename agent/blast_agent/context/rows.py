"""A log file's rows, a few thousand at a time, as columns under our keys. It is a table or JSON lines."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from blast_agent.context.fields import KEYS, SIGNALS
from blast_agent.context.settings import ContextSettings
from blast_agent.errors import InputError
from blast_agent.support.text import UNDECODED, read_lines, wrong_encoding
from blast_agent.tables.table import Column, Table, column_of, plain_name

CHUNK_CELLS = 200_000
CLOCKS = ("frame", "time")
_SUFFIX = re.compile(r"(time|timestamp|x|y|z|power|speed)[\s_./]+(?:in )?([^\W_].{0,12}?|%|\ufffd+[ms])[._]*", re.I)
_PADDING = " \t\n\0\xa0"
_OTHER_NAMES = {"timestamp": "time", "datetime": "time"}


class Chunk(NamedTuple):
    """Consecutive rows of a log, held by column, with their line numbers."""

    lines: list[int]
    cells: dict[str, list[Any]]
    """The column of each of our keys. Empty text stands where a row gives no value."""


class Rows:
    """A log file, iterated as `Chunk`s.

    `columns` has the column that each of our keys is read from, and `ignored` the titles of the others.
    """

    def __init__(self, path: Path, settings: ContextSettings) -> None:
        self.path = path
        self.columns: dict[str, Column] = {}
        self.ignored: list[str] = []
        self.separator: str | None = None
        """The table's separator, or None for JSON lines."""
        self._settings = settings
        self._keys = settings.keys_by_name()
        self._keys |= {name: key for name, key in _OTHER_NAMES.items() if key not in settings.columns}

    def __iter__(self) -> Iterator[Chunk]:
        lines = enumerate(read_lines(self.path, self._settings.encoding), 1)
        written = (entry for entry in lines if entry[1].strip(" \t\n\x1a\0"))
        first = list(islice(written, 1))
        if first and re.search(r"(\0[^\0]){3}", first[0][1]):  # UTF-16 without its mark.
            raise wrong_encoding(self.path, "context.encoding", self._settings.encoding)
        if first and first[0][1].lstrip().startswith("{"):
            return self._json_chunks(chain(first, written))
        return self._table_chunks()

    def check_decoded(self, *needed: Any) -> None:
        """Refuse the log if any of these cells or titles did not decode."""
        for text in needed:
            if isinstance(text, str) and UNDECODED in text:
                what = f"{self.path}, which holds {text.strip()[:60]!r},"
                raise wrong_encoding(what, "context.encoding", self._settings.encoding)

    def _table_chunks(self) -> Iterator[Chunk]:
        table = Table(self.path, self._worth, self._settings.encoding)
        if not table.columns:
            self.check_decoded(*(text for _, text in table.head))
            named = self._settings.columns.get("time") or self._settings.columns.get("frame")
            raise InputError(
                f"{self.path} has no column {named!r}, which `context.columns` names."
                if named
                else f"{self.path} needs a header with `frame`, `time_s` or `time`, and any of {', '.join(KEYS)}. "
                "Map other names with `context.columns`."
            )
        self.separator = table.separator
        places = self._choose(table.columns)
        if absent := [name for key, name in self._settings.columns.items() if key not in places]:
            self.check_decoded(*self.ignored)
            titles = ", ".join(column.title for column in table.columns)[:2000]
            raise InputError(
                f"{self.path} has no column {absent[0]!r}, which `context.columns` names; it has {titles}."
            )
        rows, width = table.rows(), len(table.columns)
        clock = self.columns.get("time")
        clocks = [at for at, column in enumerate(table.columns) if clock and column.title == clock.title]
        while True:
            # The cells go into one flat list, since a list for each row would keep the garbage collector busy.
            lines, cells = [], []
            for line, row in islice(rows, max(CHUNK_CELLS // width, 1)):
                lines.append(line)
                cells += row if len(row) == width else row + [""] * (width - len(row))
            if not lines:
                return
            others = (cells[at::width] for at in clocks[1:] if at + 1 in places.values())
            if any(
                own not in (first, "")
                for each in others
                for first, own in zip(cells[clocks[0] :: width], each, strict=True)
            ):
                raise InputError(f"{self.path} has a clock for each column, and they differ; export all at one rate.")
            yield Chunk(lines, {key: [cell.strip(_PADDING) for cell in cells[at::width]] for key, at in places.items()})

    def _json_chunks(self, lines: Iterator[tuple[int, str]]) -> Iterator[Chunk]:
        titles: dict[str, None] = {}
        while chunk := list(islice(lines, CHUNK_CELLS // 50 + 1)):
            rows = [self._object(line, text) for line, text in chunk]
            for row in rows:
                titles |= dict.fromkeys(row)
            if len(titles) > 10_000:
                raise InputError(f"{self.path} has over 10,000 different keys. Is it the right file?")
            known = list(titles)
            places = self._choose([column_of(title) for title in known])
            cells = {key: [_said(row, known[at]) for row in rows] for key, at in places.items()}
            yield Chunk([line for line, _ in chunk], cells)

    def _object(self, line: int, text: str) -> dict[str, Any]:
        try:
            row = json.loads(text.rstrip("\n\x1a\0"))
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict):
            raise InputError(f'{self.path}, line {line}: expected one object a line, as {{"frame": 0, "layer": 1}}.')
        return {title.strip().lower(): value for title, value in row.items()}

    def _worth(self, columns: Sequence[Column]) -> int:
        """How many of our keys a candidate header names; 0 if it has no clock."""
        keys = {found[0] for column in columns if (found := self._identify(column))}
        return len(keys) if keys & set(CLOCKS) and len(columns) > 1 else 0

    def _choose(self, columns: Sequence[Column]) -> dict[str, int]:
        """Settle `self.columns`, and give the place of each among `columns`."""
        found: dict[str, tuple[int, Column]] = {}
        for at, column in enumerate(columns):
            if identity := self._identify(column):
                key, column = identity
                # Of `time` and `time_s`, or `z` and `z (mm)`, the one in the documented spelling is meant.
                if key not in found or (_is_exact(key, column) and not _is_exact(key, found[key][1])):
                    found[key] = at, column
        self.columns = {key: column for key, (_, column) in found.items()}
        places = {key: at for key, (at, _) in found.items()}
        self.ignored = [column.title for at, column in enumerate(columns) if column.title and at not in places.values()]
        return places

    def _identify(self, column: Column) -> tuple[str, Column] | None:
        """Our key for a column, and the column with any unit that its name ends in, as `x_mm` does."""
        whole = plain_name(column.title)
        if key := self._keys.get(whole) or self._keys.get(column.name):
            by_chance = key not in self._settings.columns and whole != "layer"
            is_thickness = key == "layer" and by_chance and self._settings.knows_unit("z", column.unit)
            return None if is_thickness else (key, column)
        if whole == "frame" and not self._settings.columns.keys() & CLOCKS:
            return "frame", column
        if (match := _SUFFIX.fullmatch(column.title)) and (key := self._keys.get(match[1].lower())) in (
            "time",
            *SIGNALS,
        ):
            unit = re.sub(r"[_ ]per[_ ]|[_.]+", "/", match[2])
            if self._settings.knows_unit(key, unit) or unit.startswith(UNDECODED):
                return key, column._replace(unit=unit)
        return None


def _is_exact(key: str, column: Column) -> bool:
    return "_".join(column.title.lower().split()) == ("time_s" if key == "time" else key)


def _said(row: dict[str, Any], title: str) -> Any:
    """A JSON row's value as a cell: empty text if it is absent, and None, which forgets it, if it is null or empty."""
    if title not in row:
        return ""
    return None if (value := row[title]) == "" else value
