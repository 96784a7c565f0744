"""Formats 1 and 2 of `events.db`, and the step from one to the other.

Two clocks appear. `time`, `start` and `end` are Unix seconds, as the wall clock showed them. `at` is in seconds, and
`tick` in microseconds, on the store's steady clock, which gives order and duration.
"""

import json
import sqlite3
from bisect import bisect_left, bisect_right
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

FORMAT_1 = """
CREATE TABLE events (
    seq INTEGER PRIMARY KEY, send INTEGER NOT NULL, shadow INTEGER NOT NULL, body TEXT NOT NULL,
    id TEXT NOT NULL, edge TEXT NOT NULL, build TEXT, UNIQUE (id, edge));
CREATE TABLE spans (
    seq INTEGER PRIMARY KEY, start REAL NOT NULL, end REAL NOT NULL, watched INTEGER NOT NULL,
    build TEXT, cause TEXT NOT NULL, missed_s REAL NOT NULL);
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
"""

FORMAT_2 = """
ALTER TABLE events ADD kind TEXT NOT NULL DEFAULT '';
ALTER TABLE events ADD time REAL NOT NULL DEFAULT 0;
ALTER TABLE events ADD at REAL NOT NULL DEFAULT 0;
-- These two repeat what the counters say, so that the counters can be lost.
ALTER TABLE events ADD alarm_count INTEGER NOT NULL DEFAULT 0;
ALTER TABLE events ADD delivered INTEGER NOT NULL DEFAULT 0;
DROP TABLE spans;
CREATE TABLE spans (
    tick INTEGER PRIMARY KEY, start REAL NOT NULL, end REAL NOT NULL, state TEXT NOT NULL,
    build TEXT, cause TEXT NOT NULL, missed_s REAL NOT NULL, idle_s REAL);
-- Each build during which an incident was open, by the seq of its first event. '' is no build.
CREATE TABLE overlaps (seq INTEGER NOT NULL, build TEXT NOT NULL, UNIQUE (seq, build));
CREATE TABLE notices (
    seq INTEGER PRIMARY KEY, send INTEGER NOT NULL, body TEXT NOT NULL, build TEXT,
    delivered INTEGER NOT NULL DEFAULT 0);
-- The totals of what has been dropped from each build's record.
CREATE TABLE pruned (
    build TEXT, at REAL NOT NULL, until REAL NOT NULL, start REAL NOT NULL, end REAL NOT NULL,
    watched_s REAL NOT NULL, not_watched_s REAL NOT NULL, idle_s REAL, alarm_s REAL NOT NULL, alarms INTEGER NOT NULL);
"""


class _Stretch(NamedTuple):
    """A span of format 1, placed on the steady clock."""

    at: float
    until: float
    shift: float
    """Steady time less wall time."""
    watched: bool
    build: str | None
    cause: str
    missed_s: float


