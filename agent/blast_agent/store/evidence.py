"""Finding an incident's pictures and clip, from any process."""

import re
from pathlib import Path

CLIP = "clip.blast"
FILES = ("before.png", "after.png", "change.png", CLIP, "expected.png")
INCIDENT_ID = re.compile(r"[0-9a-f-]{36}")


def find(folder: Path, incident: str, name: str) -> Path | None:
    """The path of one of an incident's `FILES` under the evidence folder, or None if it is not there."""
    path = folder / incident / name
    return path if INCIDENT_ID.fullmatch(incident) and name in FILES and path.is_file() else None


def names(folder: Path, incident: str) -> list[str]:
    """Those of `FILES` that are kept for an incident."""
    kept = INCIDENT_ID.fullmatch(incident) and (folder / incident).is_dir()
    return [name for name in FILES if kept and find(folder, incident, name)]
