"""Builds, with their layers and samples."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from blast_agent.context.fields import AXES
from blast_agent.events import iso
from blast_agent.store.database import Row
from blast_agent.store.reader import footage_folder
from blast_agent.store.samples import AVERAGED, INDICATION, SAMPLE, add_totals, decode, signal_layout
from blast_agent.store.schema import INCOMPLETE_UNTIL
from blast_agent.support.numbers import finite
from blast_agent.views.coverage import SUMS, CoverageView, time_row
from blast_agent.views.incidents import IncidentView

SIGNAL_PREFIX = "signals."
"""Among a build's columns, this sets a further signal's name apart from ours."""
SIZES = {"area": ("area_mm2", 2), "width": ("width_mm", 1), "length": ("length_mm", 1)}
"""The measures in pixels, with their name in mm and the power of the pixel scale that converts them."""
Layers = Sequence[int | None] | None

_BUILDS = """
SELECT *, at = (SELECT max(at) FROM builds) AS newest,
    (SELECT count(*) FROM overlaps JOIN events ON events.id = incident
        WHERE build = key AND kind = 'process' AND edge = 'raised') + ifnull(pruned_alarms, 0) AS alarms,
    (SELECT verdict FROM verdicts WHERE subject = 'build' AND verdicts.id = builds.id
        ORDER BY seq DESC LIMIT 1) AS verdict