def to_format_2(db: sqlite3.Connection) -> None:
    stretches = _place_spans(db.execute("SELECT start, end, watched, build, cause, missed_s FROM spans ORDER BY seq"))
    db.executescript(FORMAT_2)
    events = _place_events(db, stretches)
    db.executemany("UPDATE events SET kind = :kind, time = :time, at = :at WHERE seq = :seq", events)
    _restate_counters(db, events)

    cleared = {event["id"]: event["at"] for event in events if event["edge"] == "cleared"}
    ends = [stretch.until for stretch in stretches]
    alarms: list[float] = []  # the start and the end of each process alarm, in turn
    for event in events:
        if event["edge"] == "raised":
            at, until = event["at"], cleared.get(event["id"], max([*ends[-1:], event["at"]]))
            builds = {event["build"]}
            # An event is stamped a moment apart from the change of build that caused it.
            for stretch in stretches[bisect_right(ends, at + 0.02) : bisect_left(ends, until - 0.02) + 1]:
                builds.add(stretch.build)
            db.executemany("INSERT OR IGNORE INTO overlaps VALUES (?, ?)", [(event["seq"], b or "") for b in builds])
            if event["kind"] == "process":
                alarms += [at, until]
    alarms.sort()
    for at, until, shift, watched, build, cause, missed_s in stretches:
        first = bisect_right(alarms, at)
        cuts = alarms[first : bisect_left(alarms, until)] if watched else []
        for index, (a, b) in enumerate(pairwise([at, *cuts, until]), first):
            state = "blind" if not watched else "alarm" if index % 2 else "watching"
            share = (b - a) / (until - at) if until > at else 0.0
            idle_s = None if state == "watching" else 0.0  # Format 1 did not tell idle from watching.
            row = (round(a * 1e6), a - shift, b - shift, state, build, cause, missed_s * share, idle_s)
            db.execute("REPLACE INTO spans VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)


def _place_spans(rows: sqlite3.Cursor) -> list[_Stretch]:
    """Put the spans of format 1 on the steady clock, and add the downtime that it left out.

    Where its wall clock went back, no time is taken to have passed.
    """
    stretches: list[_Stretch] = []
    shift = 0.0
    for start, end, watched, build, cause, missed_s in rows:
        if stretches and start + shift > (last := stretches[-1]).until + 1e-6:
            stretches.append(_Stretch(last.until, start + shift, shift, False, last.build, "agent not running", 0.0))
        elif stretches:
            shift = stretches[-1].until - start
        stretches.append(_Stretch(start + shift, max(start, end) + shift, shift, bool(watched), build, cause, missed_s))
    return stretches


def _place_events(db: sqlite3.Connection, stretches: list[_Stretch]) -> list[dict[str, Any]]:
    eras: dict[float, tuple[float, float]] = {}  # the steady times between which each shift held
    for stretch in stretches:
        shift = round(stretch.shift, 3)
        eras[shift] = (eras.get(shift, (stretch.at,))[0], stretch.until)
    downtime = [stretch for stretch in stretches if stretch.cause == "agent not running"]
    restarts = [stretch.until for stretch in downtime]
    events: list[dict[str, Any]] = []
    raised: dict[str, dict[str, Any]] = {}
    at = shift = 0.0
    for seq, send, shadow, body, key, edge, build in db.execute(
        "SELECT seq, send, shadow, body, id, edge, build FROM events ORDER BY seq"
    ):
        try:
            event = json.loads(body)
            kind, cause, time = str(event["kind"]), event["cause"], datetime.fromisoformat(event["time"]).timestamp()
        except (ValueError, TypeError, KeyError):
            raise sqlite3.DatabaseError(f"event {seq} is unreadable") from None
        shift = next((s for s, (a, b) in eras.items() if max(a, at) - 1 <= time + s <= b + 10), shift)
        at = max(at, time + shift)
        row = {"seq": seq, "send": send, "shadow": shadow, "id": key, "edge": edge, "build": build, "kind": kind}
        events.append(row := row | {"time": time, "at": at})
        if edge == "raised":
            raised[key] = row
        elif cause == "the agent restarted while this was open" and (opened := raised.get(key)):
            crash = bisect_right(restarts, opened["at"])
            if crash < len(downtime) and (died := max(opened["at"], downtime[crash].at)) < at:
                row["time"], row["at"] = opened["time"] + died - opened["at"], died
    return events


def _restate_counters(db: sqlite3.Connection, events: list[dict[str, Any]]) -> None:
    counters = dict(db.execute("SELECT name, value FROM counters"))
    if not events:
        return
    if not counters:
        # They were lost to damage, and with them what the broker has had. Only the last day is sent again.
        old = "UPDATE events SET send = 0 WHERE id IN (SELECT id FROM events WHERE edge = 'cleared' AND at < ?)"
        db.execute(old, (events[-1]["at"] - 86_400,))
    db.execute("UPDATE events SET delivered = 1 WHERE send AND seq <= ?", (counters.get("reader:outbox", 0),))
    count = max(counters.get("alarms", 0), sum(e["edge"] == "raised" and not e["shadow"] for e in events))
    db.execute("UPDATE events SET alarm_count = ? WHERE seq = ?", (count, events[-1]["seq"]))
    # A gap in the sequence numbers is an incident that was pruned, of a build that can no longer be told.
    holes = [b["at"] for a, b in pairwise([{"seq": 0}, *events]) if b["seq"] > a["seq"] + 1]
    if holes:
        db.execute("REPLACE INTO counters VALUES ('incomplete_until', ?)", (round(holes[-1] * 1e6),))
