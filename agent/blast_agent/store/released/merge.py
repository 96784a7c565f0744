"""Joining the two accounts that release 883b21b kept: the event store of format 2, and `records.db` of format 1.

Where the records cover a time they stand, since reports and verdicts were made of them. The event store gives all other
time, and its builds where the records have none of that name.
"""

import json
import sqlite3
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from itertools import count

from blast_agent import events
from blast_agent.store import database, samples
from blast_agent.store.database import Row, insert
from blast_agent.store.schema import ACKNOWLEDGED, HOLD
from blast_agent.watch.spans import NOT_RUNNING, TIMES

RECORDS_1 = """
CREATE TABLE builds (
    key INTEGER PRIMARY KEY, id TEXT NOT NULL, name TEXT, recipe TEXT, bundle_id TEXT, start REAL NOT NULL,
    end REAL NOT NULL, ended INTEGER NOT NULL, setups TEXT NOT NULL);
CREATE TABLE chunks (
    rowid INTEGER PRIMARY KEY, build INTEGER NOT NULL, layer INTEGER, start REAL NOT NULL, end REAL NOT NULL,
    totals BLOB NOT NULL, indications BLOB NOT NULL);
CREATE TABLE gaps (
    build INTEGER NOT NULL, start REAL NOT NULL, cause TEXT NOT NULL, end REAL NOT NULL, seconds REAL NOT NULL,
    PRIMARY KEY (build, start, cause));
CREATE TABLE notices (build INTEGER NOT NULL, time REAL NOT NULL, subject TEXT NOT NULL, text TEXT NOT NULL);
CREATE TABLE incidents (id TEXT PRIMARY KEY, kind TEXT NOT NULL, began REAL NOT NULL, body TEXT NOT NULL);
CREATE TABLE overlaps (build INTEGER NOT NULL, incident TEXT NOT NULL);
CREATE TABLE verdicts (
    seq INTEGER PRIMARY KEY, subject TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL, note TEXT NOT NULL,
    name TEXT NOT NULL, time TEXT NOT NULL);
CREATE TABLE trends (series TEXT NOT NULL, subject TEXT NOT NULL, steps INTEGER NOT NULL);
"""
"""The columns of `records.db` that are taken over."""
SLIVER_S = 0.05
"""The two accounts date one moment up to this far apart."""
PRUNED = "not watched, for causes that were pruned"


def merge(old: sqlite3.Connection, records: sqlite3.Connection) -> sqlite3.Connection:
    """A scratch store with all that the two hold, but for the samples."""
    old.row_factory = records.row_factory = lambda cursor, row: {
        column[0]: value for column, value in zip(cursor.description, row, strict=True)
    }
    merger = _Merger(old, records)
    with merger.db:
        merger.take_time()
        merger.take_incidents()
        merger.take_the_rest()
    return merger.db


