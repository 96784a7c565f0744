"""The report of a recording: the same record as a live build's, kept in a temporary folder."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from blast_agent.events import Event
from blast_agent.files import atomic_write
from blast_agent.report import check_report_path, render
from blast_agent.report.html import MAX_CARDS
from blast_agent.sources.base import Frame, Source
from blast_agent.store.clips import ClipWriter, write_pictures
from blast_agent.store.records import database
from blast_agent.store.records.reader import Records
from blast_agent.store.records.sampler import Sampler
from blast_agent.store.records.samples import Sample
from blast_agent.store.records.setup import describe_setup
from blast_agent.store.records.writer import BuildWriter
from blast_agent.store.state_dir import StateDir
from blast_agent.watch.supervisor import Supervisor

PATIENCE_S = 0.25
"""A longer hole in the recording's times counts as not watched."""
COMMIT_SAMPLES = 1000


class ReplayRecorder:
    """Writes the record of a replay. The whole recording is one build, whatever builds its context names."""

    def __init__(
        self, writer: BuildWriter, clips: ClipWriter, supervisor: Supervisor, source: Source, fps: float
    ) -> None:
        self.name = Path(source.name).name or source.name
        self._writer, self._clips, self._supervisor, self._source = writer, clips, supervisor, source
        self._sampler = Sampler(self._add, self._setup, 0.0, fps, PATIENCE_S)
        self._frame_s, self._to_record = 1 / fps, 0.0
        self._frames = self._samples = self._alarms = 0

    def see(self, frame: Frame, events: Sequence[Event]) -> None:
        """Record a frame that the supervisor has just judged, and the events that came of it."""
        supervisor = self._supervisor
        if not self._frames:
            self._to_record = self._frame_s - frame.time_s
        self._frames += 1
        self._sampler.see(frame.time_s + self._to_record, frame, supervisor)
        self._sampler.note([*events, *supervisor.revised], frame.context)
        if self._clips.max_mb and self._alarms < MAX_CARDS:
            self._clips.keep(frame, supervisor.reading, frame.context)
            for event in events:
                if event["kind"] == "process" and event["event"] == "raised":
                    self._alarms += 1
                    pictures = self._clips.pictures(event, supervisor.monitor, self._source.unit)
                    write_pictures(self._clips.folder / event["id"], pictures)

    def finish(self) -> None:
        self._sampler.flush()
        self._writer.finish(ended=True)
        self._writer.commit()

    def _add(self, sample: Sample) -> None:
        sample.build = self.name
        self._writer.add(sample)
        self._samples += 1
        if not self._samples % COMMIT_SAMPLES:
            self._writer.commit()

    def _setup(self, recipe: str | None) -> Mapping[str, Any]:
        about = {"source": self._source.name, "unit": self._source.unit, "device_id": None, "shadow": False}
        return describe_setup(self._supervisor, recipe, replayed=True, **about)


@contextmanager
def reporting(path: Path, supervisor: Supervisor, source: Source, fps: float) -> Iterator[ReplayRecorder]:
    """Write the report to `path` once the block ends without an error."""
    check_report_path(path)
    with tempfile.TemporaryDirectory(prefix="blast-report-") as name:
        folder = Path(name)
        clips = ClipWriter(StateDir(folder).evidence, 1000 if path.suffix.lower() == ".html" else 0)
        with closing(database.open_records(folder / database.FILE_NAME)) as db, closing(clips):
            recorder = ReplayRecorder(BuildWriter(db, pause_s=0), clips, supervisor, source, fps)
            yield recorder
            recorder.finish()
        with Records(folder) as records, atomic_write(path) as file:
            file.write(render(records, records.builds(1)[0]["id"], path.suffix))
