"""Reading the event store: builds, incidents, notices, and the time that was and was not watched."""

import json
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from blast_agent.errors import InputError
from blast_agent.events import Event, Notice
from blast_agent.store import database, migrations
from blast_agent.store.clock import Clock
from blast_agent.store.layout import STEPS
from blast_agent.store.reserve import read_reserve
from blast_agent.store.spans import NOT_RUNNING, SPANS, STALLED, STEP_S, Span, last_span
from blast_agent.store.state_dir import StateDir
from blast_agent.store.totals import ALARMS_BY_BUILD, COLUMNS, Totals, add_alarms

SILENT_S = 15.0
"""After this many seconds without a record from the agent, the time up to now is listed as not watched."""
NOT_RECORDED = "not recorded"
_INCIDENTS = "events AS r LEFT JOIN events AS c ON c.id = r.id AND c.edge = 'cleared' WHERE r.edge = 'raised'"
_PAGE = "LIMIT ifnull(:limit, -1) OFFSET :offset"
_CONDITIONS = {
    "build": "r.seq IN (SELECT seq FROM overlaps WHERE build = :build)",
    "kind": "r.kind = :kind",
    "since": "(c.time IS NULL OR max(r.time, c.time) >= :since)",
    "until": "r.time < :until",
    "ids": "r.id IN (SELECT value FROM json_each(:ids))",
    "without": "r.id NOT IN (SELECT value FROM json_each(:without))",
}


class Filters(TypedDict, total=False):
    """Which incidents to take; None takes all. `since` and `until` are Unix seconds, and select by overlap."""

    kind: str | None
    since: float | None
    until: float | None
    ids: Collection[str] | None
    without: Collection[str] | None


@dataclass(frozen=True)
class Incident:
    """An incident's two events, and what the store knows of it. `cleared` is None while it is open."""

    raised: Event
    """With the latest `deviation` that was stored while it was open. That of `cleared` is the final one."""
    cleared: Event | None
    shadow: bool
    delivered: bool | None
    """Whether the broker has taken its events so far; None if they were never meant for one."""
    end: float | None
    """When it was cleared, in Unix seconds. After a crash, when the agent was last known to run."""
    duration_s: float | None
    """Its length, which no step of the wall clock affects. None while it is open."""
    builds: list[str | None]
    """Each build during which it was open. None is time outside any build."""


@dataclass
class Build(Totals):
    """A build's totals, as `history` lists them."""

    complete: bool = True
    """False if some of its incidents or spans are gone. Pruning leaves the totals right; damage may leave them low."""


