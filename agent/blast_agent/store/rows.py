"""The store's records as flat rows, for `history` and the page."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from blast_agent.store.history import Incident, Span

Row = dict[str, Any]


def incident_row(incident: Incident) -> Row:
    raised, cleared = incident.raised, incident.cleared
    lasted = cleared and datetime.fromisoformat(cleared["time"]) - datetime.fromisoformat(raised["time"])
    return {
        "id": raised["id"],
        "kind": raised["kind"],
        "raised": raised["time"],
        "cleared": cleared["time"] if cleared else None,
        "duration_s": None if lasted is None else lasted.total_seconds(),
        "cause": raised["cause"],
        "cleared_because": cleared["cause"] if cleared else None,
        "probability": raised["probability"],
        "frame": raised["frame"],
        "change_frame": raised["change_frame"],
        "region": raised["region"],
        **{key: raised["context"].get(key) for key in ("recipe", "build", "layer")},
        "bundle_id": raised["bundle_id"],
        "shadow": incident.shadow,
        "delivered": incident.delivered,
    }


def gap_rows(spans: Iterable[Span]) -> list[Row]:
    return [
        {
            "build": span.build,
            "start": iso(span.start),
            "end": iso(span.end),
            "duration_s": round(span.not_watched_s, 3),
            "cause": span.cause,
        }
        for span in spans
        if span.not_watched_s > 0
    ]


def build_rows(spans: Iterable[Span], incidents: Iterable[Row]) -> list[Row]:
    """A row for each build, in order of appearance. Time outside any build has the build None."""
    builds: dict[str | None, Row] = {}

    def row_of(build: str | None, start: str) -> Row:
        empty = {"watched_s": 0.0, "not_watched_s": 0.0, "alarms": 0}
        return builds.setdefault(build, {"build": build, "start": start, "end": start, **empty})

    for span in spans:
        row = row_of(span.build, iso(span.start))
        row["end"] = iso(span.end)
        row["watched_s"] += span.end - span.start - span.not_watched_s
        row["not_watched_s"] += span.not_watched_s
    for incident in incidents:
        row_of(incident["build"], incident["raised"])["alarms"] += incident["kind"] == "process"
    return [row | {key: round(row[key], 3) for key in ("watched_s", "not_watched_s")} for row in builds.values()]


def iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
