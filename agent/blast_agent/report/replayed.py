"""The report of a recording: the same record as a live build's, kept in a temporary folder."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from blast_agent.files import atomic_write
from blast_agent.report import check_report_path, render
from blast_agent.report.html import MAX_CARDS
from blast_agent.sources.base import Frame, Source
from blast_agent.store.clips import ClipWriter, write_pictures
from blast_agent.store.state_dir import StateDir
from blast_agent.store.writer import Store
from blast_agent.views.records import Records
from blast_agent.watch.builds import Build
from blast_agent.watch.watch import Placed, Watch

SAVE_S = 100.0


class ReplayRecorder:
    """Writes the record of a replay. The whole recording is one build, whatever builds its context names."""

    def __init__(self, store: Store, clips: ClipWriter, watch: Watch, source: Source) -> None:
        self._store, self._clips, self._watch, self._unit = store, clips, watch, source.unit
        watch.whole = Build(1, Path(source.name).name or source.name, 0.0, 0.0, 0.0, ended=True)
        self._alarms, self._saved_at = 0, 0.0

    def see(self, frame: Frame, placed: Sequence[Placed]) -> None:
        """Record a frame that has just been judged, and the events that came of it."""
        supervisor, filming = self._watch.supervisor, self._clips.max_mb and self._alarms < MAX_CARDS
        if filming:
            self._clips.keep(frame, supervisor.reading, frame.context)
        for each in placed:
            self._store.commit(each, send=False)
            if filming and (each.event["kind"], each.event["event"]) == ("process", "raised"):
                self._alarms += 1
                pictures = self._clips.pictures(each.event, supervisor.monitor, self._unit)
                write_pictures(self._clips.folder / each.event["id"], pictures)
        for incident in supervisor.revised:
            self._store.revise(incident)
        for notice in supervisor.notices:
            self._store.commit_notice(supervisor.label(notice), self._watch.at - 1e-6, send=False)
        if self._watch.at > self._saved_at + SAVE_S:
            self.save()

    def save(self) -> None:
        self._saved_at = self._watch.at
        self._store.record(self._watch.take())
        self._store.save()


@contextmanager
def reporting(path: Path, watch: Watch, source: Source) -> Iterator[ReplayRecorder]:
    """Write the report to `path` once the block ends without an error."""
    check_report_path(path)
    with tempfile.TemporaryDirectory(prefix="blast-report-") as name:
        folder = Path(name)
        clips = ClipWriter(StateDir(folder).evidence, 1000 if path.suffix.lower() == ".html" else 0)
        with closing(Store(folder)) as store, closing(clips):
            recorder = ReplayRecorder(store, clips, watch, source)
            yield recorder
            watch.flush()
            recorder.save()
        with Records(folder) as records, atomic_write(path) as file:
            file.write(render(records, records.builds(1)[0]["id"], path.suffix))
