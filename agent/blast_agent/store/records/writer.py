"""Sorting samples into builds, and writing them down."""

import json
import math
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count
from typing import Any

from blast_agent.store.history import NOT_RUNNING, Incident
from blast_agent.store.records.samples import (
    INDICATION,
    SAMPLE,
    SIGNAL,
    SUMMED,
    TIMES,
    WITHOUT_CONTEXT,
    Gap,
    Placed,
    Sample,
    Totals,
    encode,
)
from blast_agent.support.numbers import plain

CHUNK_SAMPLES = 256
"""The most samples in a chunk, which is one compressed row of the database, of one layer."""
NAME_WAIT_S = 1.0
"""How long a build waits for the machine to name it, since the first frames may come before the first message."""
GAP_JOIN_S = 10.0
"""Brief gaps of one cause that are this close are listed as one."""
BRIEF_GAP_S = 0.5
MAX_SETUPS = 100
MAX_WAITING = 2000
"""How many writes are held while the disk fails. Beyond that, chunks keep their totals and lose their samples."""
_RESUMABLE = 50
_IDLE, _BLIND = (2 + TIMES.index(name) for name in ("idle_s", "blind_s"))
_MEASURED = 2 + SUMMED.index("measured")


@dataclass
class Build:
    """A build as it is being written."""

    key: int
    id: str
    name: str | None
    start: float
    end: float
    ended: bool = False
    layer: int | None = None
    totals: Totals = field(default_factory=Totals)
    """The totals of all chunks but the one being filled."""
    setups: list[dict[str, Any]] = field(default_factory=list)
    chunks: int = 0
    inherited: bool = False
    """Whether an earlier run of the agent wrote its last sample."""
    active_at: float = 0.0
    """When the laser was last on."""
    gaps: dict[str, tuple[Gap, int | None]] = field(default_factory=dict)
    """The last gap of each cause, and the layer in which it began."""