class History:
    """The store as it stood when this was opened, whether or not an agent is writing to it.

    It takes none of the agent's locks, changes nothing and works from any process. Open one for each request.
    """

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / database.FILE_NAME
        if not self._path.is_file():
            raise InputError(f"There is no event store at {self._path}; check state_dir, or run the agent first.")
        held = read_reserve(state_dir)  # First, since the agent empties it into the file.
        with self._reading():
            self._db = self._open()
            if held.changes or held.counters or migrations.stored_version(self._db, self._path, STEPS) < len(STEPS):
                on_disk, self._db = self._db, migrations.upgraded_in_memory(self._db, self._path, STEPS)
                on_disk.close()
                database.write(self._db, held.changes, held.counters or database.read_counters(self._db))
            self._counters = database.read_counters(self._db)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    @property
    def running(self) -> bool:
        """Whether an agent holds the store. If none does, an open incident was left by a crash."""
        return StateDir(self._path.parent).in_use()

    def incidents(
        self, build: str | None = None, limit: int | None = None, offset: int = 0, **filters: Unpack[Filters]
    ) -> list[Incident]:
        """Newest first. With `build`, those that were open at any time in it."""
        where, values = _where(build, filters)
        with self._reading():
            rows = self._db.execute(
                "SELECT r.body, c.body, r.shadow, r.send, ifnull(c.delivered, r.delivered), c.time, c.time - r.time, "
                "c.at - r.at, (SELECT json_group_array(nullif(build, '')) FROM overlaps WHERE seq = r.seq) "
                f"FROM {where} ORDER BY r.seq DESC {_PAGE}",
                values | {"limit": limit, "offset": offset},
            )
            return [_incident(*row) for row in rows]

    def count(self, build: str | None = None, **filters: Unpack[Filters]) -> int:
        """How many `incidents` would give without a limit."""
        where, values = _where(build, filters)
        with self._reading():
            return int(self._db.execute(f"SELECT count(*) FROM {where}", values).fetchone()[0])

    def incident(self, incident_id: str) -> Incident | None:
        return next(iter(self.incidents(ids=[incident_id])), None)

    def build_names(self) -> list[str]:
        """Those of all builds that are on record, with an incident or without."""
        with self._reading():
            query = "SELECT build FROM overlaps UNION SELECT build FROM spans"
            return [name for (name,) in self._db.execute(query) if name]

    def ids_in(self, builds: Collection[str]) -> set[str]:
        """The ids of the incidents that were open at any time in one of `builds`."""
        query = (
            "SELECT id FROM events JOIN overlaps USING (seq) WHERE overlaps.build IN (SELECT value FROM json_each(?))"
        )
        with self._reading():
            return {id_ for (id_,) in self._db.execute(query, [json.dumps(list(builds))])}

    def notices(self, build: str | None = None, limit: int | None = None, offset: int = 0) -> list[Notice]:
        """Newest first."""
        query = "SELECT body FROM notices WHERE :build IS NULL OR build = :build ORDER BY seq DESC"
        with self._reading():
            rows = self._db.execute(f"{query} {_PAGE}", {"build": build, "limit": limit, "offset": offset})
            return [json.loads(body) for (body,) in rows]

    def spans(self, build: str | None = None, since: float | None = None, until: float | None = None) -> list[Span]:
        """All time from the oldest record until now, oldest first. Those that overlap `since` or `until` are not cut.

        Time in which the agent was away is put under the last build known before it, which may have gone on.
        """
        wanted = "(:build IS NULL OR build = :build) AND end >= ifnull(:since, end) AND start <= ifnull(:until, start)"
        following = "(SELECT min(tick) FROM spans AS later WHERE later.tick > spans.tick) / 1e6"
        query = f"{SPANS.replace(' FROM', f', {following} FROM')} WHERE {wanted} ORDER BY tick"
        spans = []
        with self._reading():
            for *row, next_at in self._db.execute(query, {"build": build, "since": since, "until": until}):
                spans.append(span := Span(*row))
                if next_at is not None and next_at > span.until + 0.001:
                    spans.append(span.followed_by(next_at, NOT_RECORDED))
            last = last_span(self._db)
        if last and build in (None, last.build) and (until is None or last.end <= until):
            now = Clock(self._counters, last.until, last.end).now()
            if now > last.until + SILENT_S:
                spans.append(last.followed_by(now, STALLED if self.running else NOT_RUNNING))
            elif spans[-1:] == [last] and not (last.watched or last.length_s) and self.running:
                spans[-1].end += now - last.until  # It was saved as it began, and has lasted since.
        return spans

    def builds(self, build: str | None = None) -> list[Build]:
        """In order of appearance. Time outside any build has the build None."""
        totals: dict[str | None, Totals] = {}
        for span in self.spans(build):
            Totals.of(span).add_to(totals)
        with self._reading():
            pruned = self._db.execute(
                f"SELECT {COLUMNS} FROM pruned WHERE :b IS NULL OR build = :b", {"b": build}
            ).fetchall()
            for row in pruned:
                Totals(*row).add_to(totals)
            query = ALARMS_BY_BUILD.format("(:build IS NULL OR overlaps.build = :build)")
            add_alarms(totals, self._db.execute(query, {"build": build}).fetchall())
        cut, doubtful = {row[0] for row in pruned}, self._counters.get(database.INCOMPLETE_UNTIL, -1e18) / 1e6
        ordered = sorted(totals.values(), key=lambda total: total.at)
        return [Build(**vars(total), complete=total.build not in cut and total.at > doubtful) for total in ordered]

    @property
    def frame_shape(self) -> tuple[int, ...] | None:
        """The height and width of the last frames that the camera gave."""
        return tuple(self._counters[name] for name in database.FRAME_SIZE if name in self._counters) or None

    @property
    def forgetful(self) -> bool:
        """Whether builds may have gone from the record altogether."""
        return database.INCOMPLETE_UNTIL in self._counters

    def _open(self) -> sqlite3.Connection:
        """Open the file read-only.

        It is opened as immutable, which creates no files beside it, if it has no write-ahead log. The same goes while
        the agent holds it exclusively, which happens only if the disk was full at the agent's start.
        """
        if Path(f"{self._path}-wal").exists():
            db = database.connect(self._path, "mode=ro")
            try:
                db.execute("BEGIN")
                db.execute("SELECT 1 FROM sqlite_master").fetchall()
                return db
            except database.FAULTS as error:
                db.close()
                if "locked" not in str(error):
                    raise
        return database.connect(self._path, "mode=ro&immutable=1")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except database.FAULTS as error:
            remedy = (
                "The agent rescues a damaged store when it next starts."
                if database.is_damage(error)
                else "Check its permissions, and the free space on its disk."
            )
            raise InputError(f"Cannot read {self._path}: {error}. {remedy}") from None


def _where(build: str | None, filters: Filters) -> tuple[str, dict[str, Any]]:
    given: dict[str, Any] = {name: value for name, value in {"build": build, **filters}.items() if value is not None}
    values = given | {name: json.dumps(list(given[name])) for name in ("ids", "without") if name in given}
    return " AND ".join([_INCIDENTS, *(_CONDITIONS[name] for name in given)]), values


def _incident(
    raised: str,
    cleared: str | None,
    shadow: int,
    send: int,
    delivered: int,
    end: float | None,
    by_wall_s: float,
    steady_s: float,
    builds: str,
) -> Incident:
    # The events' own stamps are the finer measure, unless the clock was stepped between them.
    duration_s = None if end is None else round(by_wall_s if abs(by_wall_s - steady_s) < STEP_S else steady_s, 3)
    return Incident(
        database.read_event(raised, refined=True),
        database.read_event(cleared) if cleared else None,
        bool(shadow),
        bool(delivered) if send else None,
        end,
        duration_s and max(0.0, duration_s),
        json.loads(builds),
    )
