"""The store's one writer, which is also the outbox.

Every change is made in memory and then saved. While the disk cannot be written, the links read unsaved events from
memory, so that costs neither alarms nor their order.
"""

import json
import threading
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from blast_agent.events import Event, Notice, cleared, iso, utc_now
from blast_agent.store import database, samples, thinning, verdicts
from blast_agent.store.clock import Clock
from blast_agent.store.file import StoreFile
from blast_agent.store.schema import (
    ACKNOWLEDGED,
    ALARMS,
    LAST_NOTICE,
    LAST_SEQ,
    NOTICES,
    OUTBOX,
    SPARKPLUG,
    TESTS,
)
from blast_agent.support.numbers import plain
from blast_agent.watch.builds import Build, Past
from blast_agent.watch.hold import Acknowledgement
from blast_agent.watch.watch import Placed, Record

_EVENTS = "SELECT seq, send, shadow, body, at, since FROM events"


class Entry(NamedTuple):
    """A stored event, with its sequence number and its times as in `Placed`. `send` says if it is for the broker."""

    seq: int
    send: bool
    shadow: bool
    event: Event
    at: float
    since: float

    @classmethod
    def from_row(cls, row: tuple[Any, ...], *, refined: bool = False) -> "Entry":
        return cls(int(row[0]), bool(row[1]), bool(row[2]), database.read_event(row[3], refined=refined), *row[4:])


