"""The layer above the monitors that `replay` and `run` share: frames and context in, labelled events out. No I/O."""

import math
from collections.abc import Mapping
from typing import Any

from blast_agent import Monitor, Reading
from blast_agent.context.fields import LABELS, NO_CONTEXT, labels_of, position_of
from blast_agent.errors import FrameShapeError
from blast_agent.events import Event, Kind, Notice, State, cleared, raised
from blast_agent.model.policy import SEEING_FRAMES
from blast_agent.pool.limits import LimitCheck
from blast_agent.sources.base import Frame
from blast_agent.turns import Turns

RECOVERY_S = 0.5
"""How long frames must flow before an outage is over, so that a stuttering camera is one incident."""

Monitors = Mapping[str | None, Monitor]
"""The monitor of each recipe. The key None holds the default, which watches until the machine names a recipe."""


class Supervisor:
    """Chooses the monitor, keeps at most one incident of each kind open, and labels events.

    `now` is in seconds on any one steady clock. A process alarm stays open while the agent is blind:
    nobody has seen the fault end.
    """

    def __init__(self, monitors: Monitors, device_id: str | None = None, limits: LimitCheck | None = None) -> None:
        self.limits = limits or LimitCheck()
        self.context = NO_CONTEXT
        """The machine's latest context. The mapping is replaced, never changed in place."""
        self.labels: dict[str, Any] = {}
        """The recipe, build and layer in it. Replaced only when they change."""
        self.open: dict[Kind, Event] = {}
        self.monitor: Monitor | None = monitors.get(None)
        self.reading: Reading | None = None
        """The reading of the last frame; None if no monitor could take it."""
        self.misfit: str | None = None
        """Why the last frame did not fit the bundle."""
        self._monitors = monitors
        self._device_id = device_id
        self.frame = 0
        self._now = 0.0
        self._turns = Turns()
        self._cause = ""
        self._flowing_since: float | None = -math.inf
        self._usable_frames = SEEING_FRAMES
        """The usable frames since the last reset or outage.

        Blindness ends only after a few, because a monitor takes seconds to report a frozen picture.
        """

    @property
    def state(self) -> State:
        if "blind" in self.open or self.reading is None:
            return "blind"
        if "process" in self.open:
            return "alarm"
        return "watching" if self.reading.state == "alarm" else self.reading.state

    @property
    def cause(self) -> str | None:
        """Why the state is `blind` now. It can change within one incident."""
        if "blind" in self.open:
            return self._cause
        return "no frame yet" if self.reading is None else None

    @property
    def paused(self) -> bool:
        """Whether the process is out of sight: the laser is off, or the agent is blind."""
        return "blind" in self.open or self.reading is None or (self.reading.usable and not self.reading.watched)

    @property
    def bundle_id(self) -> str | None:
        return self.monitor.bundle_id if self.monitor else None

    def tell(self, context: Mapping[str, Any]) -> list[Event]:
        """Take a new context, and switch monitors if the recipe changed. `see` does this with each frame's context."""
        self.context, labels = context, self.labels
        for key in LABELS:
            if context.get(key) != labels.get(key):
                self.labels = labels_of(context)
                return self._choose("the recipe changed")
        return []

    def use(self, monitors: Monitors, *, afresh: bool = False) -> list[Event]:
        """Take reloaded bundles. One that is unchanged carries on where it was, unless `afresh`."""
        self._monitors = {
            recipe: old
            if not afresh and (old := self._monitors.get(recipe)) and old.bundle_id == new.bundle_id
            else new
            for recipe, new in monitors.items()
        }
        return self._choose("the source changed" if afresh else "the bundle changed")

    def use_limits(self, limits: LimitCheck) -> list[Event]:
        """Take reloaded fixed limits. If they differ, an alarm that only the old ones raised is cleared."""
        if (limits.pool, limits.settings) == (self.limits.pool, self.limits.settings):
            return []
        self.limits = limits
        return [] if self._turns.alarmed else self.clear("process", "the limits changed")

    def see(self, frame: Frame, now: float) -> list[Event]:
        """Judge a frame. One of the wrong size sets `misfit` and counts as no frame."""
        self.frame, self.misfit, self._now = frame.number, None, now
        events = self.tell(frame.context)
        if self.monitor is None:
            return events + self._unknown_recipe() + self._check_limits(frame)
        try:
            reading = self.monitor.update(frame.pixels, frame.time_s, frame.number, context=frame.context)
        except FrameShapeError as error:
            self.misfit = str(error)
            return events
        return events + self._take(reading, now) + self._check_limits(frame)

    def lose_frames(self, cause: str) -> list[Event]:
        """Raise the blind incident, because no frame that fits has come for too long."""
        self._flowing_since, self._usable_frames = None, 0
        return self.raise_("blind", cause)

    def raise_(self, kind: Kind, cause: str) -> list[Event]:
        """Open an incident of this kind, unless one is open."""
        if kind == "blind":
            self._cause = cause
        if kind in self.open:
            return []
        return self._note(
            [raised(kind, self.frame, cause, bundle_id=self.bundle_id, position=position_of(self.context))]
        )

    def clear(self, kind: Kind, cause: str) -> list[Event]:
        return self._note([cleared(self.open[kind], self.frame, cause)]) if kind in self.open else []

    def reset(self, cause: str) -> list[Event]:
        """Clear a process alarm and have the monitor start afresh."""
        for monitor in filter(None, {self.monitor, *self._turns.alarmed}):
            monitor.finish(cause)
        self._turns.alarmed.clear()
        self.limits.reset()
        self._usable_frames = 0
        return self.clear("process", cause)

    def close(self, cause: str) -> list[Event]:
        """Clear every open incident."""
        return [event for kind in list(self.open) for event in self.clear(kind, cause)]

    def label(self, notice: Notice) -> Notice:
        """A copy that names the device and the machine's context."""
        return {**notice, "device_id": self._device_id, "context": dict(self.labels)}

    def _choose(self, why: str) -> list[Event]:
        """Switch to the present recipe's monitor. `why` is the cause given if that clears an alarm."""
        # With one bundle and no recipes to choose from, the recipe is only a label.
        recipe = self.labels.get("recipe") if any(self._monitors) else None
        # A machine's recipe 7.0 arrives as "7", and the settings may list it either way.
        chosen = self._monitors.get(recipe) or self._monitors.get(f"{recipe}.0")
        if chosen is self.monitor:
            return []
        left, self.monitor, events = self.monitor, chosen, []
        if not self._turns.switch(left, chosen, self._now):
            events = self.reset(why)
        elif self.reading is None or self.reading.state == "blind":
            self._flowing_since = None  # If one of the alternating recipes is blind, recovery starts over.
        if chosen is None:
            self.reading = None
            events += self._unknown_recipe()
        return events

    def _unknown_recipe(self) -> list[Event]:
        if (recipe := self.labels.get("recipe")) is None or not self._monitors:
            return self.raise_("blind", "the settings name no bundle, so only the fixed limits watch")
        return self.raise_("blind", f'the settings name no bundle for recipe "{recipe}"')

    def _take(self, reading: Reading, now: float) -> list[Event]:
        self.reading = reading
        self._usable_frames += reading.usable
        events: list[Event] = []
        if reading.cause:
            if not reading.watched or "blind" not in self.open:  # A good frame after an outage revives no older cause.
                self._cause = reading.cause
        elif "blind" in self.open:  # The end of blindness is decided here, whoever raised it.
            if self._flowing_since is None:
                self._flowing_since = now
            if now - self._flowing_since >= RECOVERY_S and self._usable_frames >= SEEING_FRAMES:
                events += self.clear("blind", "watching again")
        for event in reading.events:
            if event["kind"] == "process":
                events += self._share_alarm(event)
            elif event["event"] == "raised" and "blind" not in self.open:
                events += self._note([event])
        if reading.cause and "blind" not in self.open:  # This monitor turned blind before a change of recipe.
            events += self.raise_("blind", reading.cause)
        for monitor in self._turns.overdue(self.monitor, now) if self._turns.alarmed else ():
            monitor.finish("the recipe changed")
            events += self._end_alarm(monitor, "the recipe changed")
        return events

    def _share_alarm(self, event: Event) -> list[Event]:
        """Merge the present monitor's `raised` or `cleared` into the one process incident that all monitors share."""
        assert self.monitor
        if event["event"] == "cleared":
            return self._end_alarm(self.monitor, event["cause"])
        self._turns.alarmed.add(self.monitor)
        return [] if "process" in self.open else self._note([event])

    def _end_alarm(self, monitor: Monitor, cause: str) -> list[Event]:
        self._turns.alarmed.discard(monitor)
        return [] if self._turns.alarmed or self.limits.breach else self.clear("process", cause)

    def _check_limits(self, frame: Frame) -> list[Event]:
        """Check the fixed limits. A breach shares the monitors' process incident."""
        limits, before = self.limits, self.limits.breach
        limits.update(frame, self.reading, self.monitor or self._monitors.get(None))
        if (breach := limits.breach) and "process" not in self.open:
            cause, first, place = breach.cause, breach.frame, position_of(breach.context)
            event = raised("process", self.frame, cause, change_frame=first, position=place, bundle_id=self.bundle_id)
            return self._note([event])
        if before and not breach and not self._turns.alarmed:
            return self.clear("process", "the pool is back within its fixed limits")
        return []

    def _note(self, events: list[Event]) -> list[Event]:
        labelled: list[Event] = [
            {**event, "device_id": self._device_id, "context": dict(self.labels)} for event in events
        ]
        for event in labelled:
            if event["event"] == "raised":
                self.open[event["kind"]] = event
            else:
                self.open.pop(event["kind"], None)
        return labelled
