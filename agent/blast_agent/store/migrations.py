"""Bringing an SQLite file up to the present format.

A format is a list of steps. Step 1 makes the first layout in an empty file, and each later one turns the layout before
it into the next. `PRAGMA user_version` counts the steps that a file has had. A released step never changes.
"""

import os
import shutil
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.files import sync_folder

Step = str | Callable[[sqlite3.Connection], None]
"""SQL statements, or a function. A function must not commit, and so cannot use `executescript`: see `run_sql`."""


def stored_version(db: sqlite3.Connection, path: Path, steps: Sequence[Step]) -> int:
    """The format of the file at `path`; 0 if it is empty. Raises `InputError` for a newer one."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > len(steps):
        raise InputError(
            f"{path} was written by a newer blast-agent (format {version}; this one reads {len(steps)}). "
            "Upgrade the agent, or choose another state_dir."
        )
    if version < 0:
        raise sqlite3.DatabaseError(f"its format is {version}")
    return int(version)


def upgrade(db: sqlite3.Connection, path: Path, steps: Sequence[Step], *, keep_copy: bool = True) -> None:
    """Create or migrate the file, by default keeping an older one as `<name>.v<format>`.

    All steps share one transaction, so a crash at any point leaves the old format or the new one, whole. Several
    processes may call this at once.
    """
    if stored_version(db, path, steps) == len(steps):
        return
    with db:
        db.execute("BEGIN IMMEDIATE")
        if 0 < (version := stored_version(db, path, steps)) < len(steps) and keep_copy:
            _keep_copy(path, version)
        _apply(db, steps, version)


def upgraded_in_memory(db: sqlite3.Connection, path: Path, steps: Sequence[Step]) -> sqlite3.Connection:
    """A copy in the present format, for a reader that must leave the file as it is."""
    copy = sqlite3.connect(":memory:", check_same_thread=False)
    copy.text_factory = db.text_factory
    db.backup(copy)
    catch_up(copy, path, steps)
    return copy


def catch_up(db: sqlite3.Connection, path: Path, steps: Sequence[Step]) -> None:
    """`upgrade` for a scratch database, of which no copy is kept. `path` only names it in an error."""
    with db:
        db.execute("BEGIN")
        _apply(db, steps, stored_version(db, path, steps))


def run_sql(db: sqlite3.Connection, statements: str) -> None:
    """Like `executescript`, but inside the open transaction."""
    statement = ""
    for piece in statements.split(";"):
        statement += f"{piece};"
        if sqlite3.complete_statement(statement):
            db.execute(statement)
            statement = ""


def write_copy(db: sqlite3.Connection, path: Path) -> None:
    """Write all of `db` to a file of its own, which appears whole or not at all."""
    draft = path.with_name(f"{path.name}.part")
    try:
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as copy:
            copy.execute("PRAGMA journal_mode = OFF")
            db.backup(copy)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
        sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _apply(db: sqlite3.Connection, steps: Sequence[Step], version: int) -> None:
    for step in steps[version:]:
        run_sql(db, step) if isinstance(step, str) else step(db)
    db.execute(f"PRAGMA user_version = {len(steps)}")


def _keep_copy(path: Path, version: int) -> None:
    needed = 3 * path.stat().st_size  # the copy, the file's growth and its log
    if shutil.disk_usage(path.parent).free < needed:
        raise InputError(
            f"{path} must be brought up from format {version}, and its disk is too full. "
            f"Free {needed / 1e6 + 1:.0f} MB and start again; the file is unchanged."
        )
    # SQLite copies nothing from a connection that is writing, so another one reads.
    with closing(sqlite3.connect(path)) as reader:
        write_copy(reader, path.with_name(f"{path.name}.v{version}"))
