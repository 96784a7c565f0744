"""The machine's context from a file: what it would have published, and when."""

import csv
import io
import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from blast_agent.context.fields import parse_context
from blast_agent.context.machine import KEYS
from blast_agent.errors import InputError
from blast_agent.sources.base import Frame
from blast_agent.userfiles import read_text

log = logging.getLogger(__name__)

LARGEST = 64_000_000
CLOCKS = ("frame", "time_s")


class Entry(NamedTuple):
    clock: str
    at: float
    context: dict[str, Any]

    def due(self, frame: Frame) -> bool:
        # The margin keeps an entry on its own frame when the two times were rounded differently.
        return self.at <= (frame.number if self.clock == "frame" else frame.time_s + 1e-6)


def read_context_log(path: Path) -> list[Entry]:
    """Read JSON lines, or a table with a header, in which each row has `frame` or `time_s`."""
    text = read_text(path, LARGEST)
    rows = _json_rows(path, text) if text.lstrip().startswith("{") else _table_rows(path, text)
    entries: list[Entry] = []
    ignored: set[str] = set()
    for line, row in rows:
        ignored |= row.keys() - {*CLOCKS, *KEYS}
        entry = _entry(row, f"{path}, line {line}")
        if entries and (entry.clock != entries[-1].clock or entry.at < entries[-1].at):
            raise InputError(f"{path}, line {line}: keep to `{entries[-1].clock}`, in rising order.")
        entries.append(entry)
    if not any(entry.context for entry in entries):
        raise InputError(f"{path} holds no context; expected one or more of {', '.join(KEYS)}.")
    if ignored:
        log.warning("%s: ignoring %s; the context is %s.", path, ", ".join(sorted(ignored)), ", ".join(KEYS))
    return entries


def _entry(row: dict[str, Any], where: str) -> Entry:
    clock = next((name for name in CLOCKS if name in row), "")
    try:
        at = float(str(row[clock]).replace(",", "."))
    except (KeyError, ValueError):
        at = math.nan
    if not math.isfinite(at):
        raise InputError(f"{where}: expected a number under `frame` or `time_s`, to say when this holds.")
    try:
        return Entry(clock, at, parse_context(row))
    except InputError as error:
        raise InputError(f"{where}: {error}.") from None


def _json_rows(path: Path, text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, content in enumerate(text.split("\n"), 1):
        if not content.strip():
            continue
        try:
            row = json.loads(content)
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict):
            raise InputError(f'{path}, line {line}: expected one object a line, as {{"frame": 0, "layer": 1}}.')
        yield line, row


def _table_rows(path: Path, text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    lines = io.StringIO(text, newline=None).readlines()
    try:
        start, delimiter, names = next(_headers(lines))
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            line = start + reader.line_num
            if any(cell.strip() for cell in cells[len(names) :]):
                raise InputError(f"{path}, line {line}: more cells than the header has; quote any with a comma.")
            row: dict[str, Any] = {n: c.strip() for n, c in zip(names, cells, strict=False) if n and c.strip()}
            if row:
                yield line, row
    except StopIteration:
        raise InputError(f"{path} needs a header with `frame` or `time_s`, and any of {', '.join(KEYS)}.") from None
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None


def _headers(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each way to read one of the first lines as the header: its number, delimiter and names."""
    for number, line in enumerate(lines[:20], 1):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            names = ["_".join(cell.lower().split()) for cell in cells]
            if set(names) & set(CLOCKS):
                yield number, delimiter, names
