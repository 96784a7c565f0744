"""The SQLite file of the store: opening and checking it, and putting rows in it."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from datetime import UTC, datetime
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, cast

from blast_agent.errors import InputError
from blast_agent.events import Event
from blast_agent.store.schema import NOTICES, OUTBOX, TABLES, VERSION

FILE_NAME = "events.db"
SIDE_FILES = ("-wal", "-shm", "-journal")
FAULTS = (sqlite3.Error, UnicodeDecodeError)
"""What a query can raise. SQLite's message about a damaged layout may itself not be text."""
STILL_OPEN = "edge = 'raised' AND id NOT IN (SELECT id FROM events WHERE edge = 'cleared')"
FIRST_KEYS = frozenset(
    {"event", "id", "kind", "time", "frame", "change_frame", "probability", "region", "cause"}
    | {"device_id", "bundle_id", "context"}
)
"""The keys that every stored event has. A key that was added in a later release is null in an older event."""
CHECKED_BYTES = 256_000_000
"""Of a larger file, a start does not wait to check the spans and samples."""

Row = dict[str, Any]
Change = tuple[str, Row]
"""A table's name, and a row to put in it."""


def read_event(body: str, *, refined: bool = False) -> Event:
    """The event as it was sent; or, if `refined`, with what has since been found out, such as its `deviation`."""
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


def connect(path: Path | None, query: str = "") -> sqlite3.Connection:
    """Without a `path`, a scratch database, which stays in memory unless it grows large."""
    uri = f"{path.absolute().as_uri()}?{query}" if path else ""
    db = sqlite3.connect(uri, uri=True, timeout=1, check_same_thread=False)
    db.text_factory = lambda raw: raw.decode(errors="replace")
    if not path:
        db.execute("PRAGMA cache_size = -64000")
    return db


def scratch(layout: str = TABLES) -> sqlite3.Connection:
    """An empty store that is in no file yet."""
    db = connect(None)
    db.executescript(f"PRAGMA auto_vacuum = FULL; BEGIN; {layout} PRAGMA user_version = {VERSION}; COMMIT")
    return db


def reading_mode(path: Path) -> str:
    """Without a log the file is complete, and `immutable` reads it even on a full disk, with no file beside it."""
    return "mode=ro" if Path(f"{path}-wal").exists() else "mode=ro&immutable=1"


