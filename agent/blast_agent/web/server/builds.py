"""Builds for the page: the list with its trends, one build's record, and its report."""

import re
from pathlib import Path
from typing import Any

from starlette.responses import Response

from blast_agent.store.database import Row
from blast_agent.views.records import Records
from blast_agent.views.trends import trends
from blast_agent.web.server import part_map
from blast_agent.web.server.asked import BadRequestError, Query

PAGE = 50
MOST_ROWS = 500
"""The most incidents, and the most stretches not watched, that are listed for one build."""
REPORT_S = 2 * 3600
"""The most seconds of deposit for which the page makes a report. A longer build's would take too much memory."""
_REPORTS = {"html": "text/html", "json": "application/json", "csv": "text/csv", "vtp": "application/xml"}
_OF_A_LAYER = (
    "layer",
    "start_s",
    "watching_s",
    "alarm_s",
    "idle_s",
    "blind_s",
    "indications",
    "width",
    "width_mm",
    "signals",
)
_OF_AN_INCIDENT = ("id", "kind", "began_s", "raised", "cleared", "duration_s", "cause", "layer", "position", "verdict")


def listing(state_dir: Path, query: Query) -> dict[str, Any]:
    """A page of builds, newest first, and what stands out in the latest of each recipe among them."""
    with Records(state_dir) as records:
        found = records.builds(PAGE + 1, query.whole("before"))
        latest = {build["recipe"]: build for build in reversed(found[:PAGE]) if build["status"] != "running"}
        return {
            "total": records.build_count(),
            "older": found[PAGE - 1]["key"] if len(found) > PAGE else None,
            "rows": [{key: value for key, value in build.items() if key != "setups"} for build in found[:PAGE]],
            "trends": [
                {"recipe": recipe, "text": trend.text}
                for recipe, build in latest.items()
                for trend in trends(records, build)
            ],
        }


def record(state_dir: Path, query: Query) -> dict[str, Any]:
    with Records(state_dir) as records:
        build = _build(records, query)
        id_ = build["id"]
        incidents = [row | {"number": number} for number, row in enumerate(records.incidents(id_), 1)]  # As its report.
        gaps = records.gaps(id_)
        alarms_first = sorted(incidents, key=lambda incident: incident["kind"] != "process")
        longest_first = sorted(gaps, key=lambda gap: -gap["duration_s"])
        return {
            "build": build,
            "layers": [_only(layer, _OF_A_LAYER) for layer in records.layers(id_)],
            "incident_count": len(incidents),
            "incidents": [
                _only(row, (*_OF_AN_INCIDENT, "number", "deviation", "onset")) for row in alarms_first[:MOST_ROWS]
            ],
            "gap_count": len(gaps),
            "gaps": [
                gap | {"build": None} for gap in sorted(longest_first[:MOST_ROWS], key=lambda gap: gap["start_s"])
            ],
            "verdicts": records.verdicts("build", id_),
            "has_report": _has_report(build),
        }


def points(state_dir: Path, query: Query) -> Response:
    """The map of the whole part, or with `layer` of one layer; "none" is the time without one."""
    layer = query.text("layer")
    layers = None if layer is None else [None if layer == "none" else query.whole("layer")]
    with Records(state_dir) as records:
        return Response(part_map.points(records, _build(records, query)["id"], layers), media_type="application/json")


def report(state_dir: Path, query: Query) -> Response:
    from blast_agent.report import render

    suffix = query.choice("format", _REPORTS) or "html"
    with Records(state_dir) as records:
        build = _build(records, query)
        if not _has_report(build):
            raise BadRequestError(f"For a build of over {REPORT_S // 3600} hours, use `blast-agent report`.")
        content = render(records, build["id"], f".{suffix}")
    name = re.sub(r"[^A-Za-z0-9_.-]+", "-", build["id"])
    headers = {"Content-Disposition": f'attachment; filename="build-{name}.{suffix}"'}
    return Response(content, media_type=_REPORTS[suffix], headers=headers)


def _build(records: Records, query: Query) -> Row:
    if records.key_of(id_ := query.text("id") or "") is None:
        raise BadRequestError("There is no record of this build.", 404)
    return records.build(id_)


def _has_report(build: Row) -> bool:
    return bool(build["duration_s"] - build["idle_s"] <= REPORT_S)


def _only(row: Row, keys: tuple[str, ...]) -> Row:
    return {key: row.get(key) for key in keys}