FROM builds
"""
# `shift` turns a time in a span's blobs into one by the wall clock as it stood at the build's start.
_BLOBS = """
SELECT layer, builds.start - builds.at + spans.at - spans.start AS shift, {} JOIN builds ON key = build
WHERE build = :key AND (:layers IS NULL OR EXISTS (SELECT 1 FROM json_each(:layers) WHERE value IS layer)) {}
ORDER BY spans.at
"""


class Records(CoverageView, IncidentView):
    """All that the store holds, as rows that are ready for JSON.

    Times are ISO 8601 in UTC, and `*_s` are seconds. A build's end and its layers are dated from its start, so that no
    step of the clock changes their length. `build` is a build's id; `layers` picks some, where None is the time
    without one.
    """

    def builds(self, limit: int | None = 50, before: int | None = None, *, means: bool = True) -> list[Row]:
        """Summaries, newest first. For the next page, pass the last one's `key` as `before`."""
        earlier = "?1 IS NULL OR at < (SELECT at FROM builds WHERE key = ?1)"
        rows = self.rows(f"{_BUILDS} WHERE {earlier} ORDER BY at DESC LIMIT ifnull(?2, -1)", before, limit)
        return [self._summary(row, means) for row in rows]

    def build_count(self) -> int:
        return int(self.column("SELECT count(*) FROM builds")[0])

    def series(self, build: Row, first: int, last: int) -> list[Row]:
        """The `first` and the `last` few builds with this one's recipe and bundle, up to it, oldest first."""
        alike = "SELECT key FROM builds WHERE bundle_id IS ?1 AND recipe IS ?2 AND key <= ?3 ORDER BY key"
        picked = f"key IN ({alike} LIMIT ?4) OR key IN ({alike} DESC LIMIT ?5)"
        values = build["bundle_id"], build["recipe"], build["key"], first, last
        return [self._summary(row) for row in self.rows(f"{_BUILDS} WHERE {picked} ORDER BY key", *values)]

    def build(self, build: str) -> Row:
        """One summary. Raises `InputError` if there is none."""
        return self._summary(next(self.rows(f"{_BUILDS} WHERE key = ?", self.require(build))))

    def namesakes(self, build: str) -> list[str]:
        """The ids of the other builds to which the machine gave this one's name."""
        query = "SELECT id FROM builds WHERE name = (SELECT name FROM builds WHERE key = ?1) AND key != ?1 ORDER BY at"
        return self.column(query, self.require(build))

    def outside_builds(self) -> Row | None:
        """The `start`, `end`, `at`, times, `alarms` and completeness of all the time that is no build's."""
        ends = "min(at) AS at, max(until) AS until, min(start) AS start, max(end) AS end"
        query = f"SELECT {ends}, {SUMS}, count(idle_s) = count(*) AS idle_known FROM spans WHERE build IS NULL"
        (sums,) = self.rows(f"{query} AND until > at")
        for span in self.silence():
            first = {key: span[key] for key in ("at", "start") if sums[key] is None}
            sums |= first | {"end": span["end"], "blind_s": sums["blind_s"] + span["blind_s"]}
        if sums["at"] is None:
            return None
        unplaced = "edge = 'raised' AND kind = 'process' AND id NOT IN (SELECT incident FROM overlaps)"
        return {
            **{"id": None, "at": sums["at"], "start": iso(sums["start"]), "end": iso(sums["end"]), **time_row(sums)},
            "alarms": self.column(f"SELECT count(*) FROM events WHERE {unplaced}")[0],
            "idle_known": bool(sums["idle_known"]),
            "complete": sums["at"] * 1e6 > self.counters.get(INCOMPLETE_UNTIL, -math.inf),
        }

    def layers(self, build: str) -> list[Row]:
        """Each layer's times and means, in order of appearance."""
        (of,) = self.rows("SELECT key, at, start, setups FROM builds WHERE key = ?", self.require(build))
        pixel_mm, spans = _last_setup(of).get("pixel_mm"), defaultdict(list)
        for span in self.rows("SELECT layer, totals, signals FROM spans WHERE build = ?", of["key"]):
            spans[span["layer"]].append(span)
        query = f"SELECT layer, min(at) AS at, max(until) AS until, {SUMS} FROM spans WHERE build = ? AND until > at"
        return [
            {"layer": row["layer"], **_dates(of, row), **time_row(row), **_means(spans[row["layer"]], pixel_mm)}
            for row in self.rows(f"{query} GROUP BY layer ORDER BY 2", of["key"])
        ]

    def samples(self, build: str, layers: Layers = None) -> dict[str, np.ndarray]:
        """Columns by the fields of `SAMPLE`, each further signal, and `layer`. Unknown is NaN; `time` is Unix time."""
        return _columns(self.pieces(build, layers), self._layout(build))

    def pieces(self, build: str, layers: Layers = None) -> Iterator[tuple[int | None, np.ndarray]]:
        """The same samples a span at a time, each as its layer and a structured array, which takes little memory."""
        layout = self._layout(build)
        columns = "samples, samples.signals, spans.signals AS names FROM spans JOIN samples USING (seq)"
        for row in self._blobs(build, layers, columns, ""):
            with self.reading():
                samples = decode(row["samples"], SAMPLE)
                samples["time"] += row["shift"]
                if layout != SAMPLE:
                    stored, samples = samples, np.full(len(samples), 0, layout)
                    samples[list(SAMPLE.names or ())] = stored
                    names = list(json.loads(row["names"] or "{}"))
                    signals = decode(row["signals"], signal_layout(names)) if names else stored
                    for column in (layout.names or ())[len(SAMPLE.descr) :]:
                        name = column.removeprefix(SIGNAL_PREFIX)
                        samples[column] = signals[name] if name in names else np.nan
            yield row["layer"], samples

    def indications(self, build: str, layers: Layers = None) -> list[Row]:
        (origin,), found = self.column("SELECT start FROM builds WHERE key = ?", self.require(build)), []
        for row in self._blobs(build, layers, "indications FROM spans", "AND indications IS NOT NULL"):
            with self.reading():
                listed = decode(row["indications"], INDICATION).tolist()
            for time, frame, frames, *place in listed:
                position = [None if math.isnan(value) else round(value, 3) for value in place]
                found.append(
                    {"frame": frame, "frames": frames, "time": iso(time + row["shift"]), "layer": row["layer"]}
                    | {"position": None if position == [None] * len(AXES) else position}
                    | {"time_s": round(time + row["shift"] - origin, 3)}
                )
        return found

    def footage(self, build: str) -> Path:
        """The folder of the build's footage, which exists only if some was recorded and is still kept."""
        (row,) = self.rows("SELECT key, start FROM builds WHERE key = ?", self.require(build))
        return footage_folder(self.state_dir, **row)

    def _summary(self, row: Row, means: bool = True) -> Row:
        thinned = "total(iif(totals IS NULL OR seq IN (SELECT seq FROM samples), 0, until - at)) AS thinned_s"
        query = f"SELECT {SUMS}, {thinned}, count(idle_s) = count(*) AS idle_known FROM spans WHERE build = ?"
        (sums,), last = self.rows(query, row["key"]), _last_setup(row)
        setups = [
            {"from": iso(each["from"]), "from_s": round(each["from"] - row["start"], 3)}
            | {"duration_s": round(each["seconds"], 3), **each["setup"]}
            for each in json.loads(row["setups"])
        ]
        watched_s, times = sums["watching_s"] + sums["alarm_s"], time_row(sums)
        watchers = {"model": watched_s and watched_s + sums["idle_s"] - sums["limits_only_s"] > 1e-3}
        watchers["limits"] = watched_s and any(setup.get("limits") for setup in setups)
        spans = self.rows("SELECT totals, signals FROM spans WHERE build = ?", row["key"]) if means else ()
        return {
            **{key: row[key] for key in ("key", "id", "name", "recipe", "bundle_id", "at", "alarms", "verdict")},
            **_dates(row, row),
            "status": "ended" if row["ended"] else "running" if self._is_running(row) else "interrupted",
            "start_known": bool(row["start_known"]),
            "complete": row["pruned_alarms"] is None
            and row["at"] * 1e6 > self.counters.get(INCOMPLETE_UNTIL, -math.inf),
            "idle_known": bool(sums["idle_known"]),
            "thinned_s": round(sums["thinned_s"], 3),
            "watched_by": [name for name, watched in watchers.items() if watched],
            "self_taught": any(setup.get("self_taught") and setup["bundle_id"] for setup in setups),
            "unit": last.get("unit", ""),
            "pixel_mm": last.get("pixel_mm"),
            **times,
            **_means(list(spans), last.get("pixel_mm")),
            "setups": setups,
        }

    def _is_running(self, build: Row) -> bool:
        """Whether a live agent is adding its time to this build."""
        last = self.last_span() if self.running and build["newest"] else None
        return bool(last and last["build"] == build["id"] and not self.silence())

    def _layout(self, build: str) -> np.dtype:
        query = "SELECT DISTINCT each.key FROM spans, json_each(signals) AS each WHERE build = ? ORDER BY 1"
        names = self.column(query, self.require(build))
        return np.dtype([*SAMPLE.descr, *((SIGNAL_PREFIX + name, "<f4") for name in names)])

    def _blobs(self, build: str, layers: Layers, columns: str, condition: str) -> Iterator[Row]:
        chosen = None if layers is None else json.dumps(list(layers))
        return self.rows(_BLOBS.format(columns, condition), key=self.require(build), layers=chosen)


