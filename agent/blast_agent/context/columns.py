"""From the cells of a log's column to numbers, times and labels, in the locale that the log was saved in."""

import math
import re
import reprlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from blast_agent.context.fields import ABSENT, FAILED, FIELDS, MAX_SIGNAL, SIGNALS, read_switch, sift
from blast_agent.context.rows import Chunk, Rows
from blast_agent.context.settings import ContextSettings
from blast_agent.context.times import UNIX_FROM, AmbiguousDate, clock_of, read_stamp
from blast_agent.errors import InputError
from blast_agent.tables.cells import DOUBTFUL, number, other_mark, proven_mark

_WHOLE = ("frame", "layer")
_NUMERIC = ("time", *_WHOLE, *SIGNALS, "laser_on")


class BadCell(InputError):
    """A cell that cannot be read. The message names its line and column."""


class Converter:
    """Reads the chunks of one log in order. It remembers the decimal mark, and where a clock has wrapped."""

    def __init__(self, rows: Rows, settings: ContextSettings) -> None:
        self.wraps_s = 0.0
        """The seconds after which the log's clock starts again, if it is a time of day; else 0."""
        self.time_scale: float | None = None
        """The seconds in one step of the log's clock, if that is a number."""
        self.states_unit = True
        """False for a clock of plain numbers that are taken for seconds."""
        self._rows, self._settings, self._epoch = rows, settings, 0.0
        self._mark = {"point": ".", "comma": ",", None: None}[settings.decimal]
        self._last_stamp = self._wrapped_s = 0.0

    def clock(self, key: str, chunk: Chunk) -> np.ndarray:
        """Frame numbers or seconds, with NaN for a row that has none."""
        cells = chunk.cells[key]
        first = next((cell for cell in cells if says(cell)), "")
        if key == "time" and isinstance(first, str) and ":" in first:
            return np.fromiter(self._stamps(chunk), float, len(cells))
        values = self._numbers(key, chunk)
        if key == "time" and np.isfinite(values).any():
            if self.time_scale is None:
                self.time_scale = self._scale(key)
                if self.time_scale == 1 and "time" not in self._settings.units:
                    column, first = self._rows.columns[key], values[np.isfinite(values)][0]
                    self.time_scale, self._epoch = clock_of(first)
                    self.states_unit = bool(column.unit) or column.name == "times" or first >= UNIX_FROM
            with np.errstate(over="ignore"):
                return values * self.time_scale + self._epoch
        return values

    def signal(self, key: str, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Which rows give the signal, its values there in our units, and the rows whose cell is no number.

        NaN says that the signal is no longer known.
        """
        cells, scale = chunk.cells[key], self._scale(key) if key in SIGNALS else 1.0
        values = self._numbers(key, chunk)
        if key not in SIGNALS:
            for at in np.flatnonzero(np.isnan(values)).tolist():
                with suppress(ValueError, OverflowError):
                    values[at] = read_switch(cells[at])
        given = np.abs(values) <= MAX_SIGNAL
        values[~given] = math.nan
        odd = np.flatnonzero(~given).tolist()
        bad = [at for at in odd if says(cells[at])]
        given[bad + [at for at in odd if cells[at] is None]] = True
        return given, values[given] * scale, bad

    def steps(self, key: str, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Which rows give a label or `laser_on`, and its values there, as messages would give them."""
        cells = chunk.cells[key]
        if self._rows.separator is None:
            given = [cell is None or _names(cell) for cell in cells]
            values = [self._step(key, chunk, cell, cell) for cell in compress(cells, given)]
        else:
            said = [cell for cell in dict.fromkeys(cells) if _names(cell)]
            mark = self._decimal_mark(key, chunk) if key in _NUMERIC else "."
            known = {cell: self._step(key, chunk, cell, _typed(key, cell, mark)) for cell in said}
            given = [cell in known for cell in cells]
            values = [known[cell] for cell in compress(cells, given)]
        return np.array(given), np.array(values, object)

    def fault(self, key: str, chunk: Chunk, at: int, expected: str) -> str:
        found = reprlib.repr(chunk.cells[key][at])
        return f"{self._rows.path}, line {chunk.lines[at]}: {self._rows.columns[key].title} {expected}, not {found}"

    def _scale(self, key: str) -> float:
        column = self._rows.columns[key]
        try:
            return self._settings.scale(key, column.unit)
        except ValueError as error:
            self._rows.check_decoded(column.unit)
            raise BadCell(f"{self._rows.path}, column {column.title!r}: {error}.") from None

    def _step(self, key: str, chunk: Chunk, cell: Any, value: Any) -> Any:
        context, faults = sift({key: value})
        if faults:
            self._rows.check_decoded(cell)
            at = next(at for at, each in enumerate(chunk.cells[key]) if each is cell)
            raise BadCell(f"{self.fault(key, chunk, at, f'must be {FIELDS[key][1]}')}.")
        return context[key]

    def _numbers(self, key: str, chunk: Chunk) -> np.ndarray:
        cells = chunk.cells[key]
        mark = "." if self._rows.separator is None else self._decimal_mark(key, chunk)
        with suppress(ValueError, TypeError):
            text = "\n".join(cells)
            if "_" not in text and other_mark(mark) not in text:
                return np.array([float(cell or "nan") for cell in text.replace(",", ".").split("\n")]).reshape(
                    len(cells)
                )
        return np.array([_number(cell, mark) for cell in cells])

    def _decimal_mark(self, key: str, chunk: Chunk) -> str:
        """A column's decimal mark: as its own numbers prove, else as other columns do, else the usual one."""
        cells = chunk.cells[key]
        if self._settings.decimal:
            return self._mark or "."
        if mark := _first_proof(cells):
            self._mark = mark
            return mark
        doubtful = [cell for cell in dict.fromkeys(cells) if DOUBTFUL.fullmatch(cell)]
        if not doubtful:
            return self._mark or "."
        mark, bare = doubtful[0][-4], [cell for cell in cells if cell.lstrip("-").isdecimal()]
        if key == "laser_on":
            return mark
        if key in _WHOLE and (bare or any(not cell.endswith("000") for cell in doubtful)):
            return other_mark(mark)
        others = (_first_proof(chunk.cells[name]) for name in _NUMERIC if name in chunk.cells)
        if settled := self._mark or next(filter(None, others), None):
            return settled
        usual = (mark == ",") == (self._rows.separator == ";")
        # Grouped thousands would be grouped in every large number.
        if usual or any(len(cell.lstrip("-")) > 3 for cell in bare):
            return mark
        raise BadCell(
            f"{self._rows.path}, line {chunk.lines[cells.index(doubtful[0])]}: in {doubtful[0]} the mark may be for "
            "decimals or for thousands. Set `context.decimal` to point or comma, or save numbers without grouping."
        )

    def _stamps(self, chunk: Chunk) -> Iterator[float]:
        zone, dates = self._settings.zone, self._settings.dates
        for at, cell in enumerate(chunk.cells["time"]):
            try:
                seconds, wraps_s = read_stamp(str(cell), zone, dates)
            except AmbiguousDate:
                raise BadCell(
                    f"{self._rows.path}, line {chunk.lines[at]}: in {cell} the day or the month may come first. "
                    "Set `context.dates` to day_first or month_first."
                ) from None
            except ValueError:
                yield math.nan
                continue
            if wraps_s:
                if seconds < self._last_stamp - wraps_s / 2:
                    self._wrapped_s += wraps_s
                self.wraps_s, self._last_stamp = wraps_s, seconds
            yield seconds + self._wrapped_s


def says(cell: Any) -> bool:
    """Whether a cell holds a value, and is not empty or marked as missing."""
    return cell is not None and not (isinstance(cell, str) and ABSENT.fullmatch(cell))


def _names(cell: Any) -> bool:
    """Whether a cell gives a label or a switch, and does not say that the logger failed to get one."""
    return says(cell) and cell == cell and not (isinstance(cell, str) and FAILED.fullmatch(cell))


def _typed(key: str, cell: str, mark: str) -> Any:
    """A table's cell as JSON would hold it: a spreadsheet's 1,00 and pandas' 7.0 are whole numbers."""
    if key in _NUMERIC:
        return cell if math.isnan(value := _number(cell, mark)) else value
    whole = re.fullmatch(r"(0|[1-9]\d*)[.,](0|00|0000+)", cell)
    return whole[1] if whole else cell


def _first_proof(cells: list[str]) -> str | None:
    return next(filter(None, map(proven_mark, dict.fromkeys(cells))), None)


def _number(cell: Any, mark: str) -> float:
    if isinstance(cell, str):
        value = number(cell, proven_mark(cell) or mark) if len(cell) < 64 else None
        return math.nan if value is None else value
    try:
        return math.nan if isinstance(cell, bool) else float(cell)
    except (TypeError, OverflowError):
        return math.nan
