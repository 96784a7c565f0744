"""Reading a machine's log file: a table or JSON lines in which each row is one context message."""

import logging
from array import array
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from blast_agent.context.columns import BadCell, Converter, says
from blast_agent.context.fields import AXES, KEYS, LABELS, SIGNALS
from blast_agent.context.rows import CLOCKS, Chunk, Rows
from blast_agent.context.settings import ContextSettings
from blast_agent.errors import InputError

log = logging.getLogger(__name__)

MAX_BYTES = 2_000_000_000
MAX_ROWS = 20_000_000
"""The longest log that is read: 55 hours at 100 rows a second."""
FEWEST_STEPS = 20


@dataclass(frozen=True)
class ContextLog:
    """Each key's samples, on the log's own clock."""

    path: Path
    clock: str
    """"frame" for frame numbers, or "time" for seconds."""
    first: float
    last: float
    samples: dict[str, tuple[np.ndarray, np.ndarray]]
    """For each key, its times and its values. Most repeats of a label are left out."""
    wraps_s: float
    time_scale: float | None


def read_context_log(path: Path, settings: ContextSettings) -> ContextLog:
    """Read a table with a header, or JSON lines, in which each row has a frame number or a time."""
    try:
        status = path.stat()
        if status.st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes. Is it the right file?")
        if not path.is_file():
            return _read_stream(path, settings)
        return _read(path, settings.model_dump_json(), status.st_ino, status.st_mtime_ns, status.st_size)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _read_stream(path: Path, settings: ContextSettings) -> ContextLog:
    """Read a log from a pipe, through a temporary file, because a table's start has to be read several times."""
    import tempfile

    with path.open("rb") as stream, tempfile.NamedTemporaryFile(prefix=f"{path.name}-") as copy:
        while (data := stream.read(2**20)) and copy.tell() < MAX_BYTES // 10:
            copy.write(data)
        if data:
            raise InputError(f"{path} gives over {MAX_BYTES // 10:,} bytes; save so long a log as a file.")
        copy.flush()
        return _Reader(Path(copy.name), settings).read()


@lru_cache(maxsize=16)
def _read(path: Path, settings: str, *version: int) -> ContextLog:
    """Read a log file. Cached by the file's `version`, because training plays each recording many times."""
    return _Reader(path, ContextSettings.model_validate_json(settings)).read()


