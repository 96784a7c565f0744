"""What a restart should not forget: the machine's context, and the last hours for the page's strip."""

import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from blast_agent.context.fields import parse_context
from blast_agent.events import State
from blast_agent.store.state_dir import NewerNoteError, read_note, write_note

log = logging.getLogger(__name__)

LONGEST_S = 12 * 3600
BINS = 300
SAVE_S = 60
CONTEXT_S = 600
"""After a longer stop, the machine may well be on another build."""
DOWN, ALARM, BLIND, IDLE = b" ab0"
"""One character a second. The digits say how many ninths of it were spent watching rather than idle."""


class Recent:
    def __init__(self, path: Path) -> None:
        self.context: dict[str, Any] = {}
        self._path: Path | None = path
        self._past = (int(time.time()), b"")
        self._samples: list[State] = []
        self._saved: tuple[object, ...] = ()
        self._saving: Future[None] | None = None
        self._writer = ThreadPoolExecutor(1, "recent")
        try:
            if note := read_note(path):
                self._past = (int(note["time"]), note["seconds"].encode())
                if 0 <= time.time() - note["time"] < CONTEXT_S:
                    self.context = parse_context(note["context"])
        except NewerNoteError as error:
            self._path = None
            log.warning("%s", error)
        except (OSError, KeyError, TypeError, ValueError, AttributeError):
            log.warning("%s is damaged; starting without the last context.", path)

    def sample(self, state: State, context: dict[str, Any], now: float) -> None:
        """Call several times a second, with Unix time."""
        end, seconds = self._past
        if (second := int(now)) != end:
            if second < end:
                seconds = seconds[: second - end]
            else:
                gap = min(second - end - 1, LONGEST_S)
                seconds += bytes([self._summary(), *[DOWN] * gap])
            self._past, self._samples = (second, seconds[-LONGEST_S:]), []
        self._samples.append(state)
        due = (context.get("recipe"), context.get("build"), second // SAVE_S)
        if due != self._saved and (self._saving is None or self._saving.done()):
            self._saved, self._saving = due, self._writer.submit(self._save, context)

    def backdate_blindness(self, late_s: float) -> None:
        end, seconds = self._past
        count = min(round(late_s), len(seconds))
        self._past = (end, seconds[: len(seconds) - count] + bytes([BLIND] * count))

    def close(self, context: dict[str, Any]) -> None:
        self._writer.shutdown()
        self._save(context)

    def strip(self) -> dict[str, Any]:
        """All that is known, as each bin's share of time in each state."""
        end, seconds = self._past
        known = len(seconds.lstrip())
        window = BINS * max(1, -(-known // BINS))
        codes = np.frombuffer(seconds.rjust(window)[-window:], np.uint8).reshape(BINS, -1)
        calm = (codes >= IDLE) & (codes <= IDLE + 9)
        watching = np.where(calm, codes - IDLE, 0) / 9
        shares = {"watching": watching, "idle": calm - watching, "alarm": codes == ALARM, "blind": codes == BLIND}
        means = {state: share.mean(axis=1).round(3).tolist() for state, share in shares.items()}
        return {"start": end - window, "end": end, "shares": means}

    def _save(self, context: dict[str, Any]) -> None:
        # The layer changes too often to be saved each time, and a stale one would mislead.
        context = context | {"layer": None}
        end, seconds = self._past
        if self._path:
            with suppress(OSError):  # The store reports a full disk.
                write_note(self._path, time=end, context=context, seconds=seconds.decode())

    def _summary(self) -> int:
        if not self._samples:
            return DOWN
        if "alarm" in self._samples:
            return ALARM
        if "blind" in self._samples:
            return BLIND
        return IDLE + round(9 * self._samples.count("watching") / len(self._samples))
