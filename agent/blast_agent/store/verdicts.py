"""What a person made of an incident or of a whole build. Verdicts are only ever appended; the last one counts.

Whoever gives one leaves it in the state folder as a note. The store's writer takes it from there: the agent if one
runs, and else the giver, for that moment.
"""

import logging
import os
import re
import time
import unicodedata
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from blast_agent.errors import InputError
from blast_agent.events import iso, utc_now
from blast_agent.store.file import StoreFile
from blast_agent.store.reader import Reader
from blast_agent.store.state_dir import FolderInUseError, read_note, write_note

log = logging.getLogger(__name__)

VERDICTS = ("real", "false", "unsure")
OF_A_BUILD = {"real": "faulty", "false": "good", "unsure": "unsure"}
"""What each verdict says of a whole build, as it is shown to people."""
MAX_NOTE, MAX_NAME = 4000, 100
WAIT_S = 20.0
_COLUMNS = {"subject": "subject", "id": "id", "verdict": "verdict", "note": "note", "name": "by", "time": "time"}


def add_verdict(
    state_dir: Path,
    verdict: str,
    *,
    incident: str | None = None,
    build: str | None = None,
    note: str = "",
    by: str = "",
    exact: bool = False,
) -> dict[str, Any]:
    """Store a verdict on an incident, named by any start of its id that fits only one, or on a build.

    A name that several builds had is refused, unless it is an `exact` id. The verdict is in the store when this returns
    it, whether or not an agent runs. Bad input raises `InputError`.
    """
    if verdict not in VERDICTS:
        raise InputError(f"A verdict is real, false or unsure, not {verdict[:40]!r}.")
    if (incident is None) == (build is None):
        raise InputError("Name either an incident or a build.")
    note, by = _text("note", note, MAX_NOTE), " ".join(_text("name", by, MAX_NAME).split())
    with Reader(state_dir) as reader:
        id_ = _find_incident(reader, str(incident)) if build is None else _find_build(reader, build, exact)
    subject = "incident" if build is None else "build"
    stored = {"subject": subject, "id": id_, "verdict": verdict, "note": note, "by": by, "time": utc_now()}
    request = state_dir / f"verdict-{time.time_ns():020d}-{uuid.uuid4().hex}.json"
    try:
        write_note(request, **stored)
        _hand_over(request)
    except OSError as error:
        raise InputError(f"Cannot write to {state_dir}: {error.strerror}. The verdict is not stored.") from None
    return stored


def take(file: StoreFile) -> bool:
    """Move the waiting verdicts into the store, in the order of their giving. Returns whether there were any."""
    taken, requests = [], sorted(file.path.parent.glob("verdict-*.json"))
    for request in requests:
        try:
            note = read_note(request)
            file.put("verdicts", {"request": request.stem} | {key: str(note[name]) for key, name in _COLUMNS.items()})
            taken.append(request)
        except (InputError, OSError, KeyError):
            file.report("verdict", f"{request} cannot be read as a verdict; give it again, and delete that file.")
    if taken == requests:
        file.problems.pop("verdict", None)
    if taken and file.save():
        for request in taken:
            with suppress(OSError):
                request.unlink()
    return bool(taken)


def _hand_over(request: Path) -> None:
    folder, deadline = request.parent, time.monotonic() + WAIT_S
    _give_to_owner(folder)
    while request.exists():
        with suppress(FolderInUseError):
            file = StoreFile(folder, agent=False)
            try:
                take(file)
            finally:
                file.close()
                _give_to_owner(folder)
            deadline = 0.0
        if time.monotonic() > deadline and request.exists():
            raise InputError(
                f"The store did not take the verdict; see whether its disk is full, or the agent hung. "
                f"It waits in {request}, and the agent stores it as soon as it can."
            )
        time.sleep(0.02 * request.exists())


def _give_to_owner(folder: Path) -> None:
    """The agent could not use what root has written in its folder."""
    if os.name == "posix" and os.geteuid() == 0 and (owner := folder.stat()).st_uid:
        for path in (*folder.glob("events.*"), *folder.glob("verdict-*.json")):
            with suppress(FileNotFoundError):
                if path.lstat().st_nlink == 1:
                    os.lchown(path, owner.st_uid, owner.st_gid)


def _text(what: str, text: str, most: int) -> str:
    """`text` without what would steer a terminal, or cannot be stored as UTF-8."""
    if len(text) > most:
        raise InputError(f"The {what} has {len(text):,} characters; at most {most:,} are stored.")
    text = re.sub(r"\r\n?", "\n", text).strip()
    return "".join("\ufffd" if unicodedata.category(c) in ("Cc", "Cs") and c not in "\n\t" else c for c in text)


def _find_build(reader: Reader, build: str, exact: bool) -> str:
    (id_,) = reader.column("SELECT id FROM builds WHERE key = ?", reader.require(build))
    namesakes = list(reader.rows("SELECT id, start FROM builds WHERE name = ? ORDER BY at", id_))
    if len(namesakes) > 1 and id_ == build and not exact:
        choices = (
            f"{row['id']}{'~1' * (row['id'] == id_)}, begun {iso(row['start'])[:19]}Z" for row in namesakes[-10:]
        )
        raise InputError(f'{len(namesakes)} builds were named "{id_}". Which one? Give its id: {"; ".join(choices)}.')
    return str(id_)


def _find_incident(reader: Reader, start: str) -> str:
    start = start.strip().lower()
    if not re.fullmatch(r"[0-9a-f-]{4,36}", start):
        raise InputError(
            f"{start[:40]!r} is not an incident's id. Give at least its first 4 characters, as `blast-agent history` "
            "shows them, or name a build with --build."
        )
    found = reader.column("SELECT id FROM events WHERE id >= ?1 AND id < ?1 || '~' AND edge = 'raised'", start)
    if not found:
        raise InputError(f"There is no incident {start} in {reader.state_dir}; `blast-agent history` lists them.")
    if len(found) > 1:
        raise InputError(f"{start} fits {' and '.join(sorted(found)[:3])}; give more of the id.")
    return str(found[0])
