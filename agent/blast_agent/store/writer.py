"""The agent's side of the event store, which is also the outbox.

Every change is made in memory and then saved. While the disk cannot be written, the links read unsaved events from
memory, so a full disk costs neither alarms nor their order.
"""

import json
import logging
import sqlite3
import threading
import time
from collections import Counter
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from blast_agent.events import Event, Notice, State, cleared
from blast_agent.store import database
from blast_agent.store.clock import Clock
from blast_agent.store.database import (
    ALARMS,
    INCOMPLETE_UNTIL,
    LAST_NOTICE,
    LAST_SEQ,
    NOTICES,
    OUTBOX,
    SPARKPLUG,
    TESTS,
    Entry,
)
from blast_agent.store.file import StoreFile
from blast_agent.store.pruning import prune
from blast_agent.store.rows import iso
from blast_agent.store.settings import StoreSettings
from blast_agent.store.spans import SpanLog, last_span
from blast_agent.support.numbers import plain

log = logging.getLogger(__name__)

HEARTBEAT_S = 0.5
"""The seconds between the agent's records that it still runs. A crash loses at most this much watched time."""
UPKEEP_S = 5.0
MAX_UNSAVED = 20_000
"""With more unsaved rows than this, the oldest are dropped from memory, except open or undelivered incidents."""


