"""Comparing what was heard and recorded with what was done."""

import json
from bisect import bisect_left, bisect_right
from collections import Counter
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from benchmarks.faults.camera import Truth
from blast_agent.store.spans import Span
from blast_agent.store.totals import Totals

LAPSE_S = 0.5
"""A longer time between two sound frames was not watched."""


class Times(NamedTuple):
    not_watched_s: float
    alarm_s: float
    idle_s: float


def audit(printed: list[Any], stored: list[Any], heard: list[Any]) -> dict[str, int]:
    """Count the faults in `heard`. An immediate repeat is allowed; any other step back is a reordering."""
    printed, stored, heard = (
        [json.dumps(event, sort_keys=True) for event in events] for events in (printed, stored, heard)
    )
    once = [event for event, _ in groupby(heard)]
    place = {event: index for index, event in enumerate(stored)}
    in_order = [[place[event] for event in events if event in place] for events in (once, printed)]
    edges = Counter(json.loads(event)["id"] for event in stored)
    return {
        "lost": len({*printed, *stored} - set(heard)),
        "reordered": sum(b <= a for places in in_order for a, b in pairwise(places)),
        "not_stored": len({*printed, *heard} - set(stored)),
        "left_open": sum(count != 2 for count in edges.values()),
    }


def shown(log: list[tuple[float, Truth]], start: float, end: float) -> Times:
    """The times between `start` and `end` by the camera's log."""
    log = log[max(0, bisect_left(log, (start - 60,))) : bisect_right(log, (end + 60,))]
    totals: Counter[str] = Counter()
    for (a, truth), (b, _) in pairwise(frame for frame in log if frame[1] != "useless"):
        totals["lost" if b - a > LAPSE_S else truth] += max(0.0, min(b, end) - max(a, start))
    return Times(totals["lost"], totals["faulty"], totals["dark"])


def recorded(spans: list[Span], last_moment: float, start: float, end: float) -> Times:
    """The same by the history. Its spans are laid end to end, back from `last_moment`, whatever their dates say."""
    lost_s = alarm_s = idle_s = 0.0
    until = last_moment
    for span in reversed(spans):
        at = until - span.length_s
        if (overlap_s := min(until, end) - max(at, start)) > 0:
            share, total = overlap_s / span.length_s, Totals.of(span)
            lost_s, alarm_s = lost_s + share * total.not_watched_s, alarm_s + share * total.alarm_s
            idle_s += share * (total.idle_s or 0.0)
        until = at
    return Times(lost_s, alarm_s, idle_s)
