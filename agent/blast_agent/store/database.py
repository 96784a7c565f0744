"""The SQLite file of the event store: opening and checking it, and its rows."""

import json
import sqlite3
import time
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

from blast_agent.events import Event
from blast_agent.store import migrations
from blast_agent.store.layout import STEPS

FILE_NAME = "events.db"
SIDE_FILES = ("-wal", "-shm", "-journal")
FAULTS = (sqlite3.Error, UnicodeDecodeError)
"""What a query can raise. SQLite's message about a damaged layout may itself not be text."""
ENTRIES = "SELECT seq, send, shadow, body, at FROM events"
STILL_OPEN = "edge = 'raised' AND id NOT IN (SELECT id FROM events WHERE edge = 'cleared')"
REFINE = "UPDATE events SET body = json_set(body, '$.refined', json(?)) WHERE seq = ?"
FIRST_KEYS = frozenset(
    {"event", "id", "kind", "time", "frame", "change_frame", "probability", "region", "cause"}
    | {"device_id", "bundle_id", "context"}
)
"""The keys that every stored event has. A key that was added in a later release is null in an older event."""

# Counters. A reader's counter is the `seq` of the last event or notice that it has finished with.
LAST_SEQ, ALARMS, OUTBOX, SPARKPLUG = "last_seq", "alarms", "reader:outbox", "reader:sparkplug"
LAST_NOTICE, NOTICES = "last_notice", "reader:notices"
TESTS, SPARKPLUG_ASKED = "tests", "reader:sparkplug_asked"
COUNTERS_LOST = "counters_lost"
"""Set at a start that finds the file damaged or deleted, until the hold has taken note of that."""
FRAME_SIZE = ("frame:height", "frame:width")
INCOMPLETE_UNTIL = "incomplete_until"
"""A counter in microseconds on the steady clock: a build that began by then may have lost some of its history."""

Row = dict[str, Any]
Change = tuple[str, Row]
"""A table's name, and a row to put in it."""


class Entry(NamedTuple):
    """A stored event.

    `seq` is its sequence number, `send` says if it is for the broker, and `at` is its steady time.
    """

    seq: int
    send: bool
    shadow: bool
    event: Event
    at: float

    @classmethod
    def from_row(cls, row: tuple[Any, ...], *, refined: bool = False) -> "Entry":
        return cls(int(row[0]), bool(row[1]), bool(row[2]), read_event(row[3], refined=refined), row[4])


def read_event(body: str, *, refined: bool = False) -> Event:
    """The event as it was committed; or, if `refined`, with the latest `deviation` that `REFINE` put beside it."""
    try:
        event = json.loads(body)
        if event.keys() >= FIRST_KEYS and datetime.fromisoformat(event["time"]) and isinstance(event["context"], dict):
            if (latest := event.pop("refined", None)) and refined:
                event |= latest
            return cast(Event, event | {key: None for key in Event.__annotations__ if key not in event})
    except (ValueError, TypeError, AttributeError):
        pass
    raise sqlite3.DatabaseError("an event is unreadable")


def is_damage(error: Exception) -> bool:
    """Whether the file's content is at fault, rather than the disk under it."""
    if isinstance(error, sqlite3.OperationalError):
        return any(words in str(error) for words in ("no such", "column", "file format"))
    return type(error) in (sqlite3.DatabaseError, sqlite3.IntegrityError, sqlite3.DataError, UnicodeDecodeError)


def connect(path: Path, query: str = "") -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.absolute().as_uri()}?{query}", uri=True, timeout=1, check_same_thread=False)
    db.text_factory = lambda raw: raw.decode(errors="replace")
    return db


def in_memory(version: int = len(STEPS)) -> sqlite3.Connection:
    """An empty store of this format."""
    db = sqlite3.connect(":memory:", check_same_thread=False)
    db.execute("PRAGMA auto_vacuum = FULL")
    migrations.catch_up(db, Path(FILE_NAME), STEPS[:version])
    return db


def open_for_writing(path: Path, *, exclusive: bool = False, check: bool = False) -> sqlite3.Connection:
    """Open the file, `check` all of it, and migrate it. `exclusive` shuts out readers, but needs no free space."""
    db = connect(path, "mode=rw")
    try:
        if exclusive:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if check and (version := migrations.stored_version(db, path, STEPS)):
            _verify(db, version)
        migrations.upgrade(db, path, STEPS)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA wal_autocheckpoint = 256")
        db.execute("PRAGMA journal_size_limit = 2097152")
        db.execute("PRAGMA cache_size = -512")
        db.execute("PRAGMA busy_timeout = 50")
    except BaseException:
        db.close()
        raise
    return db


def read_counters(db: sqlite3.Connection) -> dict[str, int]:
    return dict(db.execute("SELECT name, value FROM counters"))


def write(db: sqlite3.Connection, changes: Iterable[Change], counters: Mapping[str, int]) -> None:
    """Put rows and replace the counters, in one transaction. Doing so twice does no harm."""
    with db:
        db.execute("BEGIN")
        saved = read_counters(db)
        marked = {"events": saved.get(OUTBOX, 0), "notices": saved.get(NOTICES, 0)}
        for table, row in changes:
            verb = "REPLACE" if table == "spans" else "INSERT OR IGNORE"
            db.execute(f"{verb} INTO {table} ({', '.join(row)}) VALUES (:{', :'.join(row)})", row)
            if table in marked:
                marked[table] = min(marked[table], row["seq"] - 1)
        for table, reader in (("events", OUTBOX), ("notices", NOTICES)):
            if (taken := counters.get(reader, 0)) > marked[table]:
                db.execute(f"UPDATE {table} SET delivered = send WHERE seq > ? AND seq <= ?", (marked[table], taken))
        if counters != saved:
            db.execute("DELETE FROM counters")
            db.executemany("INSERT INTO counters (name, value) VALUES (?, ?)", counters.items())


def set_aside(path: Path) -> Path:
    """Rename a damaged file, with its log, to a name that is not yet taken."""
    stamp = int(time.time())
    while (aside := path.with_name(f"{path.name}.corrupt-{stamp}")).exists():
        stamp += 1
    for suffix in (*SIDE_FILES, ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside


@cache
def tables(version: int) -> dict[str, dict[str, str]]:
    """Each table of a format, with its columns, and for each an SQL condition that a sound value meets."""
    with closing(in_memory(version)) as db:
        names = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        return {name: {c[1]: _sound(*c[1:4]) for c in db.execute(f"PRAGMA table_info({name})")} for name in names}


def _sound(column: str, kind: str, required: bool) -> str:
    condition = f"typeof({column}) = '{kind.lower()}'"
    if column == "body":
        condition += " AND json_valid(body)"
    elif most := {"REAL": 1e11, "INTEGER": 1e17}.get(kind):
        condition += f" AND {column} BETWEEN {-most / 100} AND {most}"
    return f"({condition})" if required else f"({condition} OR {column} IS NULL)"


def _verify(db: sqlite3.Connection, version: int) -> None:
    sound = db.execute("PRAGMA quick_check(1)").fetchone() == ("ok",)
    for table, columns in tables(version).items():
        sound = (
            sound and not db.execute(f"SELECT 1 FROM {table} WHERE NOT ({' AND '.join(columns.values())})").fetchone()
        )
    if not sound:
        raise sqlite3.DatabaseError("it fails its integrity check")
    for (body,) in db.execute("SELECT body FROM events"):
        read_event(body)
