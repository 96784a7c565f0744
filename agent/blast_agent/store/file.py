"""The event store's file, and the changes that are on their way to it.

A change waits in memory until it is saved. While the disk refuses, it also goes to the reserve (see `reserve.py`), and
saving is tried again only now and then, a batch at a time. A file that is damaged or deleted is rebuilt from what can
still be read.
"""

import logging
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import islice
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.store import database, migrations, rescue
from blast_agent.store.database import COUNTERS_LOST, INCOMPLETE_UNTIL, Change, Row
from blast_agent.store.layout import STEPS
from blast_agent.store.reserve import Reserve, read_reserve
from blast_agent.store.state_dir import Claim, StateDir, identity

log = logging.getLogger(__name__)

BATCH = 200
RETRY_S = 0.5
REBUILD_S = 10.0
"""The seconds between tries at writing a whole new file."""

Key = tuple[object, ...]
"""A table's name, and what tells one of its rows from the others."""


class StoreFile:
    """The open `events.db` with its unsaved changes. It is not thread-safe. Once open, it raises no disk errors."""

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / database.FILE_NAME
        self.waiting: dict[Key, Row] = {}
        """The rows not yet saved, oldest first."""
        self.counters: dict[str, int] = {}
        self.problems: dict[str, str] = {}
        self.rescued = self.history_lost = False
        """Set after a rescue, for the owner to act on and reset."""
        self._new: dict[Key, None] = {}  # those of `waiting` that the reserve has not been offered
        self._unreserved: set[Key] = set()  # and those that it did not take
        self._identity: tuple[int, int] | None = None  # of the file; None while the store is in memory
        self._present: Key = ()  # the span that was put last
        self._connected = self._exclusive = False
        self._claimed = True  # False while the folder is gone, or another agent has taken it
        self._retry_at = 0.0
        self._fate = ""
        used_before = os.path.exists(StateDir(state_dir).running_lock)  # noqa: PTH110
        self._claim = Claim(state_dir)
        try:
            held = read_reserve(state_dir)
            self._reserve = Reserve(state_dir, held)
            self._open()
            if self.in_memory and (used_before or self.rescued):
                self.counters[COUNTERS_LOST] = 1
                database.write(self.db, [], self.counters)
        except BaseException:
            self._claim.close()
            raise
        for table, row in held.changes:
            self.put(table, row)
        self._new = dict.fromkeys(key for key in self._new if key == self._present)
        self._present = ()  # That span is over, and must move out of the reserve's head.
        self.counters = held.counters or self.counters

    @property
    def in_memory(self) -> bool:
        return self._identity is None

    def put(self, table: str, row: Row) -> None:
        """Queue a row for the next `save`."""
        key = (table, *row.values()) if table == "overlaps" else (table, next(iter(row.values())))
        self.waiting[key], self._new[key] = row, None
        if table == "spans":
            self._present = key

    def forget(self, key: Key) -> None:
        del self.waiting[key]
        self._new.pop(key, None)
        self._unreserved.discard(key)

    @contextmanager
    def whole(self) -> Iterator[sqlite3.Connection]:
        """A connection that also sees the unsaved rows. That costs a copy, so it is for start-up and after a rescue."""
        if not self.waiting:
            yield self.db
            return
        with closing(migrations.upgraded_in_memory(self.db, self.path, STEPS)) as db:
            database.write(db, self._changes(list(self.waiting)), self.counters)
            yield db

    def save(self, now: float, *, insist: bool = False) -> bool:
        """Write a batch of what is waiting; return whether that worked. `now` is on the store's steady clock."""
        saved = (insist or time.monotonic() >= self._retry_at) and self._try_to_save()
        if self.waiting or not saved:
            self._fill_reserve(now)
        else:
            self._reserve.clear()
            if self.problems.pop("disk", None):
                log.info("The event store is being written again.")
        return saved

    def make_reserve(self) -> None:
        if self._reserve.make():
            self._new, self._unreserved = dict.fromkeys(self.waiting), set()

    def close(self, now: float) -> int:
        """Save what can be saved. Returns how many events are in neither the file nor the reserve."""
        while self.save(now, insist=True) and self.waiting:
            pass
        self._disconnect()
        self._claim.close()
        return sum(key[0] == "events" for key in self._unreserved)

    def failed(self, error: Exception) -> None:
        """Handle an error from `db`: salvage a damaged file, or else report the disk's fault and retry later."""
        if database.is_damage(error) and not self.in_memory:
            self._disconnect()
            self._salvage(error)
        else:
            self._retry_at = time.monotonic() + (REBUILD_S if self.in_memory and self.path.exists() else RETRY_S)
            cause = getattr(error, "strerror", None) or error
            self.report("disk", f"Cannot write {self.path} ({cause}); events are held in memory until it can.")

    def report(self, name: str, problem: str) -> None:
        if name not in self.problems:
            log.error("%s", problem)
        self.problems[name] = problem

    def _open(self) -> None:
        try:
            rescue.finish_install(self.path)
            if not self.path.exists() or not self.path.stat().st_size:
                self.db = database.in_memory()
                return
            self._connect(check=True)
            self.counters = database.read_counters(self.db)
        except (OSError, *database.FAULTS) as error:
            if not database.is_damage(error):
                raise InputError(f"Cannot open {self.path}: {error}; check its permissions and its disk.") from None
            self._salvage(error)
            self.counters = database.read_counters(self.db)

    def _connect(self, *, check: bool = False) -> None:
        try:
            self.db, self._exclusive = database.open_for_writing(self.path, check=check), False
        except sqlite3.OperationalError:
            self.db, self._exclusive = database.open_for_writing(self.path, exclusive=True, check=check), True
        self._identity, self._connected = identity(self.path), True

    def _disconnect(self) -> None:
        self._connected = False
        with suppress(sqlite3.Error):
            self.db.close()

    def _salvage(self, error: Exception) -> None:
        self.db, whole = rescue.salvage(self.path)
        self._identity, self._retry_at, self.rescued = None, 0.0, True
        self.history_lost |= not whole
        saved = "All its events were rescued." if whole else "Some of its history is lost."
        self._fate = self.problems["damage"] = f"The event store {self.path} was corrupt ({error}). {saved}"

    def _try_to_save(self) -> bool:
        for _ in range(2):  # Once more after a rescue.
            try:
                self._claimed = False
                self._claim.renew()
                self._claimed = True
                if self._connected and identity(self.path) != self._identity:
                    self._take_into_memory()
                if self.in_memory:
                    self._rebuild()
                elif not self._connected:
                    self._connect()
                batch = list(islice(self.waiting, BATCH))
                # Only events are worth the wait for the disk's own cache.
                self.db.execute(f"PRAGMA synchronous = {'FULL' if any(k[0] == 'events' for k in batch) else 'NORMAL'}")
                database.write(self.db, self._changes(batch), self.counters)
                for key in batch:
                    self.forget(key)
                if self._exclusive:
                    self._disconnect()
                    self._connect()
            except (OSError, *database.FAULTS) as error:
                self.failed(error)
                if self._retry_at:
                    break
            else:
                self._retry_at = 0.0
                return True
        return False

    def _take_into_memory(self) -> None:
        """A deleted file can still be read through the connection that is open."""
        copy = migrations.upgraded_in_memory(self.db, self.path, STEPS)
        self._disconnect()
        self.db, self._identity = copy, None
        self._fate = f"The event store {self.path} was deleted or replaced, and has been written again."

    def _rebuild(self) -> None:
        memory, aside = self.db, rescue.install(self.db, self.path)
        self._connect()
        memory.close()
        self.make_reserve()
        if self._fate:
            self.problems.pop("damage", None)
            self.report("damage", self._fate + (f" The old file was set aside as {aside.name}." if aside else ""))

    def _changes(self, keys: list[Key]) -> list[Change]:
        return [(str(key[0]), self.waiting[key]) for key in keys]

    def _fill_reserve(self, now: float) -> None:
        if not self._claimed:
            self._new, self._unreserved = {}, self._unreserved | self._new.keys()
            return
        # The present span changes at every save, so it goes in the head, which is overwritten.
        present = [self._present] if self._present in self.waiting else []
        others, self._new = [key for key in self._new if key not in present], {}
        if others:
            kept = self._reserve.append(self._changes(others))
            self._unreserved.update(key for key, safe in zip(others, kept, strict=True) if not safe)
        doubt = {INCOMPLETE_UNTIL: round(now * 1e6)} if self._unreserved else {}
        self._reserve.set_head(self.counters | doubt, self._changes(present))
