"""The event store, which is also the outbox.

Every change is made in memory and then saved. While the disk refuses, changes wait in memory and readers
see them there, so a full disk costs durability but neither alarms nor their order.
"""

import logging
import os
import sqlite3
import threading
import time
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.events import Event, State
from blast_agent.store import database
from blast_agent.store.database import ALARMS, LAST_SEQ, OUTBOX, SPARKPLUG, Entry
from blast_agent.store.history import HEARTBEAT_S, Incident, Span, pair_up, read_entries
from blast_agent.store.settings import StoreSettings
from blast_agent.support.numbers import plain

log = logging.getLogger(__name__)

MAX_UNSAVED = 10_000
"""Past this many waiting for the disk, memory forgets the oldest records that nobody is owed."""
FRAMES_MISSED = "dropped or corrupt frames, in all"
MISSING_S = 10.0
"""Frames missed within this time of each other share a span."""


class Store:
    """One agent's events, counters and record of watching. Once it is open, no disk fault raises."""

    def __init__(self, state_dir: Path, settings: StoreSettings | None = None) -> None:
        self.path = state_dir / database.FILE_NAME
        self._max_bytes = int((settings or StoreSettings()).max_mb * 1e6)
        self._lock = threading.RLock()
        self._db: sqlite3.Connection | None = None
        self._exclusive = self._closed = False
        self._counters: dict[str, int] = {}
        self._unsaved: list[Entry] = []
        self._open: dict[str, Entry] = {}
        self._spans: list[Span] = []  # the current one, after any that are not yet saved
        self._span_row: int | None = None  # where the first of those was last saved
        self._heartbeat_due = self._missing_until = 0.0
        self._problems: dict[str, str] = {}
        self._last_alarm: Event | None = None
        self.outbox_depth = self._last_to_send = 0
        self._claim = database.claim(state_dir)
        try:
            self._load()
        except BaseException:
            self._release()
            raise

    @property
    def alarm_count(self) -> int:
        """Incidents of every kind ever raised outside shadow mode."""
        return self.counter(ALARMS)

    @property
    def problem(self) -> str | None:
        return " ".join(list(self._problems.values())) or None

    def commit(self, event: Event, *, send: bool = True, shadow: bool = False) -> None:
        """Record an event, and queue it for the broker if `send` and not `shadow`.

        A `cleared` goes wherever its `raised` went, so a host never hears half of an incident.
        """
        event = plain(event)
        with self._lock:
            if opened := self._open.pop(event["id"], None):
                send, shadow = opened.send, opened.shadow
            entry = Entry(self.counter(LAST_SEQ) + 1, send and not shadow, shadow, event)
            if event["event"] == "raised":
                self._open[event["id"]] = entry
                if not shadow:
                    self._counters[ALARMS] = self.alarm_count + 1
                    self._last_alarm = event
            self._unsaved.append(entry)
            self._counters[LAST_SEQ] = entry.seq
            if entry.send:
                self.outbox_depth, self._last_to_send = self.outbox_depth + 1, entry.seq
            self._save(durable=True)

    def note(
        self, state: State, build: str | None, cause: str = "", late_s: float = 0.0, missed_s: float = 0.0
    ) -> None:
        """Record that the agent is in `state` now. Cheap enough for every frame.

        When it turns blind, `late_s` says how long it had been so before that was noticed. While it
        watches, `missed_s` is the time of the frames lost since the last note.
        """
        start = now = time.time()
        if watched := state != "blind":
            if missed_s > 0:
                self._missing_until = time.monotonic() + MISSING_S
            cause, late_s = FRAMES_MISSED if time.monotonic() < self._missing_until else "", missed_s
        else:  # A cause may quote a file name that is not valid Unicode.
            cause = cause.encode(errors="replace").decode() or "blind"
        with self._lock:
            last = self._spans[-1] if self._spans else None
            # After a stall or a step of the clock, the time between is not claimed as watched.
            joined = last is not None and 0 <= now - last.end < HEARTBEAT_S
            goes_on = last is not None and joined and (last.cause, last.build) == (cause, build)
            if last and joined:
                if last.watched and not goes_on:
                    start = max(last.start, now - late_s)
                last.end = start
            if not goes_on:
                self._spans.append(Span(start, now, watched, build, cause))
            if watched and missed_s > 0:
                # Frames lost to a long stall lie in the gap before this span, and are counted there.
                span = self._spans[-1]
                span.missed_s = min(span.missed_s + missed_s, span.end - span.start)
            if not goes_on or time.monotonic() >= self._heartbeat_due:
                self._heartbeat_due = time.monotonic() + HEARTBEAT_S
                self._save()
                self._prune()

    def open_incidents(self) -> list[Event]:
        """What was raised and not yet cleared, oldest first."""
        with self._lock:
            return [entry.event for entry in self._open.values()]

    def alarms(self) -> tuple[list[Event], int, Event | None]:
        """The open incidents, the count and the last one raised, at one instant and leaving out shadow."""
        with self._lock:
            incidents = [entry.event for entry in self._open.values() if not entry.shadow]
            return incidents, self.alarm_count, self._last_alarm

    def incidents(self, limit: int = 50) -> list[Incident]:
        """The newest incidents, newest first."""
        with self._lock:
            saved = []
            try:
                saved = read_entries(self._db, None, limit) if self._db else []
            except database.FAULTS as error:
                self._failed(error)
            return pair_up(saved + self._unsaved, self.counter(OUTBOX), limit)

    def after(self, seq: int) -> Entry | None:
        """The first event for the broker that follows `seq`."""
        with self._lock:
            if seq >= self._last_to_send:
                return None
            try:
                query = f"{database.ENTRIES} WHERE seq > ? AND send ORDER BY seq LIMIT 1"
                if self._db and (row := self._db.execute(query, (seq,)).fetchone()):
                    return Entry.from_row(row)
            except database.FAULTS as error:
                self._failed(error)
                return None
            return next((entry for entry in self._unsaved if entry.send and entry.seq > seq), None)

    def delivered(self, entry: Entry) -> None:
        """Take the oldest event out of the outbox: the broker has it."""
        with self._lock:
            if entry.seq > self.counter(OUTBOX):
                self.outbox_depth = max(0, self.outbox_depth - 1)
                self.set_counter(OUTBOX, entry.seq)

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
            self._save(durable=True)
            if self._unsaved and not self._closed:
                log.error("%d events could not be saved to %s.", len(self._unsaved), self.path)
            self._release()

    def _release(self) -> None:
        self._disconnect()
        if not self._closed and self._claim is not None:
            os.close(self._claim)
        self._closed = True

    def _disconnect(self) -> None:
        if self._db:
            with suppress(sqlite3.Error):
                self._db.close()
        self._db, self._exclusive = None, False

    def _load(self) -> None:
        if self.path.exists() and self.path.stat().st_size:
            try:
                try:
                    self._db = db = database.open_for_writing(self.path)
                except sqlite3.OperationalError:
                    self._db = db = database.open_for_writing(self.path, exclusive=True)
                    self._exclusive = True
                database.verify(db)
                self._counters = dict(db.execute("SELECT name, value FROM counters"))
                # Whatever the counters say, a new event must come after every place that is taken.
                (taken,) = db.execute("SELECT ifnull(max(seq), 0) FROM events").fetchone()
                self._counters[LAST_SEQ] = max(taken, self.counter(LAST_SEQ), self.counter(OUTBOX))
                rows = db.execute(f"{database.ENTRIES} WHERE {database.STILL_OPEN} ORDER BY seq")
                self._open = {entry.event["id"]: entry for entry in map(Entry.from_row, rows)}
                query = f"{database.ENTRIES} WHERE edge = 'raised' AND NOT shadow ORDER BY seq DESC LIMIT 1"
                if row := db.execute(query).fetchone():
                    self._last_alarm = Entry.from_row(row).event
                (self._last_to_send,) = db.execute("SELECT ifnull(max(seq), 0) FROM events WHERE send").fetchone()
                query = "SELECT count(*) FROM events WHERE send AND seq > ?"
                (self.outbox_depth,) = db.execute(query, (self.counter(OUTBOX),)).fetchone()
            except database.FAULTS as error:
                if not database.is_damage(error):
                    raise InputError(f"Cannot open {self.path}: {error}; check its permissions.") from None
                self._failed(error)
        self._save(durable=True)

    def _save(self, *, durable: bool = False, retry: bool = True) -> None:
        """Write all that is waiting. Only events are worth the wait for the disk's own cache."""
        if self._closed:
            return
        try:
            if self._db and not self.path.exists():
                raise sqlite3.DatabaseError("it was deleted")
            db = self._db = self._db or database.open_for_writing(self.path)
            db.execute(f"PRAGMA synchronous = {'FULL' if durable or self._unsaved else 'NORMAL'}")
            with db:
                db.execute("DELETE FROM counters")
                db.executemany("INSERT INTO counters VALUES (?, ?)", self._counters.items())
                rows = map(Entry.to_row, self._unsaved)
                db.executemany("INSERT OR IGNORE INTO events VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
                row = None
                for index, span in enumerate(self._spans):
                    values = (None if index else self._span_row, *astuple(span))
                    row = db.execute("REPLACE INTO spans VALUES (?, ?, ?, ?, ?, ?, ?)", values).lastrowid
            self._unsaved, self._spans, self._span_row = [], self._spans[-1:], row
            if self._exclusive:
                self._disconnect()
                self._db = database.open_for_writing(self.path)
        except (OSError, *database.FAULTS) as error:
            self._failed(error, retry=retry)
        else:
            if self._problems.pop("disk", None):
                log.info("The event store is being written again.")

    def _finished(self) -> int:
        return min(self.counter(OUTBOX), self.counter(SPARKPLUG, self.counter(OUTBOX)))

    def _prune(self) -> None:
        try:
            if not self._db or database.prune(self._db, self._max_bytes, self._finished()):
                self._problems.pop("cap", None)
            else:
                self._report("cap", "The event store is over store.max_mb, keeping undelivered alarms.")
        except database.FAULTS as error:
            self._failed(error)

    def _failed(self, error: Exception, *, retry: bool = True) -> None:
        if retry and database.is_damage(error):
            with suppress(OSError):
                self._start_afresh(error)
                return self._save(retry=False)
        self._report("disk", f"Cannot write {self.path} ({error}); events are held in memory until it can.")
        del self._spans[1:-MAX_UNSAVED]
        if len(self._unsaved) > MAX_UNSAVED:
            finished, old, new = self._finished(), self._unsaved[:1000], self._unsaved[1000:]
            # An open incident stays whatever its age, or its `cleared` would be saved alone.
            kept = [e for e in old if (e.send and e.seq > finished) or e.event["id"] in self._open]
            self._unsaved = kept + new

    def _start_afresh(self, error: Exception) -> None:
        """Set a damaged file aside, and carry into a new one whatever is still owed."""
        if self.path.exists():
            self._disconnect()
            aside = database.set_aside(self.path)
            counters, rescued = database.salvage(aside)
            fate = f"It was set aside as {aside.name}, and {len(rescued)} events still due were rescued."
        else:
            counters, rescued, fate = {}, self._still_due(), "A new one was begun."
            self._disconnect()
            for suffix in ("-wal", "-shm"):
                Path(f"{self.path}{suffix}").unlink(missing_ok=True)
        entries = {entry.seq: entry for entry in (*rescued, *self._open.values(), *self._unsaved)}
        self._unsaved, self._span_row = [entries[seq] for seq in sorted(entries)], None
        self._counters = self._counters or counters
        self._counters[LAST_SEQ] = max([self.counter(LAST_SEQ), self.counter(OUTBOX), *entries])
        self._last_to_send = max((entry.seq for entry in self._unsaved if entry.send), default=0)
        edges = {entry.event["id"]: entry for entry in self._unsaved}
        self._open = {key: entry for key, entry in edges.items() if entry.event["event"] == "raised"}
        self.outbox_depth = sum(entry.send and entry.seq > self.counter(OUTBOX) for entry in self._unsaved)
        self._problems.pop("damage", None)
        self._report("damage", f"The event store {self.path} was corrupt ({error}). {fate}")

    def _still_due(self) -> list[Entry]:
        """A deleted file can still be read through the connection that is open."""
        with suppress(sqlite3.Error):
            if self._db:
                rows = self._db.execute(f"{database.ENTRIES} WHERE send AND seq > ?", (self._finished(),))
                return [Entry.from_row(row) for row in rows]
        return []

    def _report(self, name: str, problem: str) -> None:
        if name not in self._problems:
            log.error("%s", problem)
        self._problems[name] = problem
