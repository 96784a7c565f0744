"""The record of watching: all time since the first start, as spans of one state, build and cause."""

import math
import sqlite3
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from blast_agent.events import State
from blast_agent.store.database import Row

NOT_RUNNING, STALLED = "agent not running", "agent not responding"
FRAMES_MISSED = "dropped or corrupt frames, in all"
SPANS = "SELECT start, end, state, build, cause, missed_s, idle_s, tick / 1e6 FROM spans"
STALL_S = 2.0
"""A main loop that stalls for this many seconds has not been watching, since frames wait for it only one second."""
MISSING_S = 10.0
"""Frames missed within this time of each other share a span."""
PAUSE_S = 10.0
"""A shorter time with the laser off stays inside a watching span, so that each track does not cost two rows."""
STEP_S = 0.5
"""The step of the wall clock against the steady one, in seconds, that starts a new span."""
LONGEST_CAUSE = 500


@dataclass
class Span:
    """A stretch of time with one state, build and cause. It counts as watched unless `state` is `blind`.

    `start` and `end` are Unix seconds by the wall clock as it stood at the start, so they differ by the true length.
    """

    start: float
    end: float
    state: State
    """`blind` also for time in which the agent was not running."""
    build: str | None
    cause: str
    missed_s: float = 0.0
    """The time of the frames that were dropped or corrupt while the agent watched."""
    idle_s: float | None = 0.0
    """The time with the laser off and no alarm open. None in a record from before this was kept."""
    at: float = 0.0
    """The start on the store's steady clock."""

    @property
    def until(self) -> float:
        return self.at + self.length_s

    @property
    def length_s(self) -> float:
        return max(0.0, self.end - self.start)

    @property
    def watched(self) -> bool:
        return self.state != "blind"

    @property
    def not_watched_s(self) -> float:
        return min(self.missed_s, self.length_s) if self.watched else self.length_s

    def followed_by(self, until: float, cause: str) -> "Span":
        """The time not watched from the end of this span to `until`. The build is taken to have gone on."""
        return Span(self.end, self.end + max(0.0, until - self.until), "blind", self.build, cause, at=self.until)

    def to_row(self) -> Row:
        row = dict(vars(self))
        return {"tick": round(row.pop("at") * 1e6), **row}


def last_span(db: sqlite3.Connection) -> Span | None:
    row: Any = db.execute(f"{SPANS} ORDER BY tick DESC LIMIT 1").fetchone()
    return row and Span(*row)


class SpanLog:
    """Turns the main loop's notes into spans. `before` is the last span of the run before."""

    def __init__(self, before: Span | None) -> None:
        self._before = before
        self._recent: deque[Span] = deque(maxlen=64)  # as far back as blindness can be dated
        self._changed: dict[int, Span] = {}
        self._idle_since = math.inf
        self._missing_until = 0.0

    def note(
        self, at: float, time: float, state: State, build: str | None, cause: str, late_s: float, missed_s: float
    ) -> bool:
        """Take the state at `at` on the steady clock, which is `time` on the wall's. Returns whether a span began."""
        newest = self._recent[-1] if self._recent else None
        if newest is None:
            if self._before:
                self._add(self._before.followed_by(at, NOT_RUNNING))
        elif (step := at - newest.until) >= STALL_S:
            self._add(newest.followed_by(at, STALLED))
            missed_s, self._idle_since = max(0.0, missed_s - step), math.inf
        else:
            newest.end = newest.start + max(0.0, at - newest.at)
            if self._idle_since <= at:
                newest.idle_s = (newest.idle_s or 0.0) + step
        if late_s > 0:
            self._backdate(at - late_s, _storable(cause))

        since = at
        if state == "blind":
            cause = _storable(cause)
        else:
            if missed_s > 0:
                since, self._missing_until = at - missed_s, at + MISSING_S
            cause = FRAMES_MISSED if at < self._missing_until else ""
        self._idle_since = min(self._idle_since, at) if state == "idle" else math.inf
        if state == "idle":
            if at - self._idle_since < PAUSE_S:
                state = "watching"
            elif self._recent[-1].state == "watching":
                since = self._idle_since

        last = self._recent[-1] if self._recent else None
        if last and newest and abs(time - last.end) < STEP_S:
            if (last.state, last.build, last.cause) != (state, build, cause):
                last = self._split(last, max(since, last.at) if last.watched else at)
                last.state, last.build, last.cause = state, build, cause
        else:
            self._add(last := Span(time, time, state, build, cause, at=at))
        if last.watched:
            last.missed_s = min(last.missed_s + missed_s, last.length_s)
        return last is not newest

    def take_changes(self) -> list[Row]:
        """The rows that have changed since the last call. The last is the present span."""
        present = [self._recent[-1]] if self._recent else []
        changed, self._changed = self._changed | {id(span): span for span in present}, {id(s): s for s in present}
        return [span.to_row() for span in sorted(changed.values(), key=lambda span: (span.at, span.until))]

    def _add(self, span: Span) -> None:
        self._recent.append(span)
        self._changed[id(span)] = span

    def _split(self, span: Span, at: float) -> Span:
        """End `span` at `at`, and return the rest of it as a span of its own."""
        idle_s = span.idle_s or 0.0
        later_idle_s = min(idle_s, max(0.0, span.until - max(at, self._idle_since)))
        start = min(span.end, span.start + at - span.at)
        rest = replace(span, start=start, at=at, missed_s=0.0, idle_s=later_idle_s)
        span.end = start
        span.idle_s = min(idle_s - later_idle_s, span.length_s)
        self._changed[id(span)] = span
        self._add(rest)
        return rest

    def _backdate(self, since: float, cause: str) -> None:
        """Mark the time from `since` on as not watched, since blindness is noticed only after a delay."""
        for span in list(self._recent):
            if span.watched and span.until > since:
                lost = self._split(span, since) if span.at < since else span
                lost.state, lost.cause, lost.missed_s, lost.idle_s = "blind", cause, 0.0, 0.0
                self._changed[id(lost)] = lost
        self._recent = deque(sorted(self._recent, key=lambda span: span.at), self._recent.maxlen)


def _storable(cause: str) -> str:
    """A cause may quote a file name that is not valid Unicode."""
    return cause[:LONGEST_CAUSE].encode(errors="replace").decode() or "blind"