class Store:
    """One agent's events, notices, counters and record. Once it is open, no disk fault raises."""

    def __init__(self, state_dir: Path) -> None:
        self._lock = threading.RLock()
        self._file = StoreFile(state_dir)
        self._counters, self.path = self._file.counters, self._file.path
        self._open: dict[str, Entry] = {}
        self._rows: dict[str, database.Row] = {}  # of the events that raised those
        self._builds: list[database.Row] = []
        self._last_to_send = {"events": 0, "notices": 0}
        self._last_alarm: Event | None = None
        self._last_seen = (0.0, 0.0)
        """When the run before this one was last known to be alive, by the steady clock and the wall's."""
        self._closed = False
        self.outbox_depth = 0
        """How many events wait for the broker."""
        self.lost = 0
        """After `close`: the events that could be written nowhere."""
        try:
            self._load()
        except database.FAULTS as error:
            self._file.failed(error)
            self._load()
        self._leftovers = set(self._open)
        self.clock = Clock(self._counters, *self._last_seen)
        self._counters |= self.clock.counters
        self.save()
        self._file.ballast.fill()

    @property
    def alarm_count(self) -> int:
        """The process and blind incidents ever raised outside shadow mode."""
        return self.counter(ALARMS)

    @property
    def problem(self) -> str | None:
        return " ".join(list(self._file.problems.values())) or None

    def record(self, record: Record) -> None:
        """Queue what has changed in the record. It is saved with the next event, or by `save`."""
        rows = [samples.rows_of(span) for span in record.spans]
        with self._lock:
            if rows:
                self._file.put_spans([span for span, _ in rows], [bulk for _, bulk in rows])
            self._builds = []
            for build in record.builds:
                ranked = sorted(build.setups, key=lambda each: (not each["setup"].get("bundle_id"), -each["seconds"]))
                setup = ranked[0]["setup"] if ranked else {}
                labels = {key: setup.get(key) for key in ("recipe", "bundle_id")}
                self._builds.append(vars(build) | labels | {"setups": json.dumps(build.setups)})
            self._put_builds()

    def commit(self, given: Event | Placed, *, send: bool = True, shadow: bool = False) -> None:
        """Record an event, by default as of now, and queue it for the broker if `send` and not `shadow`.

        A `cleared` goes wherever its `raised` went, so a host never hears half of an incident.
        """
        placed = given if isinstance(given, Placed) else None
        event: Event = plain(placed.event if placed else given)
        with self._lock:
            at = since = self.clock.now()
            if opened := self._open.pop(event["id"], None):
                send, shadow, since = opened.send, opened.shadow, opened.at
                del self._rows[event["id"]]
            times = (placed.at, placed.since) if placed else (at, since)
            entry = Entry(self.counter(LAST_SEQ) + 1, send and not shadow, shadow, event, *times)
            self._counters[LAST_SEQ] = entry.seq
            if event["event"] == "raised" and event["kind"] == "test":
                self._counters[TESTS] = self.counter(TESTS) + 1
            elif event["event"] == "raised" and not shadow:
                self._counters[ALARMS], self._last_alarm = self.alarm_count + 1, event
            row = self._row_of(entry)
            if placed and placed.layer is not None:
                row = _refined(row, context=placed.as_recorded["context"])
            self._file.put("events", row)
            if event["event"] == "raised":
                self._open[event["id"]], self._rows[event["id"]] = entry, row
            self._put_builds()
            if entry.send:
                self.outbox_depth, self._last_to_send["events"] = self.outbox_depth + 1, entry.seq
            self.save()

    def revise(self, incident: Event) -> None:
        """Take the refined `deviation` of an open incident. Its `raised` event is still sent as it was."""
        refined = plain({"deviation": incident["deviation"]})
        with self._lock:
            if entry := self._open.get(key := incident["id"]):
                self._open[key] = entry._replace(event={**entry.event, "deviation": refined["deviation"]})
                self._rows[key] = _refined(self._rows[key], **refined)
                self._file.put("events", self._rows[key])

    def commit_notice(self, notice: Notice, at: float | None = None, *, send: bool = True) -> None:
        with self._lock:
            seq = self._counters[LAST_NOTICE] = self.counter(LAST_NOTICE) + 1
            at = self.clock.now() if at is None else at
            self._file.put("notices", {"seq": seq, "send": send, "body": json.dumps(plain(notice)), "at": at})
            self._put_builds()
            if send:
                self._last_to_send["notices"] = seq
            self.save()

    def acknowledge(self, given: Acknowledgement) -> None:
        """Queue the trace of an acknowledgement, which covers every alarm since the last one."""
        with self._lock:
            covered = {"first": self.counter(ACKNOWLEDGED) + 1, "last": self.counter(LAST_SEQ)}
            self._counters[ACKNOWLEDGED] = covered["last"]
            who = {"time": utc_now(), "name": given.by, "through": given.through}
            self._file.put("acknowledgements", {"at": self.clock.now(), **who, **covered})
            self._put_builds()

    def take_verdicts(self) -> bool:
        """Store the verdicts that other processes have left in the folder. Returns whether there were any."""
        with self._lock:
            return not self._closed and verdicts.take(self._file)

    def upkeep(self, max_mb: float) -> list[str]:
        """Call every second or so. Keeps the file under its cap, and returns the text of any notices about that."""
        with self._lock:
            self._file.ballast.fill()
            try:
                return [] if "disk" in self._file.problems else thinning.thin(self._file, max_mb)
            except database.FAULTS as error:
                self._file.failed(error)
                return []

    def leftovers(self) -> list[Placed]:
        """An event to clear each incident that a crash left open, dated when the agent was last known to run."""
        cause, (at, time) = "the agent restarted while this was open", self._last_seen
        with self._lock:
            opened = [entry for key, entry in self._open.items() if key in self._leftovers]
        return [
            Placed(
                {**cleared(each.event, each.event["frame"], cause), "time": iso(time)},
                at,
                each.since if each.event["kind"] == "blind" else each.at,
            )
            for each in opened
        ]

    def alarms(self) -> tuple[list[Event], int, Event | None, int]:
        """The open incidents, `alarm_count`, the last of those alarms and the count of tests, leaving out shadow."""
        with self._lock:
            incidents = [entry.event for entry in self._open.values() if not entry.shadow]
            return incidents, self.alarm_count, self._last_alarm, self.counter(TESTS)

    def after(self, seq: int) -> Entry | None:
        """The first event for the broker that follows `seq`."""
        with self._lock:
            try:
                row = self._next("events", ("seq", "send", "shadow", "body", "at", "since"), seq)
                return Entry.from_row(row) if row else None
            except database.FAULTS as error:
                self._failed(error)
                return None

    def delivered(self, entry: Entry) -> None:
        """Take the oldest event out of the outbox: the broker has it."""
        with self._lock:
            if entry.seq > self.counter(OUTBOX):
                self.outbox_depth = max(0, self.outbox_depth - 1)
                self.set_counter(OUTBOX, entry.seq)

    def next_notice(self) -> tuple[int, Notice] | None:
        """The sequence number of the oldest undelivered notice, and the notice. Set `NOTICES` to that on delivery."""
        with self._lock:
            try:
                row = self._next("notices", ("seq", "body"), self.counter(NOTICES))
            except database.FAULTS as error:
                self._failed(error)
                return None
            return (row[0], json.loads(row[1])) if row else None

    def counter(self, name: str, default: int = 0) -> int:
        with self._lock:
            return self._counters.get(name, default)

    def set_counter(self, name: str, value: int | None) -> None:
        """Keep a number across restarts; None forgets it."""
        with self._lock:
            if value != self._counters.get(name):
                self._counters.pop(name, None)
                if value is not None:
                    self._counters[name] = value
                self.save()

    def save(self, *, insist: bool = False) -> None:
        """Write what is queued. After a failure that is not tried again for a moment, unless one must `insist`."""
        with self._lock:
            if not self._closed:
                self._file.save(self._open, insist=insist)
                if self._file.rescued:  # Put back what memory still knows.
                    for row in self._rows.values():
                        self._file.put("events", row)
                    self._recount()
                    self._file.save(self._open)

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed = True
                self._file.close(self._open)
                self.lost = self._file.lost
                if not self._file.is_on_disk:
                    self.lost = max(self.lost, self.outbox_depth)

    def _load(self) -> None:
        db = self._file.db
        self._recount()
        for row in db.execute(f"{_EVENTS} WHERE {database.STILL_OPEN} ORDER BY seq").fetchall():
            entry = Entry.from_row(row, refined=True)
            self._open[entry.event["id"]] = entry
            self._rows[entry.event["id"]] = self._row_of(entry) | {"body": row[3]}

        def newest(kinds: str) -> Event | None:
            alarms = f"edge = 'raised' AND NOT shadow AND kind IN ({kinds})"
            row = db.execute(f"{_EVENTS} WHERE {alarms} ORDER BY seq DESC LIMIT 1").fetchone()
            return Entry.from_row(row).event if row else None

        self._last_alarm = newest("'process', 'blind'")
        self.last_process_alarm = newest("'process'")
        """As of the start, the newest alarm that could have set the hold."""
        bodies = db.execute("SELECT body FROM notices ORDER BY seq DESC LIMIT 30")
        self.last_notices: list[Notice] = [json.loads(body) for (body,) in bodies]
        """As of the start, newest first."""
        ends = db.execute(
            "SELECT * FROM (SELECT until, end FROM spans ORDER BY seq DESC LIMIT 1) "
            "UNION ALL SELECT * FROM (SELECT at, time FROM events ORDER BY seq DESC LIMIT 1) "
            "UNION ALL SELECT * FROM (SELECT until, start + until - at FROM builds ORDER BY at DESC LIMIT 1)"
        ).fetchall()
        self._last_seen = max(ends, key=lambda end: round(end[0], 5), default=self._last_seen)
        columns = "key, name, at, until, start, start_known, ended, setups"
        row = db.execute(f"SELECT {columns} FROM builds ORDER BY at DESC LIMIT 1").fetchone()
        numbers = (
            "SELECT (SELECT ifnull(max(key), 0) + 1 FROM builds), (SELECT max(ifnull(max(seq), 0), 0) + 1 FROM spans)"
        )
        last = row and replace(Build(*row[:-1]), setups=json.loads(row[-1]))
        self.past = Past(self._last_seen[0] if ends else None, last, *db.execute(numbers).fetchone())

    def _recount(self) -> None:
        """Raise each counter to what the rows prove, in case it was lost, and measure the outbox."""
        db, lost, unsaved = self._file.db, OUTBOX not in self._counters, self._file.waiting
        for table, last, reader in (("events", LAST_SEQ, OUTBOX), ("notices", LAST_NOTICE, NOTICES)):
            query = f"SELECT max(seq), max(seq * (delivered > 0)), max(seq * (send > 0)) FROM {table}"
            taken, delivered, to_send = (value or 0 for value in db.execute(query).fetchone())
            self._last_to_send[table] = max(to_send, self._last_to_send[table])
            self._counters[reader] = max(delivered, self.counter(reader))
            self._counters[last] = max(taken, self.counter(last), self.counter(reader))
        if lost and self._file.rescued:
            self._counters.setdefault(SPARKPLUG, self.counter(OUTBOX))
        (count,) = db.execute("SELECT ifnull(max(alarm_count), 0) FROM events").fetchone()
        self._counters[ALARMS] = max(count, self.alarm_count)
        owed = {seq for (seq,) in db.execute("SELECT seq FROM events WHERE send AND seq > ?", (self.counter(OUTBOX),))}
        owed.update(row["seq"] for (table, _), row in unsaved.items() if table == "events" and row["send"])
        self.outbox_depth = sum(seq > self.counter(OUTBOX) for seq in owed)
        self._file.rescued = False

    def _put_builds(self) -> None:
        """A build takes in what is saved with it, so the latest go with each event, notice and acknowledgement."""
        for row in self._builds:
            self._file.put("builds", row)

    def _row_of(self, entry: Entry) -> database.Row:
        seq, send, shadow, event, at, since = entry
        row = {"seq": seq, "send": send, "shadow": shadow, "body": json.dumps(event), "id": event["id"]}
        row |= {"edge": event["event"], "kind": event["kind"], "at": at, "since": since}
        time = datetime.fromisoformat(event["time"]).timestamp()
        return row | {"time": time, "alarm_count": self.alarm_count, "delivered": False}

    def _next(self, table: str, columns: tuple[str, ...], seq: int) -> tuple[Any, ...] | None:
        if seq >= self._last_to_send[table] or self._closed:
            return None
        query = f"SELECT {', '.join(columns)} FROM {table} WHERE seq > ? AND send ORDER BY seq LIMIT 1"
        saved: tuple[Any, ...] | None = self._file.db.execute(query, (seq,)).fetchone()
        last = saved[0] - 1 if saved else self._last_to_send[table]
        for place in range(max(seq, last - 1_000_000) + 1, last + 1) if self._file.waiting else ():
            if (row := self._file.waiting.get((table, place))) and row["send"]:
                return tuple(row[column] for column in columns)
        return saved

    def _failed(self, error: Exception) -> None:
        self._file.failed(error)
        self.save()


def _refined(row: database.Row, **latest: object) -> database.Row:
    """An event's row, with what has been found out beside what was sent."""
    body = json.loads(row["body"])
    return row | {"body": json.dumps(body | {"refined": body.get("refined", {}) | latest})}
