"""The store's file, and the changes that are on their way to it. Only the holder of the folder's lock has one open.

A change waits in memory until it is saved. A full disk is paid for from the ballast, and gets no samples; what is
refused for another reason is also kept in a note. A file that is damaged, deleted or of an older format is made anew
from what can be read.
"""

import logging
import shutil
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.store import database, rescue, unsaved
from blast_agent.store.ballast import Ballast
from blast_agent.store.database import FAULTS, Row
from blast_agent.store.released.convert import Converted, convert
from blast_agent.store.schema import COUNTERS_LOST, TABLES, VERSION
from blast_agent.store.state_dir import Claim, StateDir, identity

log = logging.getLogger(__name__)

RETRY_S, REBUILD_S = 0.5, 10.0
"""The seconds between tries at a write, and at replacing a damaged file."""
BATCH = 100
"""The most rows of samples in one write, so that a backlog of them does not hold up the main loop."""
MOST_SAMPLES = 2000
"""With more rows of samples waiting than this, which is over ten hours of them, the oldest are given up."""
_DURABLE = ("events", "verdicts", "acknowledgements")


class StoreFile:
    """The open `events.db` with its unsaved changes. It is not thread-safe. Once open, it raises no disk errors."""

    def __init__(self, state_dir: Path, *, agent: bool = True) -> None:
        self.path = state_dir / database.FILE_NAME
        self.db: sqlite3.Connection
        self.waiting: dict[tuple[str, object], Row] = {}
        """The rows not yet saved, by their table and their first column."""
        self.problems: dict[str, str] = {}
        self.rescued = False
        """Set after a rescue, for the owner to act on and reset."""
        self.ballast = Ballast(state_dir / rescue.RESERVE_FILE)
        self._identity: tuple[int, int] | None = None  # of the file; None while the store is in none
        self._logs: list[tuple[int, int] | None] = []
        self._converted: Converted | None = None
        self._old_samples: Iterator[Row | None] = iter(())
        self._saved: dict[str, int] = {}
        self._exclusive = self._damaged = False
        self._retry_at, self._fate = 0.0, ""
        used_before = identity(StateDir(state_dir).running_lock) is not None
        self._claim = Claim(state_dir, agent=agent)
        try:
            self._open()
            self.counters = database.read_counters(self.db)
            changes, counters = unsaved.read(state_dir)
        except BaseException:
            self._claim.close()
            raise
        if self._identity is None and (used_before or self.rescued):
            self.counters[COUNTERS_LOST] = 1
        self.counters |= counters
        self._noted = counters or None  # the counters in the note of unsaved changes
        for table, row in changes:
            self.put(table, row)
        if changes:
            self.save()

    @property
    def is_on_disk(self) -> bool:
        return self._identity is not None

    @property
    def lost(self) -> int:
        """How many events are only in memory."""
        return 0 if self._noted == self.counters else sum(table == "events" for table, _ in self.waiting)

    def put(self, table: str, row: Row) -> None:
        """Queue a row for the next `save`."""
        self.waiting[table, next(iter(row.values()))] = row

    def put_spans(self, spans: list[Row], samples: list[Row]) -> None:
        """Queue spans with their samples, in place of all from the first of them on."""
        seq = spans[0]["seq"]
        while self.waiting.pop(("spans", seq), None):
            self.waiting.pop(("samples", seq), None)
            seq += 1
        for table, rows in (("spans", spans), ("samples", samples)):
            for row in rows:
                self.put(table, row)
                self.waiting.pop(("samples", row["seq"] - MOST_SAMPLES), None)

    def save(self, still_open: Iterable[str] = (), *, insist: bool = False) -> bool:
        """Write what is waiting; return whether that worked. After a failure, that is tried only now and then."""
        due = insist or time.monotonic() >= self._retry_at
        if due and self._try_to_save(still_open):
            return True
        urgent = self.counters not in (self._saved, self._noted)  # They change with each event, delivery and hold.
        if (due or urgent) and self._keep_note():
            return False
        return urgent and not due and self.ballast.size > 0 and self._try_to_save(still_open)

    def close(self, still_open: Iterable[str] = ()) -> None:
        """Save what can be saved."""
        self.ballast.fill()
        while self.save(still_open, insist=True) and not self.ballast.in_use and (self.waiting or self._carry()):
            pass
        with suppress(sqlite3.Error):
            self.db.close()
        self._claim.close()

    def failed(self, error: Exception) -> None:
        """Handle an error from `db`: salvage a damaged file, or else report the disk's fault and retry later."""
        if database.is_damage(error) and self._identity:
            self._salvage(self.db, error)
        else:
            self._retry_at = time.monotonic() + (REBUILD_S if self._damaged else RETRY_S)
            cause = getattr(error, "strerror", None) or error
            self.report("disk", f"Cannot write {self.path} ({cause}); events are held in memory until it can.")

    def report(self, name: str, problem: str) -> None:
        if self.problems.get(name) != problem:
            log.error("%s", problem)
        self.problems[name] = problem

    def _keep_note(self) -> bool:
        with suppress(OSError):
            if not self.ballast.in_use and self._identity and self._identity == identity(self.path):
                changes = [(table, row) for (table, _), row in self.waiting.items() if table != "samples"]
                unsaved.keep(self.path.parent, changes, self.counters)
                self._noted = dict(self.counters)
                return True
        return False

    def _try_to_save(self, still_open: Iterable[str]) -> bool:
        for _ in range(2):  # Once more after a rescue.
            began = time.thread_time()
            try:
                self._attach()
                self._write(still_open)
            except (OSError, *FAULTS) as error:
                self.failed(error)
                if self._retry_at:
                    self._retry_at += 10 * (time.thread_time() - began)  # A long backlog is tried less often.
                    return False
            else:
                if self._noted is not None:
                    unsaved.forget(self.path.parent)
                self._retry_at, self._noted = 0.0, None
                if self.ballast.in_use:
                    full = f"The disk of {self.path} is full: events go to the reserve, and samples wait in memory."
                    self.report("disk", full)
                elif self.problems.pop("disk", None):
                    log.info("The store is being written again.")
                return True
        return False

    def _open(self) -> None:
        try:
            rescue.finish_install(self.path)
            if database.header_version(self.path) == VERSION:
                self._connect()
                return database.verify(self.db)
        except (OSError, *FAULTS) as error:
            if not database.is_damage(error):
                raise InputError(f"Cannot open {self.path}: {error}; check its permissions and its disk.") from None
            if self._identity:
                return self._salvage(self.db, error)
        self._identity, self._converted = None, convert(self.path.parent)
        self.db = self._converted.db
        if self._converted.damaged:
            self._note_rescue("it fails its integrity check", whole=False)
        elif self._converted.size:
            self._upgrade(self._converted)

    def _upgrade(self, converted: Converted) -> None:
        needed = 2 * converted.size
        try:
            if shutil.disk_usage(self.path.parent).free < needed:
                raise OSError("its disk is too full")
            for path in (self.path, converted.records):  # Closing one moves its log into it, so it is kept whole.
                with suppress(*FAULTS), closing(database.connect(path, "mode=rw")) as old:
                    old.execute("PRAGMA user_version")
            self._install(rescue.UPGRADE)
        except (OSError, *FAULTS) as error:
            raise InputError(
                f"{self.path} must be brought up to format {VERSION}, and cannot be: {error}. "
                f"Free {needed / 1e6 + 1:.0f} MB and start again; nothing is lost."
            ) from None

    def _connect(self) -> None:
        while True:
            try:
                self.db, self._exclusive = database.open_for_writing(self.path), False
            except sqlite3.OperationalError as error:
                if _is_full(error) and self.ballast.release(urgent=True):
                    continue
                self.db, self._exclusive = database.open_for_writing(self.path, exclusive=True), True
            self._identity, self._logs = identity(self.path), self._log_identities()
            return

    def _salvage(self, source: sqlite3.Connection, error: Exception | None) -> None:
        """Go on in a copy of all but the samples. They follow bit by bit, since there may be gigabytes of them."""
        self.db, self._identity, self._retry_at = database.scratch(), None, 0.0
        if not (whole := rescue.copy_tables(source, self.db, TABLES)):
            rescue.own_up(self.db)
        self._old_samples = _samples_of(source, self._old_samples)
        if error or not whole:
            self._note_rescue(error or "it fails its integrity check", whole)
        else:
            self._fate = f"The store {self.path} was deleted or replaced, and has been written again."

    def _note_rescue(self, error: object, whole: bool) -> None:
        saved = "All its events were rescued." if whole else "Some of its history may be lost."
        self.rescued = self._damaged = True
        self._fate = self.problems["damage"] = f"The store {self.path} was corrupt ({error}). {saved}"

    def _attach(self) -> None:
        """See to it that `db` is the file at `path`."""
        self._claim.renew()
        if self._identity and identity(self.path) != self._identity:
            self._salvage(self.db, None)  # A deleted file can still be read through the connection that is open.
        if self._identity is None:
            aside = self._install(rescue.RESCUE)
            if self._fate:
                self.report("damage", self._fate + (f" The old file was set aside as {aside.name}." if aside else ""))
        elif self._logs != self._log_identities() or (self._exclusive and not self.ballast.in_use):
            with suppress(sqlite3.ProgrammingError):  # It is closed, if the last try at this failed.
                self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self.db.close()
            self._connect()

    def _log_identities(self) -> list[tuple[int, int] | None]:
        """What went to a log that has been deleted would be hidden from readers, and lost in a crash."""
        return [identity(Path(f"{self.path}{suffix}")) for suffix in ("-wal", "-shm")]

    def _install(self, why: str) -> Path | None:
        copy, converted = self.db, self._converted
        aside = rescue.install(copy, self.path, why, converted.add_samples if converted else lambda _: None)
        self._connect()
        copy.close()
        self._converted, self._saved, self._damaged = None, {}, False
        self.ballast.fill()
        return aside

    def _write(self, still_open: Iterable[str]) -> None:
        durable = any(table in _DURABLE for table, _ in self.waiting)
        # Only some rows are worth the wait for the disk's own cache.
        self.db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        urgent, checkpointed = durable or self.counters != self._saved, False
        while True:
            samples = [key for key in self.waiting if key[0] == "samples"]
            keys = [key for key in self.waiting if key[0] != "samples"] + samples[-BATCH:] * (not self.ballast.in_use)
            try:
                database.write(self.db, [(key[0], self.waiting[key]) for key in keys], self.counters, still_open)
                break
            except sqlite3.OperationalError as error:
                if not _is_full(error) or (checkpointed and not self.ballast.release(urgent)):
                    raise
            self._checkpoint(urgent)
            checkpointed = True
        for key in keys:
            del self.waiting[key]
        self._saved = dict(self.counters)
        if not (self.waiting or self.ballast.in_use or durable):
            self._carry()

    def _checkpoint(self, urgent: bool) -> None:
        """Move the log into the file, at the ballast's cost. The log then starts again, in the space that it has."""
        while True:
            try:
                self.db.execute("PRAGMA wal_checkpoint(RESTART)")
                return
            except sqlite3.OperationalError as error:
                if not (_is_full(error) and self.ballast.release(urgent)):
                    return

    def _carry(self) -> bool:
        """Queue some more of an old file's samples. Returns whether there were any."""
        rows = list(islice(self._old_samples, BATCH))
        for row in filter(None, rows):
            self.put("samples", row)
        return bool(rows)


def _samples_of(source: sqlite3.Connection, earlier: Iterator[Row | None]) -> Iterator[Row | None]:
    with closing(source):
        yield from rescue.sound_rows(source, "samples", database.tables()["samples"])
    yield from earlier


def _is_full(error: sqlite3.OperationalError) -> bool:
    """A quota, or a disk with no room for the log's index, is an I/O error to SQLite."""
    return "full" in str(error) or "I/O" in str(error)