def stored_version(db: sqlite3.Connection, path: Path, newest: int = VERSION) -> int:
    """The format of the file at `path`; 0 if it is empty. Raises `InputError` for a newer one."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > newest:
        raise InputError(
            f"{path} was written by a newer blast-agent (format {version}; this one reads {newest}). "
            "Upgrade the agent, or choose another state_dir."
        )
    return max(0, int(version))


def header_version(path: Path) -> int:
    """The format that a file had at its last checkpoint, read without SQLite; 0 if there is no file.

    Closing any handle drops this process's locks on the file, so SQLite must not have it open.
    """
    with suppress(FileNotFoundError), path.open("rb") as file:
        return int.from_bytes(file.read(64)[60:])
    return 0


def open_for_writing(path: Path, *, exclusive: bool = False) -> sqlite3.Connection:
    """`exclusive` shuts out readers, but needs no free space."""
    db = connect(path, "mode=rw")
    try:
        if exclusive:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
        stored_version(db, path)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA wal_autocheckpoint = 256")
        db.execute("PRAGMA journal_size_limit = 2097152")
        db.execute("PRAGMA cache_size = -512")
        db.execute("PRAGMA busy_timeout = 50")
        db.execute("SELECT 1 FROM sqlite_master").fetchall()
    except BaseException:
        db.close()
        raise
    return db


def size(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").fetchone()[0])


def read_counters(db: sqlite3.Connection) -> dict[str, int]:
    return dict(db.execute("SELECT name, value FROM counters"))


def insert(db: sqlite3.Connection, table: str, row: Row, verb: str = "INSERT OR IGNORE") -> None:
    db.execute(f"{verb} INTO {table} ({', '.join(row)}) VALUES (:{', :'.join(row)})", row)


def write(
    db: sqlite3.Connection, changes: list[Change], counters: Mapping[str, int], still_open: Iterable[str]
) -> None:
    """Put rows and replace the counters, in one transaction. Doing so twice does no harm.

    Spans replace all from the first of them on. `still_open` are the ids of the open incidents.
    """
    with db:
        db.execute("BEGIN")
        saved = read_counters(db)
        marked = {"events": saved.get(OUTBOX, 0), "notices": saved.get(NOTICES, 0)}
        if (first := min((row["seq"] for table, row in changes if table == "spans"), default=None)) is not None:
            db.execute("DELETE FROM spans WHERE seq >= ?", (first,))
            db.execute("DELETE FROM samples WHERE seq >= ?", (first,))
        for table, row in changes:
            if table != "builds":
                insert(db, table, row, "REPLACE" if table == "events" else "INSERT OR IGNORE")
            if table in marked:
                marked[table] = min(marked[table], row["seq"] - 1)
        for row in sorted((row for table, row in changes if table == "builds"), key=lambda row: row["at"]):
            _put_build(db, row, json.dumps(list(still_open)))
        for table, reader in (("events", OUTBOX), ("notices", NOTICES)):
            if (taken := counters.get(reader, 0)) > marked[table]:
                db.execute(f"UPDATE {table} SET delivered = send WHERE seq > ? AND seq <= ?", (marked[table], taken))
        db.executemany("DELETE FROM counters WHERE name = ?", zip(saved.keys() - counters.keys()))
        db.executemany("REPLACE INTO counters VALUES (?, ?)", counters.items() - saved.items())


def free_id(db: sqlite3.Connection, name: str | None, start: float) -> str:
    """The id of a new build: its name or its start, with a number if that is taken."""
    name = name or f"{datetime.fromtimestamp(start, UTC):%Y%m%d-%H%M%S}"
    alike = "SELECT id FROM builds WHERE id = ?1 OR (id > ?1 || '~' AND id < ?1 || '~:')"
    taken = {id_ for (id_,) in db.execute(alike, (name,))}
    return next(id_ for n in count(1) if (id_ := name if n == 1 else f"{name}~{n}") not in taken)


def _put_build(db: sqlite3.Connection, row: Row, still_open: str) -> None:
    """Store a build, and give it all that lies between its ends, and nothing after them."""
    known = db.execute("SELECT id, pruned_alarms FROM builds WHERE key = :key AND name IS :name", row).fetchone()
    id_, pruned_alarms = known or (free_id(db, row["name"], row["start"]), None)
    insert(db, "builds", row | {"id": id_, "pruned_alarms": pruned_alarms}, "REPLACE")
    # What happens at the very end of a build that may go on is its own.
    ends = row | {"reach": row["until"] + (0 if row["ended"] else 1e-6), "open": still_open}
    for table, end in (("spans", ":until"), ("notices", ":reach"), ("acknowledgements", ":reach")):
        db.execute(f"UPDATE {table} SET build = NULL WHERE build = :key AND at >= {end}", ends)
        db.execute(f"UPDATE {table} SET build = :key WHERE build IS NULL AND at >= :at AND at < {end}", ends)
    later = "SELECT id FROM events WHERE at >= :reach AND edge = 'raised' AND (kind = 'process' OR since >= :until)"
    db.execute(f"DELETE FROM overlaps WHERE build = :key AND incident IN ({later})", ends)
    db.execute(
        "INSERT OR IGNORE INTO overlaps "
        "SELECT :key, id FROM events WHERE at >= :at AND at < :reach AND edge = 'raised' "
        "UNION SELECT :key, id FROM events WHERE kind != 'process' AND since < :until AND "
        "(at > :at AND edge = 'cleared' OR id IN (SELECT value FROM json_each(:open)))",
        ends,
    )


@cache
def tables(layout: str = TABLES) -> dict[str, dict[str, str]]:
    """Each table of a layout, with its columns, and for each an SQL condition that a sound value meets."""
    with closing(scratch(layout)) as db:
        names = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        return {name: {c[1]: _sound(*c[1:4]) for c in db.execute(f"PRAGMA table_info({name})")} for name in names}


def _sound(column: str, kind: str, required: bool) -> str:
    condition = f"typeof({column}) = '{kind.lower()}'"
    if kind == "TEXT" and column in ("body", "setups", "signals"):
        condition += f" AND json_valid({column})"
    elif most := {"REAL": 1e11, "INTEGER": 1e17}.get(kind):
        condition += f" AND {column} BETWEEN {-most / 10} AND {most}"
    return f"({condition})" if required else f"({condition} OR {column} IS NULL)"


def verify(db: sqlite3.Connection) -> None:
    """Raise `sqlite3.DatabaseError` if the file is damaged."""
    small = size(db) <= CHECKED_BYTES
    checked = {name: columns for name, columns in tables().items() if small or name not in ("spans", "samples")}
    checks = ["quick_check(1)"] if small else [f"quick_check({name})" for name in checked]
    if any(db.execute(f"PRAGMA {check}").fetchone() != ("ok",) for check in checks) or any(
        db.execute(f"SELECT 1 FROM {name} WHERE NOT ({' AND '.join(columns.values())})").fetchone()
        for name, columns in checked.items()
    ):
        raise sqlite3.DatabaseError("it fails its integrity check")
    for (body,) in db.execute("SELECT body FROM events"):
        read_event(body)
