"""What a person made of an incident or of a whole build. Verdicts are only ever appended; the last one counts."""

import os
import re
import unicodedata
from contextlib import closing
from pathlib import Path
from typing import Any

from blast_agent.errors import InputError
from blast_agent.events import utc_now
from blast_agent.store import database as event_store
from blast_agent.store.history import Filters, History, Incident
from blast_agent.store.records.database import FILE_NAME, explaining, open_records
from blast_agent.store.records.reader import Records
from blast_agent.store.records.writer import KEEP_INCIDENT, stored_incident_values

VERDICTS = ("real", "false", "unsure")
OF_A_BUILD = {"real": "faulty", "false": "good", "unsure": "unsure"}
"""What each verdict says of a whole build, as it is shown to people."""
MAX_NOTE, MAX_NAME = 4000, 100


def add_verdict(
    state_dir: Path,
    verdict: str,
    *,
    incident: str | None = None,
    build: str | None = None,
    note: str = "",
    by: str = "",
) -> dict[str, Any]:
    """Store a verdict on an incident, named by any start of its id that fits only one, or on a build.

    It is on the disk when this returns it, whether or not an agent runs. Bad input raises `InputError`.
    """
    if verdict not in VERDICTS:
        raise InputError(f"A verdict is real, false or unsure, not {verdict[:40]!r}.")
    if (incident is None) == (build is None):
        raise InputError("Name either an incident or a build.")
    note, by = _text("note", note, MAX_NOTE), " ".join(_text("name", by, MAX_NAME).split())
    unrecorded = None
    with Records(state_dir) as records:
        if build is not None:
            subject, id_ = "build", records.build(build)["id"]
        else:
            subject, (id_, unrecorded) = "incident", _find(state_dir, records, str(incident))
    stored = {"subject": subject, "id": id_, "verdict": verdict, "note": note, "by": by, "time": utc_now()}
    path = state_dir / FILE_NAME
    if not path.exists() and os.name == "posix" and os.geteuid() == 0:  # Or the agent could never write to it.
        path.touch()
        os.chown(path, state_dir.stat().st_uid, state_dir.stat().st_gid)
    with explaining("write to", path), closing(open_records(path)) as db, db:
        if unrecorded:
            db.execute(KEEP_INCIDENT.replace("REPLACE", "INSERT OR IGNORE"), stored_incident_values(unrecorded))
        db.execute("INSERT INTO verdicts VALUES (NULL, :subject, :id, :verdict, :note, :by, :time)", stored)
    return stored


def _text(what: str, text: str, most: int) -> str:
    """`text` without what would steer a terminal, or cannot be stored as UTF-8."""
    if len(text) > most:
        raise InputError(f"The {what} has {len(text):,} characters; at most {most:,} are stored.")
    text = re.sub(r"\r\n?", "\n", text).strip()
    return "".join("\ufffd" if unicodedata.category(c) in ("Cc", "Cs") and c not in "\n\t" else c for c in text)


def _find(state_dir: Path, records: Records, start: str) -> tuple[str, Incident | None]:
    """The incident's whole id, and the incident itself if only the event store knows it."""
    start = start.strip().lower()
    if not re.fullmatch(r"[0-9a-f-]{4,36}", start):
        raise InputError(
            f"{start[:40]!r} is not an incident's id. Give at least its first 4 characters, as `blast-agent history` "
            "shows them, or name a build with --build."
        )
    found: dict[str, Incident | None] = dict.fromkeys(records.incident_ids(start))
    if start not in found and (state_dir / event_store.FILE_NAME).is_file():
        only: Filters = {"ids": [start]} if len(start) == 36 else {}
        with History(state_dir) as history:
            stored = {each.raised["id"]: each for each in history.incidents(**only)}
        found = {id_: each for id_, each in stored.items() if id_.startswith(start)} | found
    if not found:
        raise InputError(f"There is no incident {start} in {state_dir}; `blast-agent history` lists them.")
    if len(found) > 1:
        raise InputError(f"{start} fits {' and '.join(sorted(found)[:3])}; give more of the id.")
    return found.popitem()
