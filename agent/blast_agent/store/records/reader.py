"""Reading the records, from any process, whether or not an agent is writing to them."""

import json
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from blast_agent.errors import InputError
from blast_agent.store.database import FAULTS, connect
from blast_agent.store.migrations import catch_up, stored_version
from blast_agent.store.records import database
from blast_agent.store.records.samples import (
    AXES,
    INDICATION,
    SAMPLE,
    SIGNAL,
    SIGNAL_PREFIX,
    WITHOUT_CONTEXT,
    Totals,
    decode,
)
from blast_agent.store.rows import iso
from blast_agent.store.state_dir import StateDir

Row = dict[str, Any]

RUNNING_S = 15.0
"""A build that has not ended counts as running if an agent has written to it within this many seconds."""
_BUILDS = """
SELECT key, id, name, recipe, bundle_id, start, end, ended, layer, totals, setups,
    (SELECT count(*) FROM overlaps JOIN incidents ON incidents.id = incident WHERE build = key AND kind = 'process'),
    (SELECT verdict FROM verdicts WHERE subject = 'build' AND verdicts.id = builds.id ORDER BY seq DESC LIMIT 1)
FROM builds
"""
_SIGNALS = "SELECT layer, name, sum(total), sum(weight) FROM signals JOIN chunks USING (build, seq) WHERE build = ?"


