"""The time watched and not watched: as a strip (a timeline in bins), and as a list of gaps."""

import math
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from blast_agent.store.database import Row
from blast_agent.views.coverage import gap_rows
from blast_agent.views.records import Records
from blast_agent.watch.spans import NOT_RUNNING, STALLED, TIMES
from blast_agent.web.server.asked import BadRequestError, Query

BINS = 300
RECENT_S = 12 * 3600
PAGE = 50
CAUSES = 8
LONGEST_DAYS = 100
DAY_S = 86_400


class Strip:
    """Each bin's share of time in each state, from `start` to `end`. What is left of a bin has no record."""

    def __init__(self, start: float, end: float) -> None:
        self._start, self._end, self._width = start, end, (end - start) / BINS
        self._shares = {state: [0.0] * BINS for state in ("watching", "idle", "alarm", "blind", "down")}

    def add(self, span: Row) -> None:
        lost = "down" if span["cause"] in (NOT_RUNNING, STALLED) else "blind"
        states = zip(("watching", "alarm", "idle", lost), TIMES, strict=True)
        parts = [
            (self._shares[state], span[name] / (span["end"] - span["start"])) for state, name in states if span[name]
        ]
        first, last = (span["start"] - self._start) / self._width, (span["end"] - self._start) / self._width
        for at in range(max(0, math.floor(first)), min(BINS, math.ceil(last))):
            for shares, part in parts:
                shares[at] += part * (min(last, at + 1) - max(first, at))

    def result(self) -> dict[str, Any]:
        """The strip as JSON for the page. The shares are rounded up, so that a brief state stays visible."""
        shares = {
            state: [max(0, math.ceil(1000 * min(share, 1) - 1e-6)) / 1000 for share in bins]
            for state, bins in self._shares.items()
        }
        return {"start": self._start, "end": self._end, "shares": shares}


def recent_strip(state_dir: Path) -> dict[str, Any]:
    """The last `RECENT_S`, or less if less is known, with a whole number of seconds in each bin."""
    end = math.ceil(time.time())
    with Records(state_dir) as records:
        spans = list(records.spans(since=end - RECENT_S))
    known = min(end - spans[0]["start"], RECENT_S) if spans else 0
    strip = Strip(end - BINS * max(1, math.ceil(known / BINS)), end)
    for span in spans:
        strip.add(span)
    return strip.result()


def unwatched(state_dir: Path, query: Query) -> dict[str, Any]:
    """The stretches not watched between two times, newest first and a page at a time, and their total."""
    since, until = _period(query)
    strip, troubled, watched_s, recorded_from = Strip(since, until), [], 0.0, until
    with Records(state_dir) as records:
        for span in filter(None, (_cut(each, since, until) for each in records.spans(since, until))):
            strip.add(span)
            watched_s += span["watching_s"] + span["alarm_s"] + span["idle_s"]
            recorded_from = min(recorded_from, span["start"])
            if span["blind_s"]:
                troubled.append(span)
    rows = gap_rows(troubled)[::-1]
    causes: dict[str, float] = defaultdict(float)
    for row in rows:
        causes[row["cause"]] += row["duration_s"]
    page = max(1, min(query.whole("page") or 1, math.ceil(len(rows) / PAGE)))
    return {
        "since": since,
        "until": until,
        "recorded_from": recorded_from,
        "not_watched_s": sum(span["blind_s"] for span in troubled),
        "watched_s": watched_s,
        "causes": sorted(causes.items(), key=lambda cause: -cause[1])[:CAUSES],
        "strip": strip.result(),
        "total": len(rows),
        "page": page,
        "per_page": PAGE,
        "rows": rows[(page - 1) * PAGE : page * PAGE],
    }


def _period(query: Query) -> tuple[float, float]:
    now, since, until = time.time(), query.time("since"), query.time("until")
    until = now if until is None else min(until, now)
    since = until - RECENT_S if since is None else since
    if until - since < 1:
        raise BadRequestError("The period must begin before it ends, and before now.")
    if until - since > LONGEST_DAYS * DAY_S:
        raise BadRequestError(f"A period may have up to {LONGEST_DAYS} days. `blast-agent history` has no limit.")
    return since, until


def _cut(span: Row, since: float, until: float) -> Row | None:
    """The part of a span that lies in the period."""
    if (start := max(span["start"], since)) >= (end := min(span["end"], until)):
        return None
    kept, at = (end - start) / (span["end"] - span["start"]), span["at"] + start - span["start"]
    cut = {"start": start, "end": end, "at": at, "until": at + end - start}
    return span if kept == 1 else span | cut | {name: kept * span[name] for name in TIMES}
