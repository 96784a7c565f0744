"""The SQLite file of the records: its layout, opening it, and keeping it under its cap."""

import logging
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.store.database import FAULTS, connect, is_damage, set_aside
from blast_agent.store.migrations import stored_version, upgrade

log = logging.getLogger(__name__)

FILE_NAME = "records.db"
BUSY_MS = 20_000
_LAYOUT = """
CREATE TABLE builds (
    key INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, name TEXT, recipe TEXT, bundle_id TEXT, start REAL NOT NULL,
    end REAL NOT NULL, ended INTEGER NOT NULL, layer INTEGER, totals BLOB NOT NULL, setups TEXT NOT NULL);
CREATE INDEX builds_by_bundle ON builds (bundle_id, recipe);
CREATE INDEX builds_by_name ON builds (name);
CREATE TABLE chunks (
    build INTEGER NOT NULL, seq INTEGER NOT NULL, layer INTEGER, start REAL NOT NULL, end REAL NOT NULL,
    totals BLOB NOT NULL, indications BLOB NOT NULL, samples BLOB NOT NULL, UNIQUE (build, seq));
CREATE TABLE gaps (
    build INTEGER NOT NULL, start REAL NOT NULL, cause TEXT NOT NULL, end REAL NOT NULL, seconds REAL NOT NULL,
    first_layer INTEGER, last_layer INTEGER, PRIMARY KEY (build, start, cause)) WITHOUT ROWID;
CREATE TABLE notices (
    build INTEGER NOT NULL, time REAL NOT NULL, subject TEXT NOT NULL, text TEXT NOT NULL,
    PRIMARY KEY (build, time, subject)) WITHOUT ROWID;
CREATE TABLE incidents (id TEXT PRIMARY KEY, kind TEXT NOT NULL, began REAL NOT NULL, body TEXT NOT NULL);
CREATE TABLE overlaps (build INTEGER NOT NULL, incident TEXT NOT NULL, PRIMARY KEY (build, incident)) WITHOUT ROWID;
CREATE INDEX overlaps_by_incident ON overlaps (incident);
CREATE TABLE verdicts (
    seq INTEGER PRIMARY KEY, subject TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL, note TEXT NOT NULL,
    name TEXT NOT NULL, time TEXT NOT NULL);
CREATE INDEX verdicts_by_subject ON verdicts (subject, id);
CREATE TRIGGER verdicts_stay BEFORE DELETE ON verdicts BEGIN SELECT RAISE(ABORT, 'verdicts are only appended'); END;
CREATE TRIGGER verdicts_hold BEFORE UPDATE ON verdicts BEGIN SELECT RAISE(ABORT, 'verdicts are only appended'); END;
CREATE TABLE trends (
    series TEXT NOT NULL, subject TEXT NOT NULL, steps INTEGER NOT NULL, PRIMARY KEY (series, subject)) WITHOUT ROWID;
"""
SIGNALS_TABLE = """TABLE signals (
    build INTEGER NOT NULL, seq INTEGER NOT NULL, name TEXT NOT NULL, total REAL NOT NULL, weight REAL NOT NULL,
    samples BLOB NOT NULL, UNIQUE (build, seq, name))"""
"""Format 2 adds this: each further signal in each chunk."""
STEPS = [_LAYOUT, f"CREATE {SIGNALS_TABLE}"]
_TABLES = ("verdicts", "incidents", "builds", "overlaps", "gaps", "notices", "trends", "chunks", "signals")
_UNREVIEWED = """
SELECT key FROM builds WHERE key < (SELECT max(key) FROM builds) AND key IS NOT ?
AND id NOT IN (SELECT id FROM verdicts WHERE subject = 'build')
AND key NOT IN (SELECT build FROM overlaps WHERE incident IN (SELECT id FROM verdicts WHERE subject = 'incident'))
ORDER BY key LIMIT 1
"""


def open_records(path: Path) -> sqlite3.Connection:
    """Open or create the file for writing. Several processes may: the agent, `review` and the page."""
    db = connect(path)
    try:
        db.execute(f"PRAGMA busy_timeout = {BUSY_MS}")
        if not stored_version(db, path, STEPS):
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        upgrade(db, path, STEPS, keep_copy=False)  # It may hold gigabytes, and no step changes what is there.
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA journal_size_limit = 2097152")
        db.execute("PRAGMA wal_autocheckpoint = 256")
    except BaseException:
        db.close()
        raise
    return db


def rebuild(path: Path) -> sqlite3.Connection:
    """Set a damaged file aside, and open a new one with all that can still be read from it, verdicts first."""
    aside = set_aside(path)
    log.error("%s was damaged. It is now %s, and what can be read of it is copied to a new one.", path, aside.name)
    db = open_records(path)
    with suppress(*FAULTS), closing(connect(aside, "mode=ro")) as damaged:
        for table in _TABLES:
            for order in ("ASC", "DESC"):  # From both ends, to get what lies on either side of a bad page.
                with db, suppress(*FAULTS):
                    by = "rowid" if table in ("incidents", "chunks", "signals") else "1"
                    for row in damaged.execute(f"SELECT * FROM {table} ORDER BY {by} {order}"):
                        db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)
    return db


def prune(db: sqlite3.Connection, max_bytes: float, running: int | None) -> bool:
    """Drop the oldest build without a verdict if the file is too large. Returns False if it is, and none may go."""
    pages, free, size = (db.execute(f"PRAGMA {n}").fetchone()[0] for n in ("page_count", "freelist_count", "page_size"))
    if (pages - free) * size <= max_bytes:
        if pages * size > max_bytes:
            db.executescript("PRAGMA incremental_vacuum(2000)")
        return True
    with db:
        db.execute("BEGIN IMMEDIATE")  # So that no verdict can come between the choice and the deletion.
        if not (oldest := db.execute(_UNREVIEWED, (running,)).fetchone()):
            return False
        db.execute(
            "DELETE FROM incidents WHERE id IN (SELECT incident FROM overlaps WHERE build = ?1) "
            "AND NOT EXISTS (SELECT 1 FROM overlaps WHERE incident = id AND build != ?1)",
            oldest,
        )
        for table in ("chunks", "signals", "gaps", "notices", "overlaps"):
            db.execute(f"DELETE FROM {table} WHERE build = ?", oldest)
        db.execute("DELETE FROM builds WHERE key = ?", oldest)
    return True


@contextmanager
def explaining(action: str, path: Path) -> Iterator[None]:
    """Turn a fault of the file or its disk into an error for the user."""
    try:
        yield
    except (*FAULTS, zlib.error) as error:
        remedy = (
            "The file is damaged; the agent rebuilds it when it next fails to write there."
            if isinstance(error, zlib.error) or is_damage(error)
            else "Check its permissions, and the free space on its disk."
        )
        raise InputError(f"Cannot {action} {path}: {error}. {remedy}") from None


def footage_folder(state_dir: Path, key: int, start: float) -> Path:
    """The folder of a build's footage. The build's name is no part of the path, since the machine may send any text."""
    return state_dir / "footage" / f"{key:06d}-{datetime.fromtimestamp(start, UTC):%Y%m%dT%H%M%SZ}"
