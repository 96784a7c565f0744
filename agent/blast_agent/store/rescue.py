"""Copying what SQLite can still read of a store, and putting a sound file in its place."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import chain, count
from pathlib import Path
from typing import Any

from blast_agent.files import sync_folder
from blast_agent.store import database
from blast_agent.store.schema import INCOMPLETE_UNTIL

NOT_RECORDED = "not recorded"
UPGRADE, RESCUE = "upgrade", "new"
"""The suffixes of a file that is ready to take the store's place."""
RECORDS_FILE, RESERVE_FILE = "records.db", "events.reserve"
_LAST_ROWID = 1 << 62


def copy_tables(source: sqlite3.Connection, db: sqlite3.Connection, layout: str) -> bool:
    """Copy the sound rows of all tables but the samples. Returns whether that is all of the history."""
    whole = True
    with db:
        for table, columns in database.tables(layout).items():
            for row in sound_rows(source, table, columns) if table != "samples" else ():
                if row is None or (table == "events" and not _is_event(row["body"])):
                    whole &= table == "counters"
                else:
                    database.insert(db, table, row)
    return whole


def sound_rows(db: sqlite3.Connection, table: str, columns: dict[str, str]) -> Iterator[database.Row | None]:
    """The rows that can be read, some of them twice, with None for each that cannot."""
    select = f"{' AND '.join(columns.values())}, {', '.join(columns)} FROM {table}"

    def checked(row: tuple[Any, ...] | None) -> database.Row | None:
        return dict(zip(columns, row[1:], strict=True)) if row and row[0] else None

    try:
        yield from map(checked, db.execute(f"SELECT {select}"))
    except database.FAULTS:
        yield None
        for direction in (1, -1):  # Reading from both ends gets what lies close to either side of a bad page.
            yield from map(checked, _leap(db, select, direction))


def own_up(db: sqlite3.Connection) -> None:
    """Say in a store that has lost rows that its builds are incomplete, and that the holes in its time are holes."""
    with db:
        db.execute(
            "REPLACE INTO counters SELECT ?, CAST(1e6 * (ifnull(max(at), 0) + 1) AS INTEGER) FROM (SELECT at FROM "
            "builds UNION ALL SELECT until FROM spans UNION ALL SELECT at FROM events)",
            (INCOMPLETE_UNTIL,),
        )
        db.execute("UPDATE spans SET build = NULL WHERE build NOT IN (SELECT key FROM builds)")
        db.execute("DELETE FROM overlaps WHERE build NOT IN (SELECT key FROM builds)")
        for key, at, until, start in db.execute("SELECT key, at, until, start - at FROM builds").fetchall():
            kept = db.execute("SELECT at, until FROM spans WHERE at < ? AND until > ? ORDER BY at", (until, at))
            for next_at, next_until in [*kept, (until, until)]:
                if next_at > at + 1e-3:
                    (seq,) = db.execute("SELECT min(0, ifnull(min(seq), 0)) - 1 FROM spans").fetchone()
                    hole = {"seq": seq, "build": key, "at": at, "until": next_at, "blind_s": next_at - at}
                    times = {"start": start + at, "end": start + next_at, "cause": NOT_RECORDED}
                    database.insert(db, "spans", hole | times)
                at = max(at, next_until)


def install(db: sqlite3.Connection, path: Path, why: str, add: Callable[[sqlite3.Connection], None]) -> Path | None:
    """Make a copy of `db`, with what `add` adds, the file at `path`. Returns the new name of what was there.

    A crash at any point leaves the old files or the new one, whole.
    """
    draft = Path(f"{path}.part")
    try:
        draft.unlink(missing_ok=True)
        with closing(database.connect(draft)) as copy:
            copy.execute("PRAGMA journal_mode = OFF")
            db.backup(copy)
            add(copy)
            copy.execute("PRAGMA journal_mode = WAL")
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(f"{path}.{why}")
        sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)
    return finish_install(path)


def ready(path: Path) -> Path | None:
    """The file that a crash kept from taking the store's place, if there is one."""
    return next((file for why in (UPGRADE, RESCUE) if (file := Path(f"{path}.{why}")).exists()), None)


def finish_install(path: Path) -> Path | None:
    """The second half of `install`, which is done again after a crash."""
    if not (new := ready(path)):
        return None
    aside = _set_aside(path, damaged=new.suffix == f".{RESCUE}")
    if database.header_version(new) > 2:  # It has taken in these two. An earlier release's rescue has not.
        _set_aside(path.with_name(RECORDS_FILE), damaged=False)
        with suppress(FileNotFoundError), path.with_name(RESERVE_FILE).open("rb+") as reserve:
            reserve.write(bytes(os.fstat(reserve.fileno()).st_size))
    for suffix in database.SIDE_FILES:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
    new.replace(path)
    sync_folder(path.parent)
    return aside


def _set_aside(path: Path, *, damaged: bool) -> Path | None:
    """Rename a database, with its log, to a name that is not yet taken."""
    if not (path.exists() and path.stat().st_size):
        return None
    label = "corrupt" if damaged else f"v{database.header_version(path)}"
    names = chain([label] * (not damaged), (f"{label}-{stamp}" for stamp in count(int(time.time()))))
    aside = next(file for name in names if not (file := Path(f"{path}.{name}")).exists())
    for suffix in (*database.SIDE_FILES, ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside


def _is_event(body: str) -> bool:
    with suppress(sqlite3.DatabaseError):
        return bool(database.read_event(body))
    return False


def _leap(db: sqlite3.Connection, select: str, direction: int) -> Iterator[tuple[Any, ...]]:
    """The rows in order of rowid, read one by one. After a failed read, it leaps ever further ahead."""
    order = "> ? ORDER BY rowid" if direction > 0 else "< ? ORDER BY rowid DESC"
    place, leap = (-1 if direction > 0 else _LAST_ROWID), 1
    while -_LAST_ROWID <= place <= _LAST_ROWID:
        try:
            if (row := db.execute(f"SELECT rowid, {select} WHERE rowid {order} LIMIT 1", (place,)).fetchone()) is None:
                return
        except database.FAULTS:
            row = None
        if row and (row[0] - place) * direction > 0:
            place, leap = row[0], 1
            yield row[1:]
        else:
            place, leap = place + direction * leap, leap + leap // 4 + 1