class BuildWriter:
    """Takes samples in order of time. Nothing reaches the file until `commit`, which may be tried again.

    A build lasts for as long as the machine names it. Without a name it lasts from the laser's first light to
    a pause of `pause_s`. `on_sample` is given each sample, with the build that it went into, if any.
    """

    def __init__(
        self,
        db: sqlite3.Connection,
        pause_s: float,
        on_sample: Callable[[Build | None, Sample], None] = lambda *_: None,
    ) -> None:
        self.db, self.pause_s, self._on_sample = db, pause_s, on_sample
        self.build: Build | None = None
        self.boundaries = 0
        """Counts the beginnings and ends of builds."""
        self._recent = self._load()
        self._unnamed: list[Sample] = []
        self._rows: list[list[float]] = []
        self._signals: list[dict[str, float]] = []  # For each of those rows.
        self._indications: list[tuple[float, ...]] = []
        self._quiet: str | None = None
        self._open: dict[str, Placed] = {}
        self._writes: dict[tuple[object, ...], tuple[str, tuple[object, ...]]] = {}

    @property
    def interrupted(self) -> Build | None:
        """The build that an earlier run of the agent left unfinished."""
        return next((build for build in self._recent[-1:] if build.inherited and not build.ended), None)

    def adopt(self, build: Build, incident: Incident) -> None:
        """Add an incident from the event store to a build."""
        self._link(build, stored_incident_values(incident))

    def add(self, sample: Sample) -> None:
        if build := self.build:
            paused = build.name is None and sample.start - build.active_at > self.pause_s
            if paused or sample.build != build.name:
                self._leave(ended=True)
        if self.build is None:
            if sample.build is None and not (sample.active or self._unnamed or self._resumable(sample)):
                self._note_incidents(sample)
                self._on_sample(None, sample)
                return
            self._unnamed.append(sample)
            if sample.build is not None or sample.end - self._unnamed[0].start >= NAME_WAIT_S:
                self._enter()
        else:
            self._append(self.build, sample)

    def finish(self, ended: bool) -> None:
        """Close the present build, as the agent stops. Unless it has `ended`, the next start may take it up again."""
        if self._unnamed:
            self._enter()
        if self.build:
            self._leave(ended)

    def commit(self) -> None:
        if self.build:
            self._stage(self.build)
        with self.db:
            for statement, values in self._writes.values():
                self.db.execute(statement, values)
        self._writes.clear()

    def _load(self) -> list[Build]:
        rows = self.db.execute(
            "SELECT key, id, name, start, end, ended, layer, totals, iif(json_valid(setups), setups, '[]'), "
            "(SELECT coalesce(max(seq) + 1, 0) FROM chunks WHERE build = key) FROM builds ORDER BY key DESC LIMIT ?",
            (_RESUMABLE,),
        )
        builds = [
            Build(key, id_, name, start, end, bool(ended), layer, Totals(totals), json.loads(setups), chunks, True, end)
            for key, id_, name, start, end, ended, layer, totals, setups, chunks in rows
        ]
        return sorted(builds, key=lambda build: build.end)

    def _resumable(self, sample: Sample) -> Build | None:
        """The earlier build that this sample continues, if any."""
        alike = [build for build in self._recent if (build.name is None) == (sample.build is None)]
        build = next((build for build in reversed(alike) if build.name == sample.build), None)
        if build is None:
            return None
        soon = sample.start - build.end <= self.pause_s
        if build.name is None:
            return build if soon and not build.ended and build is self._recent[-1] else None
        return build if soon or (not build.ended and build is alike[-1]) else None

    def _enter(self) -> None:
        samples, self._unnamed = self._unnamed, []
        first = samples[0]
        first.build = samples[-1].build
        if build := self._resumable(first):
            self._recent.remove(build)
        else:
            key = max((build.key for build in self._recent), default=0) + 1
            build = Build(key, self._new_id(first), first.build, first.start, first.start)
        self.build, self._recent = build, [*self._recent[-_RESUMABLE:], build]
        self.boundaries += 1
        build.active_at = first.start
        if build.inherited and not build.ended and (down_s := first.start - build.end) > 0:
            gap = Gap(build.end, first.start, down_s, NOT_RUNNING)
            values = {"blind_s": down_s}
            self._append(build, Sample(*gap[:2], 0, build.name, build.layer, {}, values, gaps={gap.cause: gap}))
        build.ended = build.inherited = False
        for placed in self._open.values():
            self._link(build, _incident_values(placed))
        for sample in samples:
            self._append(build, sample)

    def _new_id(self, sample: Sample) -> str:
        name = sample.build or f"{datetime.fromtimestamp(sample.start, UTC):%Y%m%d-%H%M%S}"
        taken = {build.id for build in self._recent}
        alike = "SELECT id FROM builds WHERE id = ?1 OR (id > ?1 || '~' AND id < ?1 || '~:')"
        taken.update(id_ for (id_,) in self.db.execute(alike, (name,)))
        return next(id_ for n in count(1) if (id_ := name if n == 1 else f"{name}~{n}") not in taken)

    def _leave(self, ended: bool) -> None:
        assert self.build
        build, self.build = self.build, None
        if ended and build.name is None and self._quiet == "idle":  # The pause that ended it is no part of it.
            build.end = self._rows.pop()[0]
            self._signals.pop()
            self._writes["chunk", build.key, build.chunks] = (
                "DELETE FROM chunks WHERE build = ? AND seq = ?",
                (build.key, build.chunks),
            )
        build.ended = ended
        self._close_chunk(build)
        self.boundaries += 1

    def _append(self, build: Build, sample: Sample) -> None:
        row, quiet = sample.row(), _quiet(sample)
        joins = quiet is not None and quiet == self._quiet and sample.layer == build.layer
        if joins:
            self._rows[-1][_IDLE] += row[_IDLE]
            self._rows[-1][_BLIND] += row[_BLIND]
        else:
            if sample.layer != build.layer or len(self._rows) >= CHUNK_SAMPLES:
                self._close_chunk(build)
            self._rows.append(row)
            self._signals.append(sample.signals)
        self._quiet, build.layer, build.end = quiet, sample.layer, max(build.end, sample.end)
        self._indications += sample.indications
        if sample.active:
            build.active_at = sample.end
        if known := next((each for each in reversed(build.setups) if each["setup"] == sample.setup), None):
            known["seconds"] += sample.end - sample.start
        elif sample.setup:
            new = {"from": sample.start, "seconds": sample.end - sample.start, "setup": sample.setup}
            build.setups[MAX_SETUPS - 1 :] = [new]
        for gap in sample.gaps.values():
            self._note_gap(build, gap)
        for notice in sample.notices:
            self._writes["notice", *notice] = "REPLACE INTO notices VALUES (?, ?, ?, ?)", (build.key, *notice)
        self._note_incidents(sample)
        self._on_sample(build, sample)

    def _note_gap(self, build: Build, gap: Gap) -> None:
        first_layer = build.layer
        if known := build.gaps.get(gap.cause):
            last, apart = known[0], gap.start - known[0].end
            broken_up = last.seconds < max(BRIEF_GAP_S, 0.99 * (last.end - last.start))
            if apart < 1e-3 or (apart < GAP_JOIN_S and broken_up and gap.seconds < BRIEF_GAP_S):
                gap, first_layer = Gap(last.start, gap.end, last.seconds + gap.seconds, gap.cause), known[1]
        build.gaps[gap.cause] = gap, first_layer
        self._writes["gap", build.key, gap.start, gap.cause] = (
            "REPLACE INTO gaps VALUES (?, ?, ?, ?, ?, ?, ?)",
            (build.key, gap.start, gap.cause, gap.end, gap.seconds, first_layer, build.layer),
        )

    def _note_incidents(self, sample: Sample) -> None:
        for placed in sample.events:
            event = placed.event
            if event["event"] == "raised":
                # One that is open already has come again with a refined deviation, and keeps its time and place.
                self._open[event["id"]] = latest = self._open.get(event["id"], placed)._replace(event=event)
                if self.build:
                    self._link(self.build, _incident_values(latest))
            else:
                self._open.pop(event["id"], None)
                end = {"cleared": placed.time, "cleared_frame": event["frame"], "cleared_because": event["cause"]}
                self._writes["cleared", event["id"]] = (
                    "UPDATE incidents SET body = json_set(json_patch(body, ?), '$.deviation', json(?)) WHERE id = ?",
                    (json.dumps(end), json.dumps(plain(event["deviation"])), event["id"]),
                )

    def _link(self, build: Build, values: tuple[object, ...]) -> None:
        incident = values[0]
        self._writes["raised", incident] = KEEP_INCIDENT, values
        self._writes["overlap", build.key, incident] = (
            "INSERT OR IGNORE INTO overlaps VALUES (?, ?)",
            (build.key, incident),
        )

    def _close_chunk(self, build: Build) -> None:
        build.totals = self._stage(build)
        build.chunks += bool(self._rows)
        self._rows, self._signals, self._indications, self._quiet = [], [], [], None

    def _stage(self, build: Build) -> Totals:
        """Put the build and its open chunk among the waiting writes. Returns the totals of both."""
        totals = Totals.of(self._rows)
        if self._rows:
            room = len(self._writes) < MAX_WAITING
            blobs = encode(self._indications if room else [], INDICATION), encode(self._rows if room else [], SAMPLE)
            self._writes["chunk", build.key, build.chunks] = (
                "REPLACE INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (build.key, build.chunks, build.layer, self._rows[0][0], build.end, bytes(totals), *blobs),
            )
            for name in dict.fromkeys(name for signals in self._signals for name in signals):
                self._stage_signal(build, name, room)
        totals += build.totals
        setup = max(build.setups, key=lambda each: each["seconds"])["setup"] if build.setups else {}
        labels = build.id, build.name, setup.get("recipe"), setup.get("bundle_id")
        state = build.start, build.end, build.ended, build.layer, bytes(totals), json.dumps(build.setups)
        self._writes["build", build.key] = (
            "REPLACE INTO builds VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (build.key, *labels, *state),
        )
        return totals

    def _stage_signal(self, build: Build, name: str, with_samples: bool) -> None:
        values = [signals.get(name, math.nan) for signals in self._signals]
        weights = [1.0 if name == WITHOUT_CONTEXT else row[_MEASURED] for row in self._rows]
        known = [
            (value * weight, weight) for value, weight in zip(values, weights, strict=True) if math.isfinite(value)
        ]
        blob = encode(zip(values) if with_samples else (), SIGNAL)
        self._writes["signal", build.key, build.chunks, name] = (
            "REPLACE INTO signals VALUES (?, ?, ?, ?, ?, ?)",
            (build.key, build.chunks, name, *map(sum, zip(*known, (0, 0), strict=True)), blob),
        )