class Store:
    """One agent's events, notices, counters and record of watching. Once it is open, no disk fault raises."""

    def __init__(self, state_dir: Path, settings: StoreSettings | None = None) -> None:
        self._max_bytes = int((settings or StoreSettings()).max_mb * 1e6)
        self._lock = threading.RLock()
        self._file = StoreFile(state_dir)
        self._counters, self.path = self._file.counters, self._file.path
        self._open: dict[str, Entry] = {}
        self._last_alarm: Event | None = None
        self._last_to_send = {"events": 0, "notices": 0}
        self._build: str | None = None
        self._heartbeat_due = self._upkeep_due = 0.0
        self._shed_past = MAX_UNSAVED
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
        before = self._before
        last = max(self._last_event, (before.until, before.end) if before else (0.0, 0.0))
        self._last_seen = last
        """When the run before this one was last known to be alive, by the steady clock and the wall's."""
        self._clock, self._spans = Clock(self._counters, *last), SpanLog(before)
        self._counters |= self._clock.counters
        self._save()
        self._file.make_reserve()

    @property
    def alarm_count(self) -> int:
        """The process and blind incidents ever raised outside shadow mode."""
        return self.counter(ALARMS)

    @property
    def problem(self) -> str | None:
        return " ".join(list(self._file.problems.values())) or None

    def commit(self, event: Event, *, send: bool = True, shadow: bool = False) -> None:
        """Record an event, and queue it for the broker if `send` and not `shadow`.

        A `cleared` goes wherever its `raised` went, so a host never hears half of an incident.
        """
        event = plain(event)
        with self._lock:
            if opened := self._open.pop(event["id"], None):
                send, shadow = opened.send, opened.shadow
            at = self._last_seen[0] if event["id"] in self._leftovers else self._clock.now()
            entry = Entry(self.counter(LAST_SEQ) + 1, send and not shadow, shadow, event, at)
            self._counters[LAST_SEQ] = entry.seq
            if event["event"] == "raised":
                self._open[event["id"]] = entry
                self._put_overlap(entry, event["context"].get("build"))
                if event["kind"] == "test":
                    self._counters[TESTS] = self.counter(TESTS) + 1
                elif not shadow:
                    self._counters[ALARMS] = self.alarm_count + 1
                    self._last_alarm = event
            self._put_event(entry)
            if entry.send:
                self.outbox_depth, self._last_to_send["events"] = self.outbox_depth + 1, entry.seq
            self._save()

    def revise(self, incident: Event) -> None:
        """Take the refined `deviation` of an open incident. Its `raised` event is still sent as it was.

        While the disk fails it is kept only in memory, so that it uses none of the reserve.
        """
        refined = plain({"deviation": incident["deviation"]})
        with self._lock:
            if (entry := self._open.get(incident["id"])) is None:
                return
            event: Event = {**entry.event, "deviation": refined["deviation"]}
            self._open[event["id"]] = entry._replace(event=event)
            if not (self._file.waiting or self._closed):
                with suppress(*database.FAULTS), self._file.db as db:  # The next save meets the fault, and reports it.
                    db.execute(database.REFINE, (json.dumps(refined), entry.seq))

    def commit_notice(self, notice: Notice, *, send: bool = True) -> None:
        with self._lock:
            seq = self._counters[LAST_NOTICE] = self.counter(LAST_NOTICE) + 1
            row = {"seq": seq, "send": send, "body": json.dumps(plain(notice)), "build": notice["context"].get("build")}
            self._file.put("notices", row | {"delivered": False})
            if send:
                self._last_to_send["notices"] = seq
            self._save()

    def note(
        self, state: State, build: str | None, cause: str = "", late_s: float = 0.0, missed_s: float = 0.0
    ) -> None:
        """Record that the agent is in `state` now. Cheap enough for every frame.

        The last `late_s` seconds turn out not to have been watched, and `cause` is why, or why it is blind now.
        While it watches, `missed_s` is the time of the frames dropped since the last note.
        """
        with self._lock:
            now = self._clock.now()
            began = self._spans.note(now, time.time(), state, build, cause, late_s, missed_s)
            if build != self._build:
                self._build = build
                for key in self._open.keys() - self._leftovers:
                    self._put_overlap(self._open[key], build)
            if began or now >= self._heartbeat_due:
                self._heartbeat_due = now + HEARTBEAT_S
                saved = self._save()
                if saved and self._file.waiting:
                    self._heartbeat_due = now  # Catch up, a batch a frame.
                if began or now >= self._upkeep_due:
                    self._upkeep_due = now + UPKEEP_S
                    self._upkeep() if saved else self._shed(now)

    def leftovers(self) -> list[Event]:
        """An event to clear each incident that a crash left open, dated when the agent was last known to run."""
        cause, then = "the agent restarted while this was open", iso(self._last_seen[1])
        with self._lock:
            opened = [entry.event for key, entry in self._open.items() if key in self._leftovers]
        return [{**cleared(event, event["frame"], cause), "time": then} for event in opened]

    def alarms(self) -> tuple[list[Event], int, Event | None, int]:
        """The open incidents, `alarm_count`, the last of those alarms and the count of tests, leaving out shadow."""
        with self._lock:
            incidents = [entry.event for entry in self._open.values() if not entry.shadow]
            return incidents, self.alarm_count, self._last_alarm, self.counter(TESTS)

    def after(self, seq: int) -> Entry | None:
        """The first event for the broker that follows `seq`."""
        with self._lock:
            try:
                row = self._next("events", ("seq", "send", "shadow", "body", "at"), seq)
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
                self._save()

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._save()
                self._closed, self.lost = True, self._file.close(self._clock.now())
                if self._file.in_memory and not self.path.exists():
                    self.lost = max(self.lost, self.outbox_depth)

    def _load(self) -> None:
        with self._file.whole() as db:
            self._recount(db)
            rows = db.execute(f"{database.ENTRIES} WHERE {database.STILL_OPEN} ORDER BY seq")
            entries = (Entry.from_row(row, refined=True) for row in rows)
            self._open = {entry.event["id"]: entry for entry in entries}
            query = (
                f"{database.ENTRIES} WHERE edge = 'raised' AND NOT shadow AND kind != 'test' ORDER BY seq DESC LIMIT 1"
            )
            if row := db.execute(query).fetchone():
                self._last_alarm = Entry.from_row(row).event
            self._last_event = db.execute("SELECT at, time FROM events ORDER BY seq DESC LIMIT 1").fetchone() or (
                0.0,
                0.0,
            )
            self._before = last_span(db)

    def _recount(self, db: sqlite3.Connection) -> None:
        """Raise each counter to what the rows prove, in case it was lost, and measure the outbox."""
        lost = OUTBOX not in self._counters
        for table, last, reader in (("events", LAST_SEQ, OUTBOX), ("notices", LAST_NOTICE, NOTICES)):
            query = f"SELECT max(seq), max(seq * (delivered > 0)), max(seq * (send > 0)) FROM {table}"
            taken, delivered, self._last_to_send[table] = (value or 0 for value in db.execute(query).fetchone())
            self._counters[reader] = max(delivered, self.counter(reader))
            self._counters[last] = max(taken, self.counter(last), self.counter(reader))
        if lost and self._file.rescued:
            self._counters.setdefault(SPARKPLUG, self.counter(OUTBOX))
        (count,) = db.execute("SELECT ifnull(max(alarm_count), 0) FROM events").fetchone()
        self._counters[ALARMS] = max(count, self.alarm_count)
        query = "SELECT count(*) FROM events WHERE send AND seq > ?"
        (self.outbox_depth,) = db.execute(query, (self.counter(OUTBOX),)).fetchone()

    def _put_event(self, entry: Entry) -> None:
        seq, send, shadow, event, at = entry
        row = {"seq": seq, "send": send, "shadow": shadow, "body": json.dumps(event), "id": event["id"]}
        row |= {"edge": event["event"], "build": event["context"].get("build"), "kind": event["kind"]}
        row |= {"time": datetime.fromisoformat(event["time"]).timestamp(), "at": at}
        self._file.put("events", row | {"alarm_count": self.alarm_count, "delivered": False})

    def _put_overlap(self, entry: Entry, build: str | None) -> None:
        self._file.put("overlaps", {"seq": entry.seq, "build": build or ""})

    def _next(self, table: str, columns: tuple[str, ...], seq: int) -> tuple[Any, ...] | None:
        if seq >= self._last_to_send[table] or self._closed:
            return None
        query = f"SELECT {', '.join(columns)} FROM {table} WHERE seq > ? AND send ORDER BY seq LIMIT 1"
        saved: tuple[Any, ...] | None = self._file.db.execute(query, (seq,)).fetchone()
        if self._file.waiting:
            last = saved[0] - 1 if saved else self._last_to_send[table]
            for place in range(max(seq, self._last_to_send[table] - 100 * MAX_UNSAVED) + 1, last + 1):
                if (row := self._file.waiting.get((table, place))) and row["send"]:
                    return tuple(row[column] for column in columns)
        return saved

    def _save(self) -> bool:
        if self._closed:
            return False
        now = self._clock.now()
        for row in self._spans.take_changes():
            self._file.put("spans", row)
        self._after_rescue(now)
        saved = self._file.save(now)
        return self._file.save(now) if self._after_rescue(now) else saved

    def _failed(self, error: Exception) -> None:
        self._file.failed(error)
        self._save()

    def _after_rescue(self, now: float) -> bool:
        """Put back what memory still knows, and say that the record may have holes."""
        if not self._file.rescued:
            return False
        if self._file.history_lost:
            self._counters[INCOMPLETE_UNTIL] = round((now + UPKEEP_S) * 1e6)
        for entry in self._open.values():
            self._put_event(entry)
            self._put_overlap(entry, entry.event["context"].get("build"))
        with self._file.whole() as db:
            self._recount(db)
        self._file.rescued = self._file.history_lost = False
        return True

    def _finished(self) -> int:
        """The sequence number up to which both the JSON topics and Sparkplug have delivered every event."""
        return min(self.counter(OUTBOX), self.counter(SPARKPLUG, self.counter(OUTBOX)))

    def _upkeep(self) -> None:
        self._file.make_reserve()
        try:
            fits, forgotten = prune(self._file.db, self._max_bytes, self._finished())
        except database.FAULTS as error:
            return self._failed(error)
        if forgotten:
            self.set_counter(INCOMPLETE_UNTIL, max(self.counter(INCOMPLETE_UNTIL), round((forgotten + 0.001) * 1e6)))
        if fits:
            self._file.problems.pop("cap", None)
        else:
            self._file.report("cap", "The event store is over store.max_mb, keeping undelivered alarms.")

    def _shed(self, now: float) -> None:
        """Drop old unsaved rows, to bound the memory used while the disk is full.

        An incident goes whole or not at all.
        """
        if len(self._file.waiting) <= self._shed_past:
            return
        oldest, finished = list(self._file.waiting.items())[: -MAX_UNSAVED // 2], self._finished()
        done = [row["id"] for key, row in oldest if key[0] == "events" and (not row["send"] or row["seq"] <= finished)]
        whole = {key for key, count in Counter(done).items() if count == 2}
        places = {row["seq"] for key, row in oldest if key[0] == "events" and row["id"] in whole}
        for key, row in oldest:
            if key[0] in ("spans", "notices") or row["seq"] in places:
                self._file.forget(key)
                self._counters[INCOMPLETE_UNTIL] = round(now * 1e6)
        self._shed_past = max(MAX_UNSAVED, len(self._file.waiting) + MAX_UNSAVED // 2)
