"""A note of the changes that the store would not take, as when another program has locked it, for the next start."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.store import database
from blast_agent.store.database import Change
from blast_agent.store.state_dir import NewerNoteError, read_note, write_note

FILE_NAME = "unsaved.json"
_BLOBS = ("totals", "indications")


def keep(folder: Path, changes: list[Change], counters: Mapping[str, int]) -> None:
    as_text = [(table, row | {key: row[key].hex() for key in _BLOBS if row.get(key)}) for table, row in changes]
    write_note(folder / FILE_NAME, changes=as_text, counters=counters)


def read(folder: Path) -> tuple[list[Change], dict[str, int]]:
    """What the note holds; nothing if there is none, or it is damaged."""
    try:
        note, tables = read_note(folder / FILE_NAME), database.tables()
        changes = [
            (table, row | {key: bytes.fromhex(row[key]) for key in _BLOBS if row.get(key)})
            for table, row in note["changes"]
            if row.keys() <= tables[table].keys()
        ]
        return changes, {name: int(value) for name, value in note["counters"].items()}
    except NewerNoteError:
        raise
    except (InputError, OSError, KeyError, TypeError, ValueError, AttributeError):
        return [], {}


def forget(folder: Path) -> None:
    with suppress(OSError):
        (folder / FILE_NAME).unlink()
