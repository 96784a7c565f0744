"""The thread that writes samples down, so that the main loop never waits for the disk."""

import logging
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.store.database import FAULTS, is_damage
from blast_agent.store.history import History
from blast_agent.store.records import database
from blast_agent.store.records.footage import FootageWriter
from blast_agent.store.records.reader import Records
from blast_agent.store.records.samples import Sample
from blast_agent.store.records.settings import RecordSettings
from blast_agent.store.records.trends import Trend, news
from blast_agent.store.records.writer import Build, BuildWriter

log = logging.getLogger(__name__)

WAKE_S = 0.1
COMMIT_S = 1.5
LAST_MOMENTS_S = 5.0
MAX_WAITING = 20_000
"""How many samples are held in memory while the disk hangs: over half an hour of them."""
OVERFLOW = "the record could not be written"


class Journal:
    """Queues the main loop's samples, and writes them to `records.db` from a thread.

    A fault of the disk sets `problem`, and the write is tried again; it stops nothing.
    """

    def __init__(self, state_dir: Path, settings: RecordSettings) -> None:
        self.settings = settings
        self.trends: deque[Trend] = deque()
        """The trends that were found as builds ended, for the main loop to take."""
        self._state_dir, self._path = state_dir, state_dir / database.FILE_NAME
        self._problem: str | None = None
        self._waiting: deque[Sample] = deque()
        self._closing = threading.Event()
        self._ended = self._filming = self._damaged = False
        self._boundaries = 0
        self._writer: BuildWriter | None = None
        try:
            self._open()
        except FAULTS as error:  # A file of a newer version stops the start; other faults are left to the thread.
            self._damaged = is_damage(error)
        self.footage = FootageWriter(state_dir, settings.footage_mb)
        self._thread = threading.Thread(target=self._run, name="journal", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        return self._problem or self.footage.problem

    @property
    def building(self) -> bool:
        return self._writer is not None and self._writer.build is not None

    def put(self, sample: Sample) -> None:
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(sample)
        else:
            self._problem = f"{self._path} takes no writes"
            self.footage.write(None, sample.frames)
            self._waiting[-1].absorb(sample, OVERFLOW)

    def close(self, ended: bool) -> None:
        """Write all that waits. `ended` says that the build is over, and not only this run of the agent."""
        self._ended = ended
        self._closing.set()
        self._thread.join()
        self.footage.close()

    def _run(self) -> None:
        commit_at, closing = 0.0, False
        while not closing:
            closing = self._closing.wait(WAKE_S)
            urgent = self._problem is None and any(sample.events for sample in self._waiting.copy())
            if due := closing or urgent or time.monotonic() >= commit_at:
                commit_at = time.monotonic() + COMMIT_S
            try:
                self._work(due, closing)
            except Exception as error:
                if self._problem is None:
                    expected = isinstance(error, (*FAULTS, OSError, InputError))
                    log.error("Cannot write to %s: %s", self._path, error, exc_info=not expected)
                self._problem = f"cannot write to {self._path}: {error}"
                self._damaged |= is_damage(error)
        if self._writer:
            self._writer.db.close()

    def _work(self, due: bool, closing: bool) -> None:
        if due and (self._writer is None or self._damaged):
            self._open()
        if (writer := self._writer) is None:
            return
        writer.pause_s = self.settings.pause_s
        while self._waiting:
            writer.add(self._waiting.popleft())
        if closing:
            writer.finish(self._ended)
        if due:
            writer.commit()
            fits = database.prune(writer.db, self.settings.max_mb * 1e6, writer.build.key if writer.build else None)
            self._problem = None if fits else "records.max_mb is used up by the newest build and those with a verdict"
            if writer.boundaries != self._boundaries:
                self._boundaries = writer.boundaries
                self._find_trends(writer)

    def _open(self) -> None:
        if self._writer:
            self._writer.db.close()
        db = database.rebuild(self._path) if self._damaged else database.open_records(self._path)
        self._damaged = False
        if self._writer is None:
            self._writer = BuildWriter(db, self.settings.pause_s, self._film)
            self._recover(self._writer)
        self._writer.db = db

    def _recover(self, writer: BuildWriter) -> None:
        """Take from the event store the incidents of a crash's last moments, which the record may not have got."""
        if (build := writer.interrupted) is None:
            return
        with suppress(InputError), History(self._state_dir) as history, Records(self._state_dir) as records:
            for incident in history.incidents(since=build.end - LAST_MOMENTS_S, until=build.end + LAST_MOMENTS_S):
                known = records.incident(incident.raised["id"])
                if (not known or not known["builds"]) and incident.raised["context"].get("build") == build.name:
                    writer.adopt(build, incident)

    def _film(self, build: Build | None, sample: Sample) -> None:
        """Pass a sample's frames to the footage, unless the laser has been off for over `pause_s`.

        A machine may name the same build all weekend, which must not fill the footage with darkness.
        """
        if build and sample.start - build.active_at <= self.settings.pause_s and self.footage.max_mb:
            if sample.frames:
                self._filming = True
                self.footage.write(database.footage_folder(self._state_dir, build.key, build.start), sample.frames)
        elif self._filming or sample.frames:
            self._filming = False
            self.footage.write(None, sample.frames)

    def _find_trends(self, writer: BuildWriter) -> None:
        with Records(self._state_dir) as records:
            running = writer.build.key if writer.build else None
            if last := next((build for build in records.builds(2) if build["key"] != running), None):
                self.trends.extend(news(writer.db, records, last))
