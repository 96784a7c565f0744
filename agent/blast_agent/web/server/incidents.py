"""Incidents and notices for the page, with their evidence."""

import time
import unicodedata
from datetime import datetime
from pathlib import Path
from typing import Any, get_args

from blast_agent.events import Kind
from blast_agent.store import evidence
from blast_agent.store.database import Row
from blast_agent.store.state_dir import StateDir
from blast_agent.store.verdicts import VERDICTS
from blast_agent.views.records import Records
from blast_agent.web.server.asked import BadRequestError, Query

PAGE = 50
WRITING_S = 15.0
"""How long after an alarm its evidence may still be on its way to the disk."""


def newest(state_dir: Path) -> list[Row]:
    folder = StateDir(state_dir).evidence
    with Records(state_dir) as records:
        return [row | {"files": evidence.names(folder, row["id"])} for row in records.search(PAGE)]


def search(state_dir: Path, query: Query) -> dict[str, Any]:
    """One page of the incidents that pass the filters, newest first. A page past the end gives the last."""
    filters: dict[str, Any] = {key: query.time(key) for key in ("since", "until")}
    filters |= {"kind": query.choice("kind", get_args(Kind)), "verdict": query.choice("verdict", (*VERDICTS, "none"))}
    if ids := query.text("ids"):
        filters["ids"] = ids.split(",")[:PAGE]
    with Records(state_dir) as records:
        if build := query.text("build"):
            filters["builds"] = _fitting(records.column("SELECT id FROM builds"), build)
        total = records.count(**filters)
        page = max(1, min(query.whole("page") or 1, -(-total // PAGE)))
        return {
            "total": total,
            "page": page,
            "per_page": PAGE,
            "rows": records.search(PAGE, (page - 1) * PAGE, **filters),
        }


def one(state_dir: Path, id_: str, evidence_mb: float) -> Row:
    with Records(state_dir) as records:
        if (row := records.incident(id_)) is None:
            raise BadRequestError("There is no such incident.", 404)
    files = evidence.names(StateDir(state_dir).evidence, id_)
    return row | {"files": files, "missing": None if evidence.CLIP in files else _why_missing(row, files, evidence_mb)}


def notices(state_dir: Path, query: Query) -> dict[str, Any]:
    page = max(1, min(query.whole("page") or 1, 10**9))
    with Records(state_dir) as records:
        found = records.notices(limit=PAGE + 1, offset=(page - 1) * PAGE)
    return {"page": page, "per_page": PAGE, "more": len(found) > PAGE, "rows": found[:PAGE]}


def newest_notices(state_dir: Path, count: int) -> list[Row]:
    with Records(state_dir) as records:
        return records.notices(limit=count)


def _fitting(ids: list[str], typed: str) -> list[str]:
    """The build that has this id, in any case; failing that, all whose ids hold `typed`."""
    wanted = _folded(typed)
    return (
        [each for each in ids if each == typed]
        or [each for each in ids if _folded(each) == wanted]
        or [each for each in ids if wanted in _folded(each)]
    )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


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
