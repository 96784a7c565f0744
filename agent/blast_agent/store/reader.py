"""Reading the store from any process, whether or not an agent is writing to it. `views/` makes sense of the rows."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from blast_agent.errors import InputError
from blast_agent.store import database, rescue
from blast_agent.store.database import Row
from blast_agent.store.released.convert import convert
from blast_agent.store.schema import VERSION
from blast_agent.store.state_dir import StateDir


class Reader:
    """The store as it stood when this was opened. Open one for each request: that is cheap.

    It takes none of the agent's locks and changes nothing. A folder without a store reads as empty.
    """

    def __init__(self, state_dir: Path) -> None:
        self.state_dir, self.path = state_dir, state_dir / database.FILE_NAME
        with self.reading():
            self._db = self._open()
            self.counters = database.read_counters(self._db)
        self.running = StateDir(state_dir).in_use()
        """Whether an agent holds the store. If none does, an open incident was left by a crash."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def rows(self, query: str, *values: object, **named: object) -> Iterator[Row]:
        with self.reading():
            cursor = self._db.execute(query, named or values)
            names = [column[0] for column in cursor.description]
            for row in cursor:
                yield dict(zip(names, row, strict=True))

    def column(self, query: str, *values: object, **named: object) -> list[Any]:
        with self.reading():
            return [value for (value,) in self._db.execute(query, named or values)]

    def key_of(self, build: str) -> int | None:
        """The key of the build with this id. `name~1` is the first of a name, whose id is the bare name."""
        query = "SELECT key FROM builds WHERE id = ?1 OR id || '~1' = ?1 ORDER BY id = ?1 DESC"
        return next(iter(self.column(query, build.encode(errors="replace").decode())), None)

    def require(self, build: str) -> int:
        """`key_of`, or else an error that names the newest builds."""
        if (key := self.key_of(build)) is None:
            newest = ", ".join(self.column("SELECT id FROM builds ORDER BY at DESC LIMIT 5"))
            known = f"The newest are {newest}." if newest else "It holds no builds; check state_dir."
            raise InputError(f'There is no record of build "{build[:200]}" in {self.state_dir}. {known}')
        return key

    def reviewed_footage(self) -> set[Path]:
        """The footage folders of the builds that have a verdict."""
        rows = self.rows("SELECT key, start FROM builds JOIN verdicts USING (id) WHERE subject = 'build'")
        return {footage_folder(self.state_dir, **row) for row in rows}

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn a fault of the file or its disk into an error for the user."""
        try:
            yield
        except (*database.FAULTS, zlib.error) as error:
            remedy = (
                "The file is damaged; the agent rescues what it can when it next starts."
                if isinstance(error, zlib.error) or database.is_damage(error)
                else "Check its permissions, and the free space on its disk."
            )
            raise InputError(f"Cannot read {self.path}: {error}. {remedy}") from None

    def _open(self) -> sqlite3.Connection:
        path = rescue.ready(self.path) or self.path
        # The agent holds the file exclusively if the disk was full at its start.
        for mode in (database.reading_mode(path), "mode=ro&immutable=1") if path.is_file() else ():
            db = database.connect(path, mode)
            try:
                db.execute("BEGIN")
                db.execute("SELECT 1 FROM sqlite_master").fetchall()
                if database.stored_version(db, path) == VERSION:
                    return db
                db.close()
                break
            except database.FAULTS as error:
                db.close()
                if "locked" not in str(error):
                    raise
        return convert(self.state_dir).with_samples_in_view()


def footage_folder(state_dir: Path, key: int, start: float) -> Path:
    """The folder of a build's footage. The build's name is no part of the path, since the machine may send any text."""
    return state_dir / "footage" / f"{key:06d}-{datetime.fromtimestamp(start, UTC):%Y%m%dT%H%M%SZ}"
