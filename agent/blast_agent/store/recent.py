"""The machine's context and the open faults, kept so that a restart does not forget them."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from blast_agent.context.fields import parse_context
from blast_agent.store.state_dir import NewerNoteError, read_note, write_note

log = logging.getLogger(__name__)

SAVE_S = 60
CONTEXT_S = 600
"""The longest stop, in seconds, after which what was saved is used. Later the machine may be on another build."""


class Recent:
    """Saves to `recent.json`, from a thread. `context` and `faults` are what the last run saved."""

    def __init__(self, path: Path) -> None:
        self.context: dict[str, Any] = {}
        self.faults: dict[str, Any] = {}
        self._path: Path | None = path
        self._saved: tuple[object, ...] = ()
        self._saving: Future[None] | None = None
        self._writer = ThreadPoolExecutor(1, "recent")
        try:
            if (note := read_note(path)) and 0 <= time.time() - note["time"] < CONTEXT_S:
                self.context, self.faults = parse_context(note["context"]), dict(note.get("faults", {}))
        except NewerNoteError as error:
            self._path = None
            log.warning("%s", error)
        except (OSError, KeyError, TypeError, ValueError, AttributeError):
            log.warning("%s is damaged; starting without the last context.", path)

    def sample(self, context: dict[str, Any], now: float, events: int, faults: Callable[[], dict[str, Any]]) -> None:
        """Save if the recipe, the build or the count of `events` has changed, or once in `SAVE_S` of Unix time."""
        due = (context.get("recipe"), context.get("build"), events, now // SAVE_S)
        if due != self._saved and (self._saving is None or self._saving.done()):
            self._saved = due
            self._saving = self._writer.submit(self._save, context, faults())

    def close(self, context: dict[str, Any], faults: dict[str, Any]) -> None:
        self._writer.shutdown()
        self._save(context, faults)

    def _save(self, context: dict[str, Any], faults: dict[str, Any]) -> None:
        # The layer changes too often to be saved each time, and a stale one would mislead.
        context = context | {"layer": None}
        if self._path:
            try:
                # Version 1 of the note must have `seconds`, which nothing reads any more.
                write_note(self._path, time=int(time.time()), context=context, faults=faults, seconds="")
            except OSError:  # The store reports a full disk.
                # A restart must not take up a recipe that the machine has left, so the old note goes.
                self._saved = ()
                with suppress(OSError):
                    self._path.unlink()
