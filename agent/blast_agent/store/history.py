"""Reading the store: incidents, and the time that was and was not watched."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from blast_agent.errors import InputError
from blast_agent.events import Event
from blast_agent.store import database
from blast_agent.store.database import Entry

HEARTBEAT_S = 5.0
"""How often a running agent records that it still runs."""
NOT_RUNNING = "agent not running"


@dataclass(frozen=True)
class Incident:
    raised: Event
    cleared: Event | None
    shadow: bool
    delivered: bool | None
    """Whether the broker has taken its events so far; None if they were never meant for one."""


@dataclass
class Span:
    """A stretch of Unix time. With the laser off the agent still watches; when blind it does not."""

    start: float
    end: float
    watched: bool
    build: str | None
    cause: str
    missed_s: float = 0.0
    """The time of the frames that were dropped or corrupt while the agent watched."""

    @property
    def not_watched_s(self) -> float:
        length = self.end - self.start
        return min(self.missed_s, length) if self.watched else length


def read_entries(db: sqlite3.Connection, build: str | None, limit: int | None) -> list[Entry]:
    """Both events of the newest incidents that began or ended in `build`, oldest first."""
    rows = db.execute(
        f"{database.ENTRIES} WHERE id IN (SELECT id FROM events "
        "WHERE (:build IS NULL AND edge = 'raised') OR build = :build ORDER BY seq DESC LIMIT :limit) "
        "ORDER BY seq",
        {"build": build, "limit": -1 if limit is None else 2 * limit},
    )
    return [Entry.from_row(row) for row in rows]


def pair_up(entries: list[Entry], delivered: int, limit: int | None) -> list[Incident]:
    """Join events into incidents, newest first. The broker has every event up to `delivered`."""
    incidents: dict[str, Incident] = {}
    for seq, send, shadow, event in entries:
        sent = seq <= delivered if send else None
        if event["event"] == "raised":
            incidents[event["id"]] = Incident(event, None, shadow, sent)
        elif opened := incidents.get(event["id"]):
            incidents[event["id"]] = replace(opened, cleared=event, delivered=sent)
    return list(reversed(incidents.values()))[:limit]


class History:
    """A read-only view of a store, whether or not an agent is writing to it."""

    def __init__(self, state_dir: Path) -> None:
        self._path = path = state_dir / database.FILE_NAME
        if not path.is_file():
            raise InputError(f"There is no event store at {path}; check state_dir, or run the agent first.")
        # With no log beside it the file is complete, and reading it need not create anything there.
        at_rest = not Path(f"{path}-wal").exists()
        with self._reading():
            self._db = database.connect(path, "mode=ro&immutable=1" if at_rest else "mode=ro")
            database.check_version(self._db, path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def incidents(self, build: str | None = None, limit: int | None = None) -> list[Incident]:
        """Newest first."""
        with self._reading():
            counters = dict(self._db.execute("SELECT name, value FROM counters"))
            return pair_up(read_entries(self._db, build, limit), counters.get(database.OUTBOX, 0), limit)

    def spans(self, build: str | None = None) -> list[Span]:
        """All time from the first record until now, oldest first.

        Time with no record was not watched. It is put under the last build known before it, which may
        have gone on.
        """
        with self._reading():
            rows = self._db.execute("SELECT start, end, watched, build, cause, missed_s FROM spans ORDER BY seq")
            recorded = [Span(row[0], row[1], bool(row[2]), *row[3:]) for row in rows]
        spans: list[Span] = []
        for span in recorded:
            if spans and span.start > spans[-1].end:
                spans.append(Span(spans[-1].end, span.start, False, spans[-1].build, NOT_RUNNING))
            spans.append(span)
        if spans and (now := time.time()) > spans[-1].end + 3 * HEARTBEAT_S:
            spans.append(Span(spans[-1].end, now, False, spans[-1].build, NOT_RUNNING))
        return [span for span in spans if build is None or span.build == build]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except database.FAULTS as error:
            remedy = (
                "The agent sets a damaged store aside when it next starts."
                if database.is_damage(error)
                else "Check its permissions, and the free space on its disk."
            )
            raise InputError(f"Cannot read {self._path}: {error}. {remedy}") from None