class _Merger:
    def __init__(self, old: sqlite3.Connection, records: sqlite3.Connection) -> None:
        self.db, self._old, self._records = database.scratch(), old, records
        self._spans = old.execute("SELECT *, tick / 1e6 AS at FROM spans ORDER BY tick").fetchall()
        self._by_wall = sorted(self._spans, key=lambda span: span["start"])
        self._builds: dict[int, Row] = {}
        self._recorded: dict[str | None, list[Row]] = defaultdict(list)
        self._unrecorded: dict[str, Row] = {}
        """By name, the builds that `records.db` has, and those that only the event store has."""
        self._seq = count(records.execute("SELECT ifnull(max(rowid), 0) + 1 AS seq FROM chunks").fetchone()["seq"])

    def take_time(self) -> None:
        covered = []
        for row in self._records.execute("SELECT * FROM builds ORDER BY key").fetchall():
            at = self._steady(row["start"], row["name"])
            build = self._builds[row["key"]] = row | {"at": at, "until": at + row.pop("end") - row["start"]}
            self._recorded[row["name"]].append(build)
        gaps = defaultdict(list)
        for gap in self._records.execute("SELECT * FROM gaps ORDER BY start"):
            gaps[gap["build"]].append(gap)
        for chunk in self._records.execute("SELECT * FROM chunks"):
            if build := self._builds.get(chunk["build"]):
                covered.append(self._take_chunk(chunk, build, gaps[build["key"]]))
        covered.sort()
        pruned = self._old.execute("SELECT * FROM pruned").fetchall()
        pieces = [
            piece
            for span in (*map(_of_totals, pruned), *map(_of_a_span, self._spans))
            for piece in _outside(span, covered)
        ]
        # An outage was put under the build before it, and is that build's only if it went on afterwards.
        for piece in sorted(pieces, key=lambda piece: piece["cause"] == NOT_RUNNING):
            build = self._build_of(piece["build"], piece["at"], piece["start"], grow=piece["cause"] != NOT_RUNNING)
            if build:
                build["until"] = max(build["until"], piece["until"])
            insert(self.db, "spans", piece | {"seq": next(self._seq), "build": build and build["key"]})
        for row in pruned:
            if build := self._unrecorded.get(row["build"]):
                build["pruned_alarms"] = row["alarms"]
        if self._spans and (build := self._unrecorded.get(self._spans[-1]["build"])):
            build["ended"] = False
        last = "SELECT ?, until, until, end, end FROM spans ORDER BY until DESC LIMIT 1"  # The next run begins here.
        self.db.execute(f"INSERT INTO spans (seq, at, until, start, end) {last}", (next(self._seq),))

    def take_incidents(self) -> None:
        recorded = {
            row["id"]: row | json.loads(row["body"]) for row in self._records.execute("SELECT * FROM incidents")
        }
        rows = self._old.execute("SELECT * FROM events ORDER BY seq").fetchall()
        known = {row["id"] for row in rows}
        dropped = sorted(
            (each for each in recorded.values() if each["id"] not in known), key=lambda each: each["raised"]
        )
        restored = [row for incident in dropped for row in self._events_of(incident)]
        opened: dict[str, Row] = {}
        restored = [row | {"seq": seq} for seq, row in enumerate(restored, -len(restored))]
        for row in restored + rows:
            row["since"], raised = row["at"], opened.setdefault(row["id"], row)
            if raised is not row:  # Its length is as `history` gave it.
                by_wall_s, steady_s = row["time"] - raised["time"], row["at"] - raised["at"]
                row["since"] -= by_wall_s if abs(by_wall_s - steady_s) < 0.5 else steady_s
            elif incident := recorded.get(row["id"]):
                event = json.loads(row["body"])
                layer = {} if incident["layer"] is None else {"layer": incident["layer"]}
                place = {"context": event["context"] | layer, "position": incident["position"]}
                row["body"] = json.dumps(event | {"refined": event.get("refined", {}) | place})
                row["since"] -= incident["raised"] - incident["began"]
            insert(self.db, "events", {key: value for key, value in row.items() if key != "build"})
        for overlap in self._records.execute("SELECT * FROM overlaps"):
            insert(self.db, "overlaps", overlap)
        for row in self._old.execute(
            "SELECT id, at, time, overlaps.build FROM overlaps JOIN events USING (seq)"
        ).fetchall():
            build = self._build_of(row["build"] or None, row["at"], row["time"], grow=False)
            if build and (row["id"] not in recorded or build is self._unrecorded.get(row["build"])):
                insert(self.db, "overlaps", {"build": build["key"], "incident": row["id"]})

    def take_the_rest(self) -> None:
        told = set()
        for row in self._old.execute("SELECT * FROM notices").fetchall():
            notice = json.loads(row["body"])
            time = datetime.fromisoformat(notice["time"]).timestamp()
            build = self._build_of(row["build"], at := self._steady(time, row["build"]), time, grow=False)
            insert(self.db, "notices", row | {"at": at, "build": build and build["key"]})
            told.add((notice["text"], row["build"]))
        for seq, row in enumerate(self._records.execute("SELECT * FROM notices ORDER BY time DESC"), 1):
            if (build := self._builds.get(row["build"])) and (row["text"], build["name"]) not in told:
                body = json.dumps(events.notice(row["subject"], row["text"], 0) | {"time": events.iso(row["time"])})
                at = row["time"] - build["start"] + build["at"]
                insert(self.db, "notices", {"seq": -seq, "send": False, "body": body, "at": at, "build": build["key"]})
        for build in self._builds.values():
            id_ = build.get("id") or database.free_id(self.db, build["name"], build["start"])
            insert(self.db, "builds", build | {"id": id_, "start_known": True})
        for verdict in self._records.execute("SELECT * FROM verdicts"):
            insert(self.db, "verdicts", verdict)
        counters = {row["name"]: row["value"] for row in self._old.execute("SELECT * FROM counters")}
        if counters:  # No acknowledgement was recorded, and the next is only for the alarm that holds.
            alarms = "SELECT ifnull(max(seq), 0) FROM events WHERE edge = 'raised' AND kind = 'process' AND NOT shadow"
            counters[ACKNOWLEDGED] = self.db.execute(alarms).fetchone()[0] - counters.get(HOLD, 0)
            trends = self._records.execute("SELECT * FROM trends")
            counters |= {f"trend:{row['series']}:{row['subject']}": row["steps"] for row in trends}
        self.db.executemany("INSERT INTO counters VALUES (?, ?)", counters.items())

    def _steady(self, time: float, name: str | None) -> float:
        """A time of the wall clock on the steady one. After a step back it fits twice, and the build tells which."""
        place = bisect_right(self._by_wall, time + SLIVER_S, key=lambda span: span["start"])
        near = self._by_wall[max(0, place - 50) : max(place, 1)][::-1]
        named = (span for span in near if span["build"] == name and span["end"] > time - SLIVER_S)
        span = next(named, near[0] if near else {"at": 0.0, "start": 0.0})
        return float(time + span["at"] - span["start"])

    def _build_of(self, name: str | None, at: float, start: float, *, grow: bool) -> Row | None:
        """The build of a moment that the event store has under this name. With `grow`, one that broke off goes on."""
        if recorded := [build for build in self._recorded[name] if build["at"] - SLIVER_S <= at]:
            build = recorded[-1]
            return build if at < build["until"] or (grow and name is not None and not build["ended"]) else None
        if name is None or any(build["at"] < at + 60 for build in self._recorded[name]):
            return None
        if name not in self._unrecorded:
            key = max(self._builds, default=0) + 1
            new = {"key": key, "name": name, "at": at, "until": at, "start": start, "ended": True, "setups": "[]"}
            self._builds[key] = self._unrecorded[name] = new
        if at < (build := self._unrecorded[name])["at"] and grow:
            build["at"], build["start"] = at, start
        return build

    def _take_chunk(self, chunk: Row, build: Row, gaps: list[Row]) -> tuple[float, float]:
        """A chunk becomes a span for its watched time, and one for each gap in it. Returns its steady ends."""
        shift, totals = build["at"] - build["start"], samples.add_totals([chunk["totals"]])

        def span(seq: int, start: float, end: float, **more: object) -> None:
            times = {"at": start + shift, "until": end + shift, "start": start, "end": end}
            insert(self.db, "spans", {"seq": seq, "build": build["key"], "layer": chunk["layer"], **times, **more})

        inside = [
            (gap, start, end, gap["seconds"] * (end - start) / (gap["end"] - gap["start"]))
            for gap in (gaps if totals["blind_s"] else ())
            if (end := min(gap["end"], chunk["end"])) > (start := max(gap["start"], chunk["start"]))
        ]
        for gap, start, end, seconds in inside:
            share = seconds / (sum(each[3] for each in inside) or 1)
            span(next(self._seq), start, end, cause=gap["cause"], blind_s=share * totals["blind_s"])
        times = {name: totals[name] for name in TIMES if name != "blind_s" or not inside}
        span(
            chunk["rowid"],
            chunk["start"],
            chunk["end"],
            totals=chunk["totals"],
            indications=chunk["indications"],
            **times,
        )
        return chunk["start"] + shift, chunk["end"] + shift

    def _events_of(self, incident: Row) -> Iterator[Row]:
        """Rows for an incident that the event store had pruned, from what the records kept of it."""
        event = {key: incident.get(key) for key in events.Event.__annotations__}
        event |= {"context": {"recipe": incident["recipe"]}, "device_id": None}
        end = {"frame": incident.get("cleared_frame"), "cause": incident.get("cleared_because") or "not recorded"}
        # It was cleared, or it would not have been pruned.
        for edge, time, changes in (("raised", incident["raised"], {}), ("cleared", incident.get("cleared"), end)):
            time = time or incident["raised"]
            body = json.dumps(event | {"event": edge, "time": events.iso(time)} | changes)
            row = {"send": False, "shadow": False, "body": body, "id": incident["id"], "kind": incident["kind"]}
            yield row | {"edge": edge, "time": time, "at": self._steady(time, None), "alarm_count": 0, "delivered": 0}