def _last_setup(build: Row) -> Row:
    return next((each["setup"] for each in reversed(json.loads(build["setups"]))), {})


def _dates(build: Row, stretch: Row) -> Row:
    start_s, end_s = stretch["at"] - build["at"], stretch["until"] - build["at"]
    dates = {"start": iso(build["start"] + start_s), "end": iso(build["start"] + end_s)}
    return dates | {"start_s": round(start_s, 3), "end_s": round(end_s, 3)}


def _means(spans: list[Row], pixel_mm: float | None) -> Row:
    """The count of indications, the highest score, and means over the frames that showed a pool."""
    totals = add_totals([span["totals"] for span in spans if span["totals"]])
    means = {name: totals[name] for name in ("score", *AVERAGED) if name not in ("x", "y")}
    if pixel_mm:
        means |= {in_mm: means[name] * pixel_mm**power for name, (in_mm, power) in SIZES.items()}
    signals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for span in spans:
        for name, total_and_weight in json.loads(span["signals"]).items() if span["signals"] else ():
            signals[name] += total_and_weight
    return {
        "indications": round(totals["indications"]),
        **{name: finite(value) for name, value in means.items()},
        "signals": {name: float(total / weight) if weight else None for name, (total, weight) in signals.items()},
    }


def _columns(pieces: Iterable[tuple[int | None, np.ndarray]], dtype: np.dtype) -> dict[str, np.ndarray]:
    joined, numbers, counts = bytearray(), [], []
    for number, part in pieces:
        joined += part.tobytes()
        numbers.append(number)
        counts.append(len(part))
    table, layer = np.frombuffer(joined, dtype), np.repeat(np.array(numbers, float), counts)
    return {name: table[name] for name in dtype.names or ()} | {"layer": layer}
