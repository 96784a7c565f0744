"""Keeping the hold twice, in the store and in `hold.json`. It is set if either says so."""

import logging
from contextlib import suppress
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.store.schema import COUNTERS_LOST, HOLD
from blast_agent.store.state_dir import NewerNoteError, StateDir, read_note, write_note
from blast_agent.store.writer import Store
from blast_agent.watch.hold import Acknowledgement, Hold, HoldState

log = logging.getLogger(__name__)


def open_hold(store: Store) -> Hold:
    """The hold as the last run left it. It saves itself at each change."""
    path = StateDir(store.path.parent).hold

    def save(state: HoldState, acknowledgement: Acknowledgement | None) -> None:
        if acknowledgement:
            store.acknowledge(acknowledgement)
        store.set_counter(HOLD, int(state.active))
        try:
            write_note(path, **state.model_dump())
        except OSError:  # The store has a reserve for a full disk, and an old note must not contradict it.
            with suppress(OSError):
                path.unlink()

    note, stored = _read(path), store.counter(HOLD, -1)  # Earlier releases kept no note, and never stored 0.
    hold = Hold(note or HoldState(is_new=stored < 0), save)
    if note is None and stored >= 0:
        hold.doubt_signals()
    if stored > 0 and not hold.active:
        hold.set(store.last_process_alarm)
    elif note is None and store.counter(COUNTERS_LOST):
        hold.keep_set(f"{store.path.name} and {path.name} were damaged or deleted")
    hold.save()
    store.set_counter(COUNTERS_LOST, None)
    return hold


def _read(path: Path) -> HoldState | None:
    try:
        if fields := read_note(path):
            note = HoldState(**{key: fields[key] for key in HoldState.model_fields})
            return note if note.alarm is None or note.alarm.keys() >= {"id", "time"} else None
    except NewerNoteError:
        raise
    except (InputError, OSError, ValueError, KeyError):
        log.warning("%s is damaged, and is written again.", path)
    return None
