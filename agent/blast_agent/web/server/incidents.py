"""Incidents and notices for the page: the event store's, joined with their verdicts and evidence."""

import time
import unicodedata
from datetime import datetime
from pathlib import Path
from typing import Any, get_args

from blast_agent.events import Kind
from blast_agent.store import evidence
from blast_agent.store.history import History, Incident
from blast_agent.store.records.reader import Records
from blast_agent.store.records.verdicts import VERDICTS
from blast_agent.store.rows import Row, incident_row
from blast_agent.store.state_dir import StateDir
from blast_agent.web.server.asked import BadRequestError, Query

PAGE = 50
WRITING_S = 15.0
"""How long after an alarm its evidence may still be on its way to the disk."""


def newest(state_dir: Path) -> list[Row]:
    folder = StateDir(state_dir).evidence
    with History(state_dir) as history, Records(state_dir) as records:
        rows = [_row(incident, records) for incident in history.incidents(limit=PAGE)]
    return [row | {"files": evidence.names(folder, row["id"])} for row in rows]


def search(state_dir: Path, query: Query) -> dict[str, Any]:
    """One page of the incidents that pass the filters, newest first. A page past the end gives the last."""
    filters: dict[str, Any] = {key: query.time(key) for key in ("since", "until")}
    filters["kind"] = query.choice("kind", get_args(Kind))
    with History(state_dir) as history, Records(state_dir) as records:
        if verdict := query.choice("verdict", (*VERDICTS, "none")):
            given = records.last_verdicts("incident")
            if verdict == "none":
                filters["without"] = list(given)
            else:
                filters["ids"] = [id_ for id_, last in given.items() if last["verdict"] == verdict]
        if ids := query.text("ids"):
            filters["ids"] = ids.split(",")[:PAGE]
        if build := query.text("build"):
            found_ids = _in_builds(history, records, build)
            filters["ids"] = found_ids.intersection(filters.get("ids", found_ids))
        total = history.count(**filters)
        page = _page(query, total)
        found = history.incidents(limit=PAGE, offset=(page - 1) * PAGE, **filters)
        return {"total": total, "page": page, "per_page": PAGE, "rows": [_row(each, records) for each in found]}


def one(state_dir: Path, id_: str, evidence_mb: float) -> Row:
    """All that is known of an incident. The build's record may still have one that the event store has dropped."""
    with History(state_dir) as history, Records(state_dir) as records:
        stored, recorded = history.incident(id_), records.incident(id_)
        if stored is None and recorded is None:
            raise BadRequestError("There is no such incident. The oldest go when the store reaches its cap.", 404)
        row = {"builds": [], "verdicts": [], "layer": None, **(recorded or {})}
        if stored:
            row |= {key: value for key, value in _row(stored, records).items() if value is not None or key not in row}
        if recorded and recorded["layer"] is not None:  # That in which the change began, as on the part map.
            row["layer"] = recorded["layer"]
    files = evidence.names(StateDir(state_dir).evidence, id_)
    return row | {"files": files, "missing": None if evidence.CLIP in files else _why_missing(row, files, evidence_mb)}


def notices(state_dir: Path, query: Query) -> dict[str, Any]:
    page = max(1, min(query.whole("page") or 1, 10**9))
    with History(state_dir) as history:
        found = history.notices(limit=PAGE + 1, offset=(page - 1) * PAGE)
    return {"page": page, "per_page": PAGE, "more": len(found) > PAGE, "rows": found[:PAGE]}


def newest_notices(state_dir: Path, count: int) -> list[Any]:
    with History(state_dir) as history:
        return list(history.notices(limit=count))


def _page(query: Query, total: int) -> int:
    return max(1, min(query.whole("page") or 1, -(-total // PAGE)))


def _in_builds(history: History, records: Records, typed: str) -> set[str]:
    """The incidents of the build that is named so, in any case; failing that, of all whose names hold `typed`.

    The event store knows a build only by the machine's name for it. For any other id, the build's record lists them.
    """
    named, own_ids = history.build_names(), records.own_ids()
    known, wanted = [*named, *own_ids], _folded(typed)
    builds = (
        {each for each in known if each == typed}
        or {each for each in known if _folded(each) == wanted}
        or {each for each in known if wanted in _folded(each)}
    )
    recorded = (incident["id"] for build in builds.intersection(own_ids) for incident in records.incidents(build))
    return history.ids_in(builds).union(recorded)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _row(incident: Incident, records: Records) -> Row:
    verdicts = records.verdicts("incident", incident.raised["id"])
    return incident_row(incident) | {"verdict": verdicts[-1]["verdict"] if verdicts else None}


def _why_missing(row: Row, files: list[str], evidence_mb: float) -> str:
    if row["kind"] != "process":
        return "Only a process alarm has pictures and a clip."
    if not evidence_mb and not files:
        return "No pictures or clips are kept: `evidence.max_mb` is 0."
    if 0 <= time.time() - datetime.fromisoformat(row["raised"]).timestamp() < WRITING_S:
        return "The clip is still being recorded."
    if files:
        return "The clip was not kept: the agent stopped before it was written, or it did not fit on the disk."
    return (
        f"Its pictures and clip are gone. The oldest are deleted to keep under `evidence.max_mb`, {evidence_mb:,g} MB, "
        "and none are written while the disk is full."
    )
