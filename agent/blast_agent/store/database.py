"""The store's SQLite file: its layout, opening it, and rescuing what a damaged one still holds."""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from blast_agent.errors import InputError
from blast_agent.events import Event

FILE_NAME = "events.db"
VERSION = 1
LAYOUT = f"""
BEGIN;
CREATE TABLE events (
    seq INTEGER PRIMARY KEY, send INTEGER NOT NULL, shadow INTEGER NOT NULL, body TEXT NOT NULL,
    id TEXT NOT NULL, edge TEXT NOT NULL, build TEXT, UNIQUE (id, edge));
CREATE TABLE spans (
    seq INTEGER PRIMARY KEY, start REAL NOT NULL, end REAL NOT NULL, watched INTEGER NOT NULL,
    build TEXT, cause TEXT NOT NULL, missed_s REAL NOT NULL);
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""
FAULTS = (sqlite3.Error, UnicodeDecodeError)
"""What a query can raise. SQLite's message about a damaged layout may itself not be text."""
ENTRIES = "SELECT seq, send, shadow, body FROM events"
STILL_OPEN = "edge = 'raised' AND id NOT IN (SELECT id FROM events WHERE edge = 'cleared')"

# Counters. A reader's counter is the `seq` of the last event that it has finished with.
LAST_SEQ, ALARMS, OUTBOX, SPARKPLUG = "last_seq", "alarms", "reader:outbox", "reader:sparkplug"


class Entry(NamedTuple):
    """An event with its place in the order of delivery."""

    seq: int
    send: bool
    shadow: bool
    event: Event

    @classmethod
    def from_row(cls, row: tuple[Any, ...]) -> "Entry":
        try:
            event = json.loads(row[3])
            if event.keys() >= Event.__required_keys__ and datetime.fromisoformat(event["time"]):
                return cls(int(row[0]), bool(row[1]), bool(row[2]), event)
        except (ValueError, TypeError, AttributeError):
            pass
        raise sqlite3.DatabaseError(f"event {row[0]} is unreadable")

    def to_row(self) -> tuple[Any, ...]:
        event = self.event
        build = event["context"].get("build")
        return self.seq, self.send, self.shadow, json.dumps(event), event["id"], event["event"], build


def is_damage(error: Exception) -> bool:
    """Whether the file's content is at fault, rather than the disk under it."""
    if isinstance(error, sqlite3.OperationalError):
        return any(words in str(error) for words in ("no such", "column", "file format"))
    return type(error) in (sqlite3.DatabaseError, sqlite3.IntegrityError, sqlite3.DataError, UnicodeDecodeError)


def claim(state_dir: Path) -> int | None:
    """Make the folder and lock out other agents, until the returned descriptor is closed."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        if os.name != "posix":
            return None
        lock = os.open(state_dir / "events.lock", os.O_RDWR | os.O_CREAT, 0o660)
    except OSError as error:
        raise InputError(
            f"state_dir: cannot write in {state_dir} ({error.strerror}); choose a folder that the agent owns."
        ) from None
    import fcntl

    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        raise InputError(
            f"state_dir: another agent is already using {state_dir}; stop it, or give each its own folder."
        ) from None
    return lock


def connect(path: Path, query: str = "") -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.absolute().as_uri()}?{query}", uri=True, timeout=1, check_same_thread=False)
    db.text_factory = lambda raw: raw.decode(errors="replace")
    return db


def check_version(db: sqlite3.Connection, path: Path) -> int:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise InputError(
            f"{path} was written by a newer blast-agent (format {version}; this one reads {VERSION}). "
            "Upgrade the agent, or choose another state_dir."
        )
    return int(version)


def open_for_writing(path: Path, *, exclusive: bool = False) -> sqlite3.Connection:
    """Open or create the file. `exclusive` shuts out readers, but needs no free space to open."""
    db = connect(path)
    try:
        if exclusive:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if not check_version(db, path):
            db.execute("PRAGMA auto_vacuum = FULL")
            db.executescript(LAYOUT)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA wal_autocheckpoint = 256")
        db.execute("PRAGMA journal_size_limit = 2097152")
        db.execute("PRAGMA cache_size = -512")
    except BaseException:
        db.close()
        raise
    return db


def verify(db: sqlite3.Connection) -> None:
    db.execute("SELECT seq, send, shadow, body, id, edge, build FROM events LIMIT 0")
    db.execute("SELECT seq, start, end, watched, build, cause, missed_s FROM spans LIMIT 0")
    (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
    misfits = (
        "SELECT 1 FROM events WHERE NOT json_valid(body) "
        "UNION ALL SELECT 1 FROM counters WHERE typeof(value) != 'integer' "
        "UNION ALL SELECT 1 FROM spans WHERE typeof(start) != 'real' OR typeof(end) != 'real' "
        "OR typeof(missed_s) != 'real'"
    )
    if verdict != "ok" or db.execute(misfits).fetchone():
        raise sqlite3.DatabaseError("it fails its integrity check")


def prune(db: sqlite3.Connection, max_bytes: int, finished: int) -> bool:
    """Drop some of the oldest history if the file is too large; return False if nothing more may go.

    Only whole incidents go, and only those never meant for the broker or with `seq` up to `finished`.
    One call drops one batch, so that lowering the cap does not stall the caller.
    """
    (pages,), (page_size,) = (db.execute(f"PRAGMA {name}").fetchone() for name in ("page_count", "page_size"))
    if pages * page_size <= max_bytes:
        return True
    most_spans = max_bytes // 512  # about a quarter of the file
    with db:
        spans = db.execute("DELETE FROM spans WHERE seq <= (SELECT max(seq) FROM spans) - ?", (most_spans,))
        events = db.execute(
            "DELETE FROM events WHERE id IN (SELECT id FROM events "
            "WHERE edge = 'cleared' AND (seq <= ? OR NOT send) ORDER BY seq LIMIT ?)",
            (finished, min(500, max(10, (pages * page_size - max_bytes) // 1024))),
        )
    return spans.rowcount + events.rowcount > 0


def set_aside(path: Path) -> Path:
    """Rename a damaged file, with its log, to a name that is not yet taken."""
    stamp = int(time.time())
    while (aside := path.with_name(f"{path.name}.corrupt-{stamp}")).exists():
        stamp += 1
    for suffix in ("-wal", "-shm", "-journal", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside


def salvage(path: Path) -> tuple[dict[str, int], list[Entry]]:
    """The counters, and the events still owed to someone, as far as a damaged file yields them."""
    entries: dict[int, Entry] = {}
    try:
        db = connect(path, "mode=ro")
    except sqlite3.Error:
        return {}, []
    with closing(db):
        pairs = _until_damage(db, "SELECT name, value FROM counters")
        counters = {name: value for name, value in pairs if isinstance(name, str) and isinstance(value, int)}
        finished = min(counters.get(OUTBOX, 0), counters.get(SPARKPLUG, 1 << 62))
        # Reading from both ends gets everything on either side of a bad page.
        for wanted in (f"send AND seq > {finished}", STILL_OPEN):
            for order in ("ASC", "DESC"):
                for row in _until_damage(db, f"{ENTRIES} NOT INDEXED WHERE {wanted} ORDER BY seq {order}"):
                    with suppress(sqlite3.DatabaseError):
                        entries[row[0]] = Entry.from_row(row)
    return counters, [entries[seq] for seq in sorted(entries)]


def _until_damage(db: sqlite3.Connection, query: str) -> Iterator[tuple[Any, ...]]:
    with suppress(*FAULTS):
        yield from db.execute(query)
