"""The hold: a request to pause that a process alarm sets, and that stands until a new acknowledgement.

Links only pass on what they hear. Whether that acknowledges is decided here, by one rule for all of them.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

from pydantic import BaseModel

from blast_agent.events import Event

log = logging.getLogger(__name__)

COMMAND = "the MQTT command"
TOPIC, METRIC, NODE = "the topic command/acknowledge", "a Sparkplug host", "the controller"
"""The acknowledge signals, by the names that the log and the record give them."""


@dataclass(frozen=True)
class Acknowledgement:
    """A request to clear the hold, from an operator or the machine."""

    by: str
    """Who gave it. Empty if that is not known."""
    incident: str | None = None
    """The id of the alarm that was seen, so that a newer one is not acknowledged unseen. None acknowledges any."""
    through: str = COMMAND
    arrived: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class Level:
    """A value of an acknowledge signal. A bit acknowledges when it rises, and a count when it changes."""

    by: str
    value: float
    found: bool = False
    """Whether this is how the link found the signal, so that nobody knows since when it has been so."""
    arrived: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class Standing:
    """The plant still shows a hold, which an agent with a new state folder knows nothing of."""

    on: str


HoldMessage = Acknowledgement | Level | Standing


class HoldState(BaseModel):
    """All that the hold must remember across a restart."""

    active: bool = False
    is_new: bool = False
    alarm: dict | None = None
    cause: str | None = None
    levels: dict[str, float | None] = {}
    """The last value of each signal; None if it may have risen unheard. One that was never heard is at rest."""
    counts: dict[str, float] = {}
    """The last value but 0, unless that was a 1 which has been heard to fall."""


class Hold:
    """The state of the hold signal. `save` gets it at each change, with any acknowledgement that made it.

    An alarm stays open while its machine is paused, because no good frame comes to clear it, and so it could not set
    the hold again. Once it is both acknowledged and paused it is therefore due to be cleared, and a fault that is
    still there then raises a new one. Each alarm sets the hold anew, and one acknowledgement covers all that are open.
    """

    def __init__(self, state: HoldState, save: Callable[[HoldState, Acknowledgement | None], None]) -> None:
        self._state, self._keep = state, save
        self._open: set[str] = set()
        self._ignored: dict[str, str] = {}
        self._paused, self._set_at = False, -math.inf

    @property
    def active(self) -> bool:
        return self._state.active

    @property
    def is_new(self) -> bool:
        """Whether no hold has been known in this state folder, so that one which the plant shows is to be believed."""
        return self._state.is_new

    @property
    def alarm(self) -> Event | None:
        """The alarm that set the hold last, while it stands and if that is known."""
        return cast(Event | None, self._state.alarm)

    @property
    def cause(self) -> str | None:
        """Why the hold stands, if that is not for a known alarm."""
        return self._state.cause

    @property
    def problem(self) -> str | None:
        """That, and which signals have failed to acknowledge it."""
        return " ".join(filter(None, [self.cause, *self._ignored.values()])) or None

    def note(self, event: Event, shadow: bool, *, broker_heard: bool = True) -> None:
        """Update the hold from an event. Call it before the event is committed, so that no crash loses the hold."""
        if event["kind"] != "process" or (event["event"] == "raised" and shadow):
            return
        if event["event"] == "raised":
            self.set(event)
            self._open.add(event["id"])
            if not broker_heard:
                self.doubt_signals()
            self.save()
        else:
            self._open.discard(event["id"])

    def hear(self, message: HoldMessage) -> None:
        if isinstance(message, Standing):
            if self.is_new:
                self.keep_set(f"the state folder is new, and {message.on} still shows a hold")
                self.save()
        elif isinstance(message, Level):
            self._follow(message)
        else:
            self._acknowledge(message)

    def is_due_to_clear(self, paused: bool) -> bool:
        """Whether to clear the open alarms now. `paused` says that the process is not being watched at this moment."""
        self._paused |= paused
        return bool(self._open) and self._paused and not self.active

    def set(self, alarm: Event | None) -> None:
        state = self._state
        state.active, state.is_new, state.alarm, state.cause = True, False, dict(alarm) if alarm else None, None
        self._paused, self._set_at, self._ignored = False, time.monotonic(), {}

    def keep_set(self, why: str) -> None:
        """Set the hold because nobody knows whether it stood."""
        self.set(None)
        self._state.cause = f"The hold is set because its state was lost: {why}. Check the build, and acknowledge."
        self.doubt_signals()
        log.error("%s", self._state.cause)

    def doubt_signals(self) -> None:
        """A signal that comes through the broker cannot be read, so it must now be heard at rest before it counts."""
        self._state.levels |= {by: None for by in (TOPIC, METRIC) if not self._state.levels.get(by)}

    def save(self, acknowledgement: Acknowledgement | None = None) -> None:
        self._keep(self._state, acknowledgement)

    def _follow(self, level: Level) -> None:
        state, by, value = self._state, level.by, level.value
        before = None if level.found else state.levels.get(by, 0.0)
        # A gateway that restarts may show a count or a stuck bit as 0 before it has the real one again.
        is_new = before is not None and value not in (0, before, state.counts.get(by))
        if value != state.levels.get(by, 0.0):
            state.levels[by] = value
            if value:
                state.counts[by] = value
            elif before == 1:
                state.counts.pop(by, None)
            self.save()
        if is_new:
            self._acknowledge(Acknowledgement("", None, by, level.arrived))
        elif value and self.active and not level.found and by not in self._ignored:
            self._ignored[by] = f"The hold stands: {by} gives {value:g}, which is not new. Send 0 first, or count on."
            log.warning("%s", self._ignored[by])

    def _acknowledge(self, given: Acknowledgement) -> None:
        state = self._state
        if not state.active:
            return
        if given.arrived < self._set_at or given.incident not in (None, state.alarm["id"] if state.alarm else ""):
            log.warning("An acknowledgement was ignored, since it is not for the alarm that has set the hold.")
            return
        state.active, state.alarm, state.cause, self._ignored = False, None, None, {}
        given = replace(given, by="".join(filter(str.isprintable, given.by[:100])))
        self.save(given)
        log.info("The hold was acknowledged by %s through %s.", given.by or "somebody", given.through)
