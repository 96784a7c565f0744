"""Making one store of what earlier releases kept: `events.db` of format 1 or 2, its reserve, and `records.db`."""

import json
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from blast_agent.errors import InputError
from blast_agent.store import database, rescue
from blast_agent.store.released import events
from blast_agent.store.released.merge import RECORDS_1, merge
from blast_agent.store.schema import COUNTERS_LOST, VERSION

_CHUNKS = {"rowid": "1", "samples": "typeof(samples) = 'blob'"}
_RESERVE_HEAD = 8192


class Converted(NamedTuple):
    """A scratch store in the present format. It lacks the samples, which stay in `records` until they are needed."""

    db: sqlite3.Connection
    records: Path
    size: int
    """Of the old files, in bytes."""
    damaged: bool
    """Whether `events.db` was."""

    def add_samples(self, db: sqlite3.Connection) -> None:
        if self.records.exists():
            with closing(database.connect(self.records, database.reading_mode(self.records))) as source, db:
                rows = filter(None, rescue.sound_rows(source, "chunks", _CHUNKS))
                db.executemany("INSERT OR IGNORE INTO samples VALUES (:rowid, :samples, NULL)", rows)

    def with_samples_in_view(self) -> sqlite3.Connection:
        """For a reader, which must leave the files as they are and cannot wait for a copy of gigabytes."""
        if self.records.exists():
            with suppress(*database.FAULTS):
                uri = f"{self.records.absolute().as_uri()}?{database.reading_mode(self.records)}"
                self.db.execute("ATTACH ? AS old", (uri,))
                self.db.execute("SELECT 1 FROM old.chunks LIMIT 1")
                self.db.execute("CREATE TEMP VIEW samples AS SELECT rowid AS seq, samples, NULL AS signals FROM chunks")
        return self.db


def convert(folder: Path) -> Converted:
    """All that can be read in `folder`, which is not changed. It may hold none of the files."""
    path, records_path = folder / database.FILE_NAME, folder / rescue.RECORDS_FILE
    old, whole = _copy(path, {1: events.FORMAT_1, 2: events.FORMAT_1 + events.FORMAT_2}, VERSION)
    # The chunks are copied without their samples, and with the number by which those are found.
    records, records_whole = _copy(records_path, dict.fromkeys((1, 2), RECORDS_1), 2)
    with closing(old), closing(records):
        if len(database.tables(events.FORMAT_1)["events"]) == len(old.execute("PRAGMA table_info(events)").fetchall()):
            events.to_format_2(old)
        _take_reserve(old, folder / rescue.RESERVE_FILE)
        db = merge(old, records)
    counters_lost = not db.execute("SELECT 1 FROM counters").fetchone()
    if not (whole and records_whole):
        rescue.own_up(db)
    files = (Path(f"{each}{suffix}") for each in (path, records_path) for suffix in ("", "-wal"))
    if size := sum(file.stat().st_size for file in files if file.exists()):
        with db:
            db.execute("INSERT OR IGNORE INTO counters SELECT ?, 1 WHERE ?", (COUNTERS_LOST, counters_lost))
    return Converted(db, records_path, size, not whole)


def _copy(path: Path, layouts: dict[int, str], newest: int) -> tuple[sqlite3.Connection, bool]:
    """The sound rows of a file in a scratch database of its layout, and whether those are all."""
    exists = path.exists() and path.stat().st_size
    if exists:
        try:
            with closing(database.connect(path, database.reading_mode(path))) as source:
                source.execute("BEGIN")
                if layout := layouts.get(version := database.stored_version(source, path, newest)):
                    db = database.scratch(layout)
                    return db, rescue.copy_tables(source, db, layout)
                exists = version or source.execute("SELECT 1 FROM sqlite_master").fetchone()
        except database.FAULTS as error:
            if not database.is_damage(error):
                raise InputError(f"Cannot open {path}: {error}; check its permissions and its disk.") from None
    return database.scratch(layouts[2]), not exists


def _take_reserve(old: sqlite3.Connection, path: Path) -> None:
    """Put in a store of format 2 what a full disk sent to its reserve.

    The reserve's head is a line of JSON with the counters and some rows. After it comes a line for each other row.
    """
    content = path.read_bytes() if path.is_file() else b""
    changes = []
    for line in content[_RESERVE_HEAD:].partition(b"\0")[0].splitlines():
        with suppress(ValueError):  # A crash cut it short.
            changes.append(json.loads(line))
    with old:
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            head = json.loads(content[:_RESERVE_HEAD].partition(b"\n")[0])
            counters = {str(name): int(value) for name, value in head["counters"].items()}
            changes += head["changes"]
            old.execute("DELETE FROM counters")
            old.executemany("INSERT INTO counters VALUES (?, ?)", counters.items())
        tables = database.tables(events.FORMAT_1 + events.FORMAT_2)
        for change in changes:
            match change:
                case [str(table), dict(row)] if row.keys() == tables.get(table, {}).keys():
                    database.insert(old, table, row, "REPLACE" if table == "spans" else "INSERT OR IGNORE")
        for table, reader in (("events", "reader:outbox"), ("notices", "reader:notices")):
            taken = "SELECT value FROM counters WHERE name = ?"
            old.execute(f"UPDATE {table} SET delivered = send WHERE seq <= ({taken})", (reader,))
