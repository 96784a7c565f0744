"""Reading what a damaged store still holds, and putting a sound file in its place."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from blast_agent.files import sync_folder
from blast_agent.store import database, migrations
from blast_agent.store.layout import STEPS
from blast_agent.store.pages import leaf_rows


def salvage(path: Path) -> tuple[sqlite3.Connection, bool]:
    """A store in memory with every row that can still be read, and whether that is all of the history."""
    db, whole = None, False
    # Without a log the file is complete, and `immutable` reads it even on a full disk.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "mode=ro&immutable=1"
    with suppress(*database.FAULTS), closing(database.connect(path, mode)) as damaged:
        if version := migrations.stored_version(damaged, path, STEPS):
            db = database.in_memory(version)
            copied = {name: _copy_table(damaged, db, name, each) for name, each in database.tables(version).items()}
            whole = all(copied[name] for name in copied if name != "counters")
    if not whole:
        db = _add_stranded_events(db, path)
    with suppress(*database.FAULTS):
        if db:
            whole &= _drop_unreadable_events(db, path)
            migrations.catch_up(db, path, STEPS)
            return db, whole
    return database.in_memory(), False


def install(db: sqlite3.Connection, path: Path) -> Path | None:
    """Make `db` the file at `path`. Returns the new name of what was there."""
    migrations.write_copy(db, _ready(path))
    return finish_install(path)


def finish_install(path: Path) -> Path | None:
    """The second half of `install`, which is done again after a crash."""
    aside = None
    if _ready(path).exists():
        if path.exists() and path.stat().st_size:
            aside = database.set_aside(path)
        for suffix in database.SIDE_FILES:
            Path(f"{path}{suffix}").unlink(missing_ok=True)
        _ready(path).replace(path)
        sync_folder(path.parent)
    return aside


def _ready(path: Path) -> Path:
    return path.with_name(f"{path.name}.new")


def _add_stranded_events(db: sqlite3.Connection | None, path: Path) -> sqlite3.Connection | None:
    """Add the events found in the file's leaf pages, which SQLite can no longer reach.

    If even the format's version is lost, their number of columns tells it.
    """
    versions = {len(database.tables(version)["events"]): version for version in range(1, len(STEPS) + 1)}
    for seq, values in leaf_rows(path):
        if len(values) in versions and str(values[3]).startswith('{"'):
            db = db or database.in_memory(versions[len(values)])
            with suppress(sqlite3.Error):
                db.execute(f"INSERT OR IGNORE INTO events VALUES (?{', ?' * (len(values) - 1)})", (seq, *values[1:]))
    return db


def _drop_unreadable_events(db: sqlite3.Connection, path: Path) -> bool:
    """Delete the events that cannot be parsed. Returns whether there were none."""
    sound = " AND ".join(database.tables(migrations.stored_version(db, path, STEPS))["events"].values())
    before = db.total_changes
    with db:
        db.execute(f"DELETE FROM events WHERE NOT ({sound})")
        for seq, body in db.execute("SELECT seq, body FROM events").fetchall():
            try:
                database.read_event(body)
            except sqlite3.DatabaseError:
                db.execute("DELETE FROM events WHERE seq = ?", (seq,))
    return db.total_changes == before


def _copy_table(damaged: sqlite3.Connection, db: sqlite3.Connection, table: str, columns: dict[str, str]) -> bool:
    """Copy the sound rows, and return whether that was every row."""
    select = f"SELECT rowid, {' AND '.join(columns.values())}, {', '.join(columns)} FROM {table}"
    insert = f"INSERT OR IGNORE INTO {table} (rowid, {', '.join(columns)}) VALUES (?{', ?' * len(columns)})"
    whole = True
    for direction in (1, -1):  # Reading from both ends gets what lies close to either side of a bad page.
        for row in _rows(damaged, select, direction):
            if row and row[1]:
                db.execute(insert, (row[0], *row[2:]))
            else:
                whole = False
        if whole:
            break
    return whole


def _rows(db: sqlite3.Connection, select: str, direction: int) -> Iterator[tuple[Any, ...] | None]:
    """The rows in order of rowid, with None for each failed read. After one, it leaps ever further ahead."""
    query = f"{select} WHERE rowid {'> ? ORDER BY rowid' if direction > 0 else '< ? ORDER BY rowid DESC'} LIMIT 1"
    place, leap = (-1 if direction > 0 else 1 << 62), 1
    while -1 <= place <= 1 << 62:
        try:
            if (row := db.execute(query, (place,)).fetchone()) is None:
                return
        except database.FAULTS:
            row = None
        if row and (row[0] - place) * direction > 0:
            place, leap = row[0], 1
            yield row
        else:
            place, leap = place + direction * leap, leap + leap // 4 + 1
            yield None