def _of_a_span(old: Row) -> Row:
    length = max(0.0, old["end"] - old["start"])
    blind_s = length if old["state"] == "blind" else min(old["missed_s"], length)
    alarm_s = length - blind_s if old["state"] == "alarm" else 0.0
    idle_s = None if old["idle_s"] is None else min(old["idle_s"], length - blind_s - alarm_s)
    return _span(old, length, old["cause"] if blind_s else "", length - blind_s, alarm_s, idle_s, blind_s)


def _of_totals(old: Row) -> Row:
    cause = PRUNED if old["not_watched_s"] else ""
    times = (old[key] for key in ("watched_s", "alarm_s", "idle_s", "not_watched_s"))
    return _span(old, old["until"] - old["at"], cause, *times)


def _span(
    old: Row, length: float, cause: str, watched_s: float, alarm_s: float, idle_s: float | None, blind_s: float
) -> Row:
    place = {"at": old["at"], "until": old["at"] + length, "start": old["start"], "end": old["start"] + length}
    times = {
        "watching_s": watched_s - alarm_s - (idle_s or 0),
        "alarm_s": alarm_s,
        "idle_s": idle_s,
        "blind_s": blind_s,
    }
    return {"build": old["build"], "cause": cause, **place, **times}


def _outside(span: Row, covered: list[tuple[float, float]]) -> Iterator[Row]:
    """The pieces of a span that none of the `covered` stretches holds, with their shares of its times."""
    at, until, pieces = span["at"], span["until"], []
    for place in range(max(0, bisect_right(covered, (at,)) - 1), bisect_right(covered, (until,))):
        pieces.append((at, covered[place][0]))
        at = max(at, covered[place][1])
    if at == span["at"] and not any(end > start for start, end in pieces):
        yield from [span] * (until > at)
        return
    pieces.append((at, until))
    for at, until in pieces:
        if until - at > SLIVER_S:
            share, start = (until - at) / (span["until"] - span["at"]), span["start"] + at - span["at"]
            times = {name: span[name] and span[name] * share for name in TIMES}
            yield span | times | {"at": at, "until": until, "start": start, "end": start + until - at}