class _Reader:
    def __init__(self, path: Path, settings: ContextSettings) -> None:
        self._path, self._settings = path, settings
        self._rows = Rows(path, settings)
        self._converter = Converter(self._rows, settings)
        self._numeric = (*SIGNALS, *settings.signals)
        self._keys = (*KEYS, *settings.signals)
        self._clock = ""
        self._steps = np.empty(0)  # Between the first rows.
        self._first, self._last = np.inf, -np.inf
        self._count = self._repeats = 0
        self._times: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._values: dict[str, Any] = {}
        self._unreadable: dict[str, str] = {}  # Why each signal is left out.
        self._warnings: dict[str, tuple[str, int]] = {}  # The first of each kind, and how many there are.

    def read(self) -> ContextLog:
        for chunk in self._rows:
            self._add(chunk)
        samples = {
            key: (
                np.frombuffer(self._times[key]),
                np.asarray(self._values[key], float if key in self._numeric else object),
            )
            for key in self._keys
            if key in self._values and key not in self._unreadable
            if (np.isfinite(self._values[key]).any() if key in self._numeric else self._values[key])
        }
        warnings = [text + f" So are {count - 1:,} more." * (count > 1) for text, count in self._warnings.values()]
        warnings += [f"{cause} The column is left out." for cause in self._unreadable.values()]
        if not samples or self._settings.signals.keys() - self._rows.columns.keys():
            self._rows.check_decoded(*self._rows.ignored)
        if not samples:
            found = f" Its other columns are {self._ignored(2000)}; map them with `context.columns`."
            raise InputError(
                " ".join([f"{self._path} holds no context; expected one or more of {', '.join(KEYS)}.", *warnings])
                + found * bool(self._rows.ignored)
            )
        warnings += [
            f"{self._path} has no values under {source!r}, so the signal {name} is unknown."
            for name, source in self._settings.signals.items()
            if name not in samples
        ]
        if samples.keys() - LABELS:
            self._check_unit()
        if self._rows.ignored and not self._settings.columns:
            warnings.append(f"{self._path}: ignoring {self._ignored(200)}; the context is {', '.join(samples)}.")
        if samples.keys() & AXES and self._repeats > self._count / 3:
            warnings.append(f"{self._path}: many rows share their time, so the position moves in steps. Log it finer.")
        for warning in warnings:
            log.warning("%s", warning)
        converter = self._converter
        return ContextLog(
            self._path, self._clock, self._first, self._last, samples, converter.wraps_s, converter.time_scale
        )

    def _check_unit(self) -> None:
        """Refuse a clock that names no unit and may well count milliseconds: whole numbers, in steps of several."""
        steps = self._steps
        if self._clock == "frame" or self._converter.states_unit or len(steps) < FEWEST_STEPS or (steps % 1).any():
            return
        if (step := float(np.median(steps))) > 1:
            raise InputError(
                f"{self._path}: `{self._rows.columns['time'].title}` states no unit, and rises by {step:g} a row. "
                "Set `context.units.time` to ms, s or us."
            )

    def _ignored(self, length: int) -> str:
        text = ", ".join(self._rows.ignored)
        return text if len(text) <= length else f"{text[:length]}…"

    def _add(self, chunk: Chunk) -> None:
        self._count += len(chunk.lines)
        if self._count > MAX_ROWS:
            raise InputError(f"{self._path} has more than the limit of {MAX_ROWS:,} rows; keep only the build's.")
        times = self._place(chunk)
        for key in self._keys:
            if key in chunk.cells and key in self._numeric:
                self._add_signal(key, chunk, times)
            elif key in chunk.cells:
                given, values = self._converter.steps(key, chunk)
                kept = np.ones(len(values), bool)
                if key in LABELS:
                    kept[1:] = values[1:] != values[:-1]
                self._times[key].frombytes(times[given][kept].tobytes())
                self._values.setdefault(key, []).extend(values[kept].tolist())

    def _place(self, chunk: Chunk) -> np.ndarray:
        """The time or frame of each row. Only a row without context, such as a closing remark, may have none."""
        if not self._clock:
            stated = [key for key in CLOCKS if any(map(says, chunk.cells.get(key, ())))]
            self._clock = min(stated, key=lambda key: key not in self._settings.columns, default="")
        if self._clock not in chunk.cells:
            raise InputError(
                f"{self._path}, line {chunk.lines[0]}: expected a number under `frame` or `time_s`, or a `time`, "
                "to say when this holds."
            )
        times = self._converter.clock(self._clock, chunk)
        placed = np.abs(times) < 1e15
        for at in np.flatnonzero(~placed).tolist():
            expected = "must be a number" if self._clock == "frame" else "must be a number of seconds, or a time"
            fault = self._converter.fault(self._clock, chunk, at, expected)
            if any(says(cells[at]) for key, cells in chunk.cells.items() if key in self._keys):
                self._rows.check_decoded(chunk.cells[self._clock][at])
                raise InputError(f"{fault}.")
            self._warn("clock", f"{fault}. The row has no context, and is left out.", 1)
        known = times[placed]
        steps = np.diff(known, prepend=self._last)
        if (steps < 0).any():
            line = np.array(chunk.lines)[placed][np.argmax(steps < 0)]
            title = self._rows.columns[self._clock].title
            raise InputError(f"{self._path}, line {line}: `{title}` goes back; the rows must be in rising order.")
        if not len(self._steps):
            self._steps = steps[1:]
        self._repeats += int((steps == 0).sum())
        if len(known):
            self._first, self._last = min(self._first, float(known[0])), float(known[-1])
        # A row of nulls without a time forgets its values at the time of the row before.
        return np.fmax.accumulate(np.where(placed, times, self._first if len(known) else self._last))

    def _add_signal(self, key: str, chunk: Chunk, times: np.ndarray) -> None:
        """Add a chunk of one signal's column.

        An unreadable column is an error only if the settings name it. Otherwise its title may match a key by chance,
        and it is left out with a warning.
        """
        if key in self._unreadable:
            return
        try:
            given, values, bad = self._converter.signal(key, chunk)
        except BadCell as error:
            if key in self._settings.columns or key in self._settings.units:
                raise
            self._unreadable[key] = str(error)
            return
        if bad:
            self._rows.check_decoded(*(chunk.cells[key][at] for at in bad))
            fault = self._converter.fault(key, chunk, bad[0], "must be a number")
            self._warn(key, f"{fault}. The value is taken as unknown.", len(bad))
        self._times[key].frombytes(times[given].tobytes())
        self._values.setdefault(key, array("d")).frombytes(values.tobytes())

    def _warn(self, kind: str, text: str, count: int) -> None:
        first, before = self._warnings.get(kind, (text, 0))
        self._warnings[kind] = first, before + count
