"""The store's records as flat rows, for `history` and the page."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from blast_agent.events import Notice
from blast_agent.store.history import Build, Incident
from blast_agent.store.spans import Span

Row = dict[str, Any]


def incident_row(incident: Incident) -> Row:
    raised, cleared = incident.raised, incident.cleared
    return {
        "id": raised["id"],
        "kind": raised["kind"],
        "raised": raised["time"],
        "cleared": None if incident.end is None else iso(incident.end),
        "duration_s": incident.duration_s,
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
        "position": raised["position"],
        "deviation": (cleared or raised)["deviation"],
        "onset": raised["onset"],
    }


def gap_rows(spans: Iterable[Span]) -> list[Row]:
    """A row for each stretch that was not watched for one cause, in one build."""
    gaps: list[tuple[Span, float, float]] = []  # the first span, the end, and the time not watched
    for span in spans:
        first, end, lost_s = gaps[-1] if gaps else (None, 0.0, 0.0)
        if first and (first.build, first.cause) == (span.build, span.cause) and abs(span.start - end) < 0.001:
            gaps[-1] = (first, span.end, lost_s + span.not_watched_s)
        elif span.not_watched_s > 0:
            gaps.append((span, span.end, span.not_watched_s))
    return [
        {
            "build": span.build,
            "start": iso(span.start),
            "end": iso(end),
            "duration_s": round(lost_s, 3),
            "cause": span.cause,
        }
        for span, end, lost_s in gaps
    ]


def build_row(build: Build) -> Row:
    return {
        "build": build.build,
        "start": iso(build.start),
        "end": iso(build.end),
        "watched_s": round(build.watched_s, 3),
        "not_watched_s": round(build.not_watched_s, 3),
        "alarms": build.alarms,
        "idle_s": None if build.idle_s is None else round(build.idle_s, 3),
        "alarm_s": round(build.alarm_s, 3),
        "complete": build.complete,
    }


def notice_row(notice: Notice) -> Row:
    labels = {key: notice["context"].get(key) for key in ("recipe", "build", "layer")}
    return {key: value for key, value in notice.items() if key not in ("context", "device_id")} | labels


def iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