class Records:
    """A read-only view, as it stood when it was opened. Open one for each request: that is cheap.

    Rows are ready for JSON. Their times are ISO 8601 in UTC, and `*_s` are seconds. A folder without records
    reads as empty. `build` is a build's id; `layers` picks some layers, where None is the time without one.
    """

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self._path = path = state_dir / database.FILE_NAME
        with database.explaining("read", path):
            self._db = _open(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def builds(self, limit: int = 50, before: int | None = None) -> list[Row]:
        """Summaries, newest first. For the next page, pass the last one's `key` as `before`."""
        rows = self._query(f"{_BUILDS} WHERE key < ? ORDER BY key DESC LIMIT ?", before or 2**62, limit)
        return [self._summary(row) for row in rows]

    def build_count(self) -> int:
        return int(self._query("SELECT count(*) FROM builds")[0][0])

    def series(self, build: Row, first: int, last: int) -> list[Row]:
        """The `first` and the `last` few builds with this one's recipe and bundle, up to it, oldest first."""
        alike = "SELECT key FROM builds WHERE bundle_id IS ?1 AND recipe IS ?2 AND key <= ?3 ORDER BY key"
        picked = f"key IN ({alike} LIMIT ?4) OR key IN ({alike} DESC LIMIT ?5)"
        values = build["bundle_id"], build["recipe"], build["key"], first, last
        return [self._summary(row) for row in self._query(f"{_BUILDS} WHERE {picked} ORDER BY key", *values)]

    def build(self, build: str) -> Row:
        """One summary. Raises `InputError` if there is none."""
        return self._summary(self._query(f"{_BUILDS} WHERE key = ?", self._key(build))[0])

    def find(self, build: str) -> Row | None:
        """One summary, if there is one."""
        rows = self._query(f"{_BUILDS} WHERE id = ?", build.encode(errors="replace").decode())
        return self._summary(rows[0]) if rows else None

    def own_ids(self) -> list[str]:
        """The ids of the builds that have no name from the machine, or share it with an earlier one."""
        return [id_ for (id_,) in self._query("SELECT id FROM builds WHERE id IS NOT name")]

    def namesakes(self, build: str) -> list[str]:
        """The ids of the other builds to which the machine gave this one's name."""
        query = "SELECT id FROM builds WHERE name = (SELECT name FROM builds WHERE id = ?1) AND id != ?1 ORDER BY key"
        return [id_ for (id_,) in self._query(query, build)]

    def layers(self, build: str) -> list[Row]:
        """Each layer's times and means, in order of appearance."""
        summary = self.build(build)
        layers: dict[int | None, tuple[float, float, Totals]] = {}
        query = "SELECT layer, start, end, totals FROM chunks WHERE build = ? ORDER BY seq"
        for layer, start, end, blob in self._query(query, summary["key"]):
            known = layers.get(layer)
            layers[layer] = (known[0], end, known[2] + Totals(blob)) if known else (start, end, Totals(blob))
        sums: dict[int | None, list[list[Any]]] = {}
        for layer, *rest in self._query(f"{_SIGNALS} GROUP BY layer, name", summary["key"]):
            sums.setdefault(layer, []).append(rest)
        return [
            {"layer": layer, "start": iso(start), "end": iso(end), **totals.summary(summary["pixel_mm"])}
            | _signal_means(sums.get(layer, ()))
            for layer, (start, end, totals) in layers.items()
        ]

    def signals(self, build: str) -> Row:
        """`signals` and `without_context_s`, as a layer has them, for the whole build."""
        return _signal_means(row[1:] for row in self._query(f"{_SIGNALS} GROUP BY name", self._key(build)))

    def samples(self, build: str, layers: Sequence[int | None] | None = None) -> dict[str, np.ndarray]:
        """Columns by the fields of `SAMPLE`, each further signal, and `layer`. Unknown is NaN; `time` is Unix time."""
        return self._columns(self.pieces(build, layers), self._layout(build))

    def pieces(self, build: str, layers: Sequence[int | None] | None = None) -> Iterator[tuple[int | None, np.ndarray]]:
        """The same samples a chunk at a time, each as its layer and a structured array, which takes little memory."""
        key, layout = self._key(build), self._layout(build)
        for seq, layer, samples in self._chunks(build, layers, "samples", SAMPLE):
            if layout != SAMPLE:
                stored, samples = samples, np.full(len(samples), 0, layout)
                samples[list(SAMPLE.names or ())] = stored
                blobs = dict(self._query("SELECT name, samples FROM signals WHERE build = ? AND seq = ?", key, seq))
                for column in (layout.names or ())[len(SAMPLE.descr) :]:
                    blob = blobs.get(column.removeprefix(SIGNAL_PREFIX))
                    with database.explaining("read", self._path):
                        values = decode(blob, SIGNAL)["value"][: len(samples)] if blob else ()
                    samples[column] = np.r_[values, np.full(len(samples) - len(values), np.nan)]
            yield layer, samples

    def indications(self, build: str, layers: Sequence[int | None] | None = None) -> list[Row]:
        found = self._columns((each[1:] for each in self._chunks(build, layers, "indications", INDICATION)), INDICATION)
        places = np.column_stack([found[axis] for axis in AXES]).astype(float).round(3).tolist()
        columns = (found[name].tolist() for name in ("frame", "frames", "time", "layer"))
        return [
            {
                "frame": frame,
                "frames": frames,
                "time": iso(at),
                "layer": None if layer != layer else int(layer),
                "position": _position(place),
            }
            for frame, frames, at, layer, place in zip(*columns, places, strict=True)
        ]

    def gaps(self, build: str) -> list[Row]:
        """The stretches not watched. `duration_s` is less than a stretch's length if it joins brief ones."""
        query = "SELECT start, end, seconds, cause, first_layer, last_layer FROM gaps WHERE build = ? ORDER BY start"
        return [
            {"start": iso(start), "end": iso(end), "duration_s": round(seconds, 3), "cause": cause}
            | {"first_layer": first, "last_layer": last}
            for start, end, seconds, cause, first, last in self._query(query, self._key(build))
        ]

    def notices(self, build: str) -> list[Row]:
        rows = self._query("SELECT time, subject, text FROM notices WHERE build = ? ORDER BY time", self._key(build))
        return [{"time": iso(at), "subject": subject, "text": text} for at, subject, text in rows]

    def incidents(self, build: str) -> list[Row]:
        """Every incident that overlaps the build in time, oldest first."""
        query = "SELECT id, kind, began, body FROM overlaps JOIN incidents ON id = incident WHERE build = ? ORDER BY 3"
        return [self._incident(*row) for row in self._query(query, self._key(build))]

    def incident(self, incident: str) -> Row | None:
        """An incident that overlaps a build or has a verdict, with the ids of those `builds`."""
        if not (rows := self._query("SELECT id, kind, began, body FROM incidents WHERE id = ?", incident)):
            return None
        builds = self._query("SELECT id FROM overlaps JOIN builds ON key = build WHERE incident = ?", incident)
        return self._incident(*rows[0]) | {"builds": [id_ for (id_,) in builds]}

    def incident_ids(self, start: str) -> list[str]:
        return [id_ for (id_,) in self._query("SELECT id FROM incidents WHERE id >= ?1 AND id < ?1 || '~'", start)]

    def verdicts(self, subject: str, id_: str) -> list[Row]:
        """All verdicts on one "incident" or "build", oldest first."""
        query = "SELECT verdict, note, name, time FROM verdicts WHERE subject = ? AND id = ? ORDER BY seq"
        return [_verdict(row) for row in self._query(query, subject, id_)]

    def last_verdicts(self, subject: str) -> dict[str, Row]:
        """The verdict that counts for each "incident", or each "build", that has one, by its id."""
        query = "SELECT id, verdict, note, name, time FROM verdicts WHERE subject = ? ORDER BY seq"
        return {row[0]: _verdict(row[1:]) for row in self._query(query, subject)}

    def footage(self, build: str) -> Path:
        """The folder of the build's footage, which exists only if some was recorded and is still kept."""
        (row,) = self._query("SELECT key, start FROM builds WHERE key = ?", self._key(build))
        return database.footage_folder(self.state_dir, *row)

    def reviewed_footage(self) -> set[Path]:
        """The footage folders of the builds that have a verdict."""
        rows = self._query(
            "SELECT key, start FROM builds WHERE id IN (SELECT id FROM verdicts WHERE subject = 'build')"
        )
        return {database.footage_folder(self.state_dir, *row) for row in rows}

    def _key(self, build: str) -> int:
        build = build.encode(errors="replace").decode()
        if found := self._query("SELECT key FROM builds WHERE id = ?", build):
            return int(found[0][0])
        newest = ", ".join(id_ for (id_,) in self._query("SELECT id FROM builds ORDER BY key DESC LIMIT 5"))
        known = f"The newest are {newest}." if newest else "It holds no builds; check state_dir."
        raise InputError(f'There is no record of build "{build[:200]}" in {self.state_dir}. {known}')

    def _summary(self, row: tuple[Any, ...]) -> Row:
        key, id_, name, recipe, bundle_id, start, end, ended, layer, totals, stored, alarms, verdict = row
        setups = [
            {"from": iso(each["from"]), "duration_s": round(each["seconds"], 3), **each["setup"]}
            for each in json.loads(stored)
        ]
        last = setups[-1] if setups else {}
        running = not ended and time.time() - end < RUNNING_S and StateDir(self.state_dir).in_use()
        return {
            "key": key,
            "id": id_,
            "name": name,
            "recipe": recipe,
            "bundle_id": bundle_id,
            "start": iso(start),
            "end": iso(end),
            "status": "ended" if ended else "running" if running else "interrupted",
            "last_layer": layer,
            "alarms": alarms,
            "verdict": verdict,
            "unit": last.get("unit", ""),
            "pixel_mm": last.get("pixel_mm"),
            **Totals(totals).summary(last.get("pixel_mm")),
            "setups": setups,
        }

    def _incident(self, id_: str, kind: str, began: float, stored: str) -> Row:
        body = dict.fromkeys(("cleared", "cleared_frame", "cleared_because", "onset")) | json.loads(stored)
        raised, cleared = body["raised"], body["cleared"]
        verdicts = self.verdicts("incident", id_)
        return {
            "id": id_,
            "kind": kind,
            **body,
            "began": iso(began),
            "raised": iso(raised),
            "cleared": None if cleared is None else iso(cleared),
            "duration_s": None if cleared is None else round(cleared - raised, 3),
            "verdict": verdicts[-1]["verdict"] if verdicts else None,
            "verdicts": verdicts,
        }

    def _layout(self, build: str) -> np.dtype:
        query = "SELECT DISTINCT name FROM signals WHERE build = ? AND name != ? ORDER BY name"
        names = self._query(query, self._key(build), WITHOUT_CONTEXT)
        return np.dtype([*SAMPLE.descr, *((SIGNAL_PREFIX + name, "<f4") for (name,) in names)])

    def _columns(self, pieces: Iterable[tuple[int | None, np.ndarray]], dtype: np.dtype) -> dict[str, np.ndarray]:
        joined, numbers, counts = bytearray(), [], []
        for number, part in pieces:
            joined += part.tobytes()
            numbers.append(number)
            counts.append(len(part))
        table, layer = np.frombuffer(joined, dtype), np.repeat(np.array(numbers, float), counts)
        return {name: table[name] for name in dtype.names or ()} | {"layer": layer}

    def _chunks(
        self, build: str, layers: Sequence[int | None] | None, column: str, dtype: np.dtype
    ) -> Iterator[tuple[int, int | None, np.ndarray]]:
        query = f"SELECT seq, layer, {column} FROM chunks WHERE build = ?1 AND (?2 IS NULL OR EXISTS "
        query += "(SELECT 1 FROM json_each(?2) WHERE value IS layer)) ORDER BY seq"
        values = self._key(build), None if layers is None else json.dumps(list(layers))
        with database.explaining("read", self._path):
            for seq, layer, blob in self._db.execute(query, values):
                yield seq, layer, decode(blob, dtype)

    def _query(self, query: str, *values: object) -> list[tuple[Any, ...]]:
        with database.explaining("read", self._path):
            return self._db.execute(query, values).fetchall()


def _signal_means(sums: Iterable[Sequence[Any]]) -> Row:
    """From each signal's name, total and weight."""
    found = {name: (total, weight) for name, total, weight in sums}
    without_s = found.pop(WITHOUT_CONTEXT, (0.0, 0))[0]
    means = {name: total / weight if weight else None for name, (total, weight) in found.items()}
    return {"without_context_s": round(without_s, 3), "signals": means}


def _position(values: Sequence[float | None]) -> list[float | None] | None:
    """x, y and z with None for an unknown one, or None if all are."""
    known = [None if value is None or value != value else value for value in values]
    return known if any(value is not None for value in known) else None


def _verdict(row: tuple[Any, ...]) -> Row:
    return dict(zip(("verdict", "note", "by", "time"), row, strict=True))


def _open(path: Path) -> sqlite3.Connection:
    """With no log beside it the file is at rest, and reading it as `immutable` creates nothing there.

    That takes no lock, so a file that the agent is just making can look damaged. Then it is read again with locks.
    """
    if not path.is_file():
        return _begin(sqlite3.connect(":memory:"), path)
    if not Path(f"{path}-wal").exists():
        with suppress(*FAULTS):
            return _begin(connect(path, "mode=ro&immutable=1"), path)
    return _begin(connect(path, "mode=ro"), path)


def _begin(db: sqlite3.Connection, path: Path) -> sqlite3.Connection:
    try:
        if not (version := stored_version(db, path, database.STEPS)):
            db.close()
            catch_up(db := sqlite3.connect(":memory:"), path, database.STEPS)
        elif version == 1:
            db.execute("PRAGMA temp_store = MEMORY")
            db.execute(f"CREATE TEMP {database.SIGNALS_TABLE}")
        db.execute("BEGIN")
    except BaseException:
        db.close()
        raise
    return db
