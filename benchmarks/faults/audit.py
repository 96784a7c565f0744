"""Comparing what was heard and recorded with what was done."""

import json
from bisect import bisect_left, bisect_right
from collections import Counter
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.faults.camera import Truth
from blast_agent.cli.history import read_tables
from blast_agent.report.document import document
from blast_agent.views.records import Records
from blast_agent.watch.spans import TIMES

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


def recorded(spans: list[dict[str, Any]], last_moment: float, start: float, end: float) -> Times:
    """The same by the history. Its spans are laid end to end, back from `last_moment`, whatever their dates say."""
    lost_s = alarm_s = idle_s = 0.0
    until = last_moment
    for span in reversed(spans):
        at = until - (span["until"] - span["at"])
        if (overlap_s := min(until, end) - max(at, start)) > 0:
            share = overlap_s / (until - at)
            lost_s, alarm_s = lost_s + share * span["blind_s"], alarm_s + share * span["alarm_s"]
            idle_s += share * span["idle_s"]
        until = at
    return Times(lost_s, alarm_s, idle_s)


def untrue_reports(state: Path, named: list[tuple[str, Times, list[str]]], tolerance_s: float) -> list[str]:
    """What is wrong with the builds' reports. `named` has each build's id, its true times and its alarms' ids."""
    tables, wrong = read_tables(state), []
    listed = {row["build"]: row for row in tables["builds"] if row["build"]}
    if list(listed) != [id_ for id_, *_ in named]:
        return [f"the builds are {list(listed)}"]
    with Records(state) as records:
        for id_, true, alarms in named:
            report, row = document(records, id_), listed[id_]
            build, gaps = report["build"], [gap["duration_s"] for gap in report["gaps"]]
            layers_s = sum(layer[name] for layer in report["layers"] for name in TIMES)
            findings = {
                "its times do not add up": abs(layers_s - build["end_s"]) + abs(sum(gaps) - build["blind_s"]) > 0.05,
                "history differs": (row["not_watched_s"], row["alarm_s"], row["alarms"], gaps)
                != (
                    *(build[key] for key in ("blind_s", "alarm_s", "alarms")),
                    [gap["duration_s"] for gap in tables["gaps"] if gap["build"] == id_],
                ),
                "its alarms differ": {each["id"] for each in report["incidents"] if each["kind"] == "process"}
                != {*alarms},
                "its time not watched is untrue": abs(build["blind_s"] - true.not_watched_s) > tolerance_s,
            }
            wrong += [
                f"{id_}: {words}; shown {true}, {build['blind_s']} s not watched"
                for words, found in findings.items()
                if found
            ]
    return wrong
