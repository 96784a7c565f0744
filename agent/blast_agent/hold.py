"""The hold: a request to pause that a process alarm sets, and that stands until somebody acknowledges it."""

import logging
from typing import NamedTuple

from blast_agent.events import Event
from blast_agent.store.writer import Store

log = logging.getLogger(__name__)

_COUNTER = "hold"


class Acknowledgement(NamedTuple):
    """A request to clear the hold, from an operator or the machine."""

    by: str
    """Who gave it, for the log."""
    incident: str | None = None
    """The id of the alarm that was seen, so that a newer one is not acknowledged unseen. None acknowledges any."""


class Hold:
    """The state of the hold signal. It is kept in the event store, and so survives a restart.

    An alarm stays open while its machine is paused, because no good frame comes to clear it, and so it could not set
    the hold again. Once it is both acknowledged and paused it is therefore due to be cleared, and a fault that is
    still there then raises a new one. Each alarm sets the hold anew, and one acknowledgement covers all that are open.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self.active = bool(store.counter(_COUNTER))
        self.alarm: Event | None = None
        """The alarm that last set the hold, unless that was before a restart."""
        self._open: set[str] = set()
        self._paused = False

    def note(self, event: Event, shadow: bool) -> None:
        """Update the hold from an event.

        Call it before the event is committed, so that no crash loses an alarm's hold.
        """
        if event["kind"] != "process" or (event["event"] == "raised" and shadow):
            return
        if event["event"] == "raised":
            self.active, self.alarm, self._paused = True, event, False
            self._open.add(event["id"])
            self._store.set_counter(_COUNTER, 1)
        else:
            self._open.discard(event["id"])

    def acknowledge(self, acknowledgement: Acknowledgement) -> None:
        by, seen = acknowledgement
        if self.active and (seen is None or self.alarm is None or seen == self.alarm["id"]):
            self.active = False
            self._store.set_counter(_COUNTER, None)
            log.info("The hold was acknowledged by %s.", "".join(filter(str.isprintable, by[:100])) or "somebody")
        elif self.active:
            log.warning("An acknowledgement was ignored, since a newer alarm has set the hold.")

    def is_due_to_clear(self, paused: bool) -> bool:
        """Whether to clear the open alarms now. `paused` says that the process is not being watched at this moment."""
        self._paused |= paused
        return bool(self._open) and self._paused and not self.active
