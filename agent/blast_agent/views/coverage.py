"""The time that was and was not watched: spans, their sums, and the gaps among them."""

import math
from collections.abc import Iterable, Iterator

from blast_agent.events import iso
from blast_agent.store.clock import Clock
from blast_agent.store.database import Row
from blast_agent.store.reader import Reader
from blast_agent.watch.spans import LEARNING, NOT_RUNNING, SHARES, STALLED, TIMES

SILENT_S = 15.0
"""After this many seconds without a record from the agent, the time up to now is listed as not watched."""
BRIEF_GAP_S, JOIN_S = 0.5, 10.0
"""Gaps of one cause that are this brief and this close are listed as one. So are the tracks of a lesson."""
SUMS = ", ".join(f"total({name}) AS {name}" for name in (*TIMES, *SHARES))
# An outage knows no layer, and is placed in the one before it.
_SPANS = f"""
SELECT id AS build, spans.at, spans.until, spans.start, spans.end, spans.at - builds.at AS start_s, cause,
    watching_s, alarm_s, ifnull(idle_s, 0) AS idle_s, blind_s,
    CASE WHEN cause = '{NOT_RUNNING}' AND layer IS NULL THEN (
        SELECT layer FROM spans AS earlier WHERE build = spans.build AND at < spans.at AND layer IS NOT NULL
        ORDER BY at DESC LIMIT 1) ELSE layer END AS layer
FROM spans LEFT JOIN builds ON key = build WHERE {{}} ORDER BY +spans.at
"""


class CoverageView(Reader):
    def spans(self, since: float = -math.inf, until: float = math.inf) -> Iterator[Row]:
        """All time that overlaps these Unix times, up to now, oldest first. Each has the four `TIMES` and a `cause`."""
        yield from self.rows(_SPANS.format("end >= ? AND spans.start <= ? AND spans.until > spans.at"), since, until)
        yield from (span for span in self.silence() if span["start"] <= until)

    def last_span(self) -> Row | None:
        return next(self.rows(_SPANS.format("seq = (SELECT max(seq) FROM spans)")), None)

    def silence(self) -> list[Row]:
        """A span for the time since the agent last wrote, if that is long. Nobody knows whose build it is."""
        if not (last := self.last_span()):
            return []
        if (seconds := Clock(self.counters, last["until"], last["end"]).now() - last["until"]) < SILENT_S:
            return []
        times = {
            "at": last["until"],
            "until": last["until"] + seconds,
            "start": last["end"],
            "end": last["end"] + seconds,
        }
        unknown = dict.fromkeys(("build", "layer", "start_s")) | dict.fromkeys(TIMES, 0.0)
        return [unknown | times | {"blind_s": seconds, "cause": STALLED if self.running else NOT_RUNNING}]

    def gaps(self, build: str | None = None) -> list[Row]:
        """The stretches not watched in a build, or in all time, oldest first."""
        if build is None:
            return gap_rows([*self.rows(_SPANS.format("blind_s > 0")), *self.silence()])
        return gap_rows(self.rows(_SPANS.format("blind_s > 0 AND spans.build = ?"), self.require(build)))


def gap_rows(spans: Iterable[Row]) -> list[Row]:
    """A row for each stretch not watched for one cause, in one build. `duration_s` is less if it joins brief ones."""
    gaps: list[Row] = []
    latest: dict[tuple[str | None, str], Row] = {}
    for span in spans:
        if (gap := latest.get((span["build"], span["cause"]))) and _is_joined(gap, span):
            gap.update(until=span["until"], blind_s=gap["blind_s"] + span["blind_s"], last_layer=span["layer"])
        elif span["blind_s"]:
            gaps.append(gap := span | {"last_layer": span["layer"]})
            latest[span["build"], span["cause"]] = gap
    return [
        {
            "build": gap["build"],
            "start": iso(gap["start"]),
            "end": iso(gap["start"] + gap["until"] - gap["at"]),
            "duration_s": round(gap["blind_s"], 3),
            "cause": gap["cause"],
            "first_layer": gap["layer"],
            "last_layer": gap["last_layer"],
            "start_s": gap["build"] and round(gap["start_s"], 3),
            "end_s": gap["build"] and round(gap["start_s"] + gap["until"] - gap["at"], 3),
        }
        for gap in gaps
    ]


def time_row(sums: Row) -> Row:
    """From `SUMS`: the four times and their sum, the shares, and `watched_share`.

    That is the share watched of the time in which the laser was on, or may have been. It is rounded down, so that 1
    means all of it.
    """
    watched_s = sums["watching_s"] + sums["alarm_s"]
    share = math.floor(1000 * (watched_s / (watched_s + sums["blind_s"]))) / 1000 if watched_s else 0.0
    times = {name: round(sums[name], 3) for name in (*TIMES, *SHARES)}
    return {"duration_s": round(sum(times[name] for name in TIMES), 3), **times, "watched_share": share}


def _is_joined(gap: Row, span: Row) -> bool:
    def is_brief(row: Row) -> bool:
        return bool(row["blind_s"] < max(BRIEF_GAP_S, 0.99 * (row["until"] - row["at"])))

    apart_s = span["at"] - gap["until"]
    return apart_s < 1e-3 or (apart_s < JOIN_S and (span["cause"] == LEARNING or (is_brief(gap) and is_brief(span))))