KEEP_INCIDENT = "REPLACE INTO incidents VALUES (?, ?, ?, ?)"


def _incident_values(placed: Placed, **more: object) -> tuple[object, ...]:
    """The row of `incidents` for an event that raised one."""
    event: dict[str, Any] = {**placed.event}
    copied = ("cause", "probability", "frame", "change_frame", "region", "deviation", "onset", "bundle_id")
    body = {
        **{key: event.get(key) for key in copied},
        "recipe": event["context"].get("recipe"),
        "raised": placed.time,
        "layer": placed.layer,
        "position": placed.position,
        **more,
    }
    return event["id"], event["kind"], placed.began, json.dumps(plain(body))


def stored_incident_values(incident: Incident) -> tuple[object, ...]:
    """The row of `incidents` for one that only the event store knows."""
    raised, cleared = incident.raised, incident.cleared
    time = datetime.fromisoformat(raised["time"]).timestamp()
    placed = Placed(raised, time, time, raised["context"].get("layer"), raised.get("position"))
    if cleared is None:
        return _incident_values(placed)
    end = datetime.fromisoformat(cleared["time"]).timestamp()
    return _incident_values(
        placed,
        cleared=end,
        cleared_frame=cleared["frame"],
        cleared_because=cleared["cause"],
        deviation=cleared["deviation"],
    )


def _quiet(sample: Sample) -> str | None:
    """What a sample without a pool shows: "idle", or "blind at" a position; else None.

    A run of samples that show the same is stored as one.
    """
    values = sample.values
    if any(values.get(name) for name in ("measured", "indications", "watching_s", "alarm_s")):
        return None
    if not values.get("blind_s"):
        return "idle"
    return None if values.get("idle_s") else f"blind at {[values.get(axis, math.nan) for axis in 'xyz']}"
