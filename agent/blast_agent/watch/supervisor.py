"""The layer above the monitors and the fixed limits: frames and context in, labelled events out."""

import math
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

from blast_agent import Monitor, Reading
from blast_agent.context.fields import LABELS, NO_CONTEXT, labels_of, position_of
from blast_agent.context.remarks import Remarks
from blast_agent.errors import FrameShapeError
from blast_agent.events import Event, Kind, Notice, State, cleared, notice, raised
from blast_agent.model.policy import SEEING_FRAMES
from blast_agent.sources.base import Frame
from blast_agent.watch.limits import POOL, LimitCheck, silence_in_words
from blast_agent.watch.sampler import Seen
from blast_agent.watch.self_taught import SelfTaught
from blast_agent.watch.spans import LEARNING, UNUSABLE
from blast_agent.watch.turns import Turns

RECOVERY_S = 0.5
"""How long frames must flow before an outage is over, so that a stuttering camera is one incident."""
_VERSION = version("blast-monitor")

Monitors = Mapping[str | None, Monitor]
"""The monitor of each recipe that has a bundle. The default, under None, watches until the machine names one."""


def _name(bundle_id: str | None, recipe: str | None) -> str:
    return f"{bundle_id} {recipe or ''}".strip()


class Supervisor:
    """Chooses the monitor, keeps the open incidents, and labels events.

    A recipe that is not among `monitors` has a self-taught one.

    Several process incidents may be open, but only one of each other kind. Monitors that take turns, and the fixed
    limits, share the incident of a fault that more than one of them sees. It lasts until none does.

    `now` is in seconds on any one steady clock. A process alarm stays open while the agent is blind:
    nobody has seen the fault end.
    """

    def __init__(
        self,
        monitors: Monitors,
        device_id: str | None = None,
        limits: LimitCheck | None = None,
        taught: SelfTaught | None = None,
    ) -> None:
        self.limits, self.taught = limits or LimitCheck(), taught or SelfTaught()
        self.remarks = Remarks()
        self.notices: list[Notice] = []
        """Those of the last frame."""
        self.context = NO_CONTEXT
        """The machine's latest context. The mapping is replaced, never changed in place."""
        self.labels: dict[str, Any] = {}
        """The recipe, build and layer in it. Replaced only when they change."""
        self.incidents: dict[str, Event] = {}
        """The open incidents by id, oldest first, each with its latest `deviation`."""
        self.open: dict[Kind, Event] = {}
        """The newest of them of each kind."""
        self.revised: list[Event] = []
        """Those whose `deviation` the last frame refined."""
        self.monitor = monitors.get(None) or self.taught.of(None)
        self.reading: Reading | None = None
        """The reading of the last frame that fitted."""
        self.misfit: str | None = None
        """Why the last frame did not fit the bundle."""
        self._monitors = monitors
        self._device_id = device_id
        self.frame = 0
        self._now = 0.0
        self._turns = Turns()
        self._alarms: dict[str, tuple[Monitor, str]] = {}
        """By the id that its monitor gave it, each open alarm's monitor and incident."""
        self._breached: dict[str, str] = {}
        """The incident that each breach of the fixed limits keeps open."""
        self._news: list[Notice] = []
        self._cause = self._unjudged = ""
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
        if "blind" in self.open or (reading := self.reading) is None:
            return True
        return reading.usable and not reading.watched and reading.state != "learning"

    @property
    def bundle_id(self) -> str | None:
        return self.monitor.bundle_id

    @property
    def self_taught(self) -> bool:
        return self.monitor in self.taught.monitors.values()

    @property
    def progress(self) -> float | None:
        """The share that the monitor has seen of what it must, if it cannot watch before it has."""
        reading = self.reading
        if self.bundle_id is None or (reading and reading.state == "learning"):
            return (reading and reading.progress) or 0.0
        return None

    def seen(self) -> Seen:
        """What the last frame counts as in the record."""
        reading, limits = self.reading, self.limits
        assert reading
        learning = reading.state == "learning"
        cause = self._cause if "blind" in self.open else self._unjudged if reading.usable else UNUSABLE
        shares: tuple[str, ...] = ("without_context_s",) if self.remarks.lacking else ()
        if (
            self.progress is not None
            and limits.settings.cover(self.labels.get("recipe"))
            and (limits.lit or not learning)
        ):
            shares = ("limits_only_s",)
        elif learning:
            cause = cause or LEARNING
        state = "alarm_s" if "process" in self.open else "watching_s" if reading.watched or learning else "idle_s"
        # A bundle that has seen no pause watches a dark picture too, but that begins no build.
        dark = reading.watched and reading.measures.get("area", 1) < 1 and self.monitor.expected_pool is not None
        lit = ((reading.watched or learning or limits.lit) and not dark) or bool(self.context.get("laser_on"))
        return Seen(("blind_s",) if cause else (state, *shares), cause, lit, reading, limits.measures)

    def describe(self, **more: object) -> dict[str, Any]:
        """The recipe, bundle and settings that watch now. No secret may go in: reports are shared."""
        recipe, pool = self.labels.get("recipe"), self.limits.pool
        limits = self.limits.settings.of(recipe)
        given = limits.model_dump(exclude_none=True, exclude=None if limits.signals else {"signals"})
        return {
            "recipe": recipe,
            "bundle_id": self.bundle_id,
            "self_taught": self.self_taught,
            "pixel_mm": pool.pixel_mm,
            "level": pool.level,
            "limits": given if self.limits.settings.cover(recipe) else None,
            "version": _VERSION,
            **more,
        }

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
        if afresh:
            self._reset_limits()
            for monitor in self.taught.monitors.values():
                self._let_go(monitor, "the source changed", forget=True)
        why = "the source changed" if afresh else "the bundle changed"
        return self._choose(why) + self._clear_unseen(why)

    def use_limits(self, limits: LimitCheck) -> list[Event]:
        """Take reloaded fixed limits. If they differ, an alarm that only the old ones raised is cleared."""
        if (limits.pool, limits.settings) == (self.limits.pool, self.limits.settings):
            return []
        self.limits, self._breached = limits, {}
        return self._clear_unseen("the limits changed")

    def see(self, frame: Frame, now: float) -> list[Event]:
        """Judge a frame. One of the wrong size sets `misfit` and counts as no frame."""
        self.frame, self.misfit, self._now, self.revised, self.notices = frame.number, None, now, [], []
        events = self.tell(frame.context)
        try:
            reading = self.monitor.update(frame.pixels, frame.time_s, frame.number, context=frame.context)
        except FrameShapeError as error:
            self.misfit = str(error)
            return events
        self.remarks.update(frame.number, frame.time_s, frame.context, reading.watched, reading.picture_only)
        self.notices, self._news = self._news + reading.notices, []
        self._note_unjudged(reading.untrained)
        events += self._take(reading, now) + self._check_limits(frame, reading)
        self.taught.guard_lesson(self.monitor, reading.progress, bool(self._breached))
        return events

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
        """Clear the blind or the test incident."""
        return self._note([cleared(self.open[kind], self.frame, cause)]) if kind in self.open else []

    def release(self, cause: str) -> list[Event]:
        """Clear the process incidents. The monitors keep what they know, and raise a lasting fault anew."""
        self._reset_limits()
        return self._restart([self.monitor], cause, forget=False)

    def end_build(self, cause: str) -> list[Event]:
        """Clear the process incidents, since their part is finished. A fault that goes on is raised anew at once."""
        self.limits.end_build()
        self._breached = {}
        for monitor in self._alarmed():
            self._let_go(monitor, cause)
        return self._clear_unseen(cause)

    def reset(self, cause: str) -> list[Event]:
        """Clear the process incidents, and have every monitor start afresh.

        A self-taught one learns anew if it is in alarm, or blind because the picture is unlike what it learnt.
        """
        self._reset_limits()
        at_odds = self._alarmed() + [self.monitor] * bool(self._unjudged and "blind" in self.open)
        for recipe, monitor in self.taught.monitors.items():
            if monitor in at_odds and monitor.study and monitor.study.bundle:
                monitor.study.forget()
                what = "the process" if recipe is None else f'recipe "{recipe}"'
                self.announce(f"a reset has declared that {what} is normal as it is now")
        return self._restart(self._all(), cause, forget=True)

    def announce(self, why: str) -> None:
        """Give a notice with the next frame, that a monitor must learn."""
        self._news.append(notice("learning", f"{why}, so it is learnt from its next tracks", self.frame))

    def close(self, cause: str) -> list[Event]:
        """Clear every open incident."""
        for monitor in self._alarmed():
            self._let_go(monitor, cause)
        self._breached = {}
        return self._note([cleared(event, self.frame, cause) for event in self.incidents.values()])

    def remember(self) -> dict[str, Any]:
        """The monitors' open faults, by recipe and bundle, for `recall` after a restart."""
        return {name: memory for name, monitor in self._named().items() if (memory := monitor.remember())}

    def recall(self, faults: Mapping[str, Any]) -> None:
        """Before the first frame. What was remembered with another bundle is left out."""
        for recipe, bundle in self.taught.learnt.items():
            if _name(bundle.id, recipe) in faults:
                self.taught.of(recipe)
        for name, monitor in self._named().items():
            if name in faults:
                monitor.recall(faults[name])

    def _named(self) -> dict[str, Monitor]:
        each = (*self.taught.monitors.items(), *self._monitors.items())
        return {_name(monitor.bundle_id, recipe): monitor for recipe, monitor in each}

    def _all(self) -> list[Monitor]:
        return [*self._monitors.values(), *self.taught.monitors.values()]

    def label(self, notice: Notice) -> Notice:
        """A copy that names the device and the machine's context."""
        return {**notice, "device_id": self._device_id, "context": dict(self.labels)}

    def _choose(self, why: str) -> list[Event]:
        """Switch to the present recipe's monitor. `why` is the cause given if that clears an alarm."""
        # With one bundle and no recipes to choose from, the recipe is only a label.
        recipe = None if list(self._monitors) == [None] else self.labels.get("recipe")
        # A machine's recipe 7.0 arrives as "7", and the settings may list it either way.
        chosen = self._monitors.get(recipe) or self._monitors.get(f"{recipe}.0")
        if chosen is None:
            is_new = recipe not in self.taught.monitors
            chosen = self.taught.of(recipe)
            if is_new and recipe is not None and chosen.bundle_id is None:
                self.announce(f'there is no bundle for recipe "{recipe}"')
        if chosen is self.monitor:
            return []
        left, self.monitor, events = self.monitor, chosen, []
        if not self._turns.switch(left, chosen, self._now) or left not in self._all():
            events = self._restart([chosen], why, forget=False)  # The limits follow the recipe by themselves.
        elif self.reading is None or self.reading.state == "blind":
            self._flowing_since = None  # If one of the alternating recipes is blind, recovery starts over.
        return events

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
        if reading.events or reading.revised:
            events += self._take_events(reading)
        if reading.cause and "blind" not in self.open:  # This monitor turned blind before a change of recipe.
            events += self.raise_("blind", reading.cause)
        for monitor in self._turns.overdue(self._alarmed(), self.monitor, now) if self._alarms else ():
            self._let_go(monitor, "the recipe changed")
            events += self._clear_unseen("the recipe changed")
        return events

    def _take_events(self, reading: Reading) -> list[Event]:
        events: list[Event] = []
        # Raised first, so that the plant sees no lull where one incident gives way to another.
        for event in reading.events:
            if event["event"] == "raised" and event["kind"] == "process":
                events += self._share_alarm(event)
        for event in reading.revised:
            self._refine(event)
        for event in reading.events:
            if event["event"] == "cleared" and event["kind"] == "process":
                self._refine(event)
                self._alarms.pop(event["id"], None)
                events += self._clear_unseen(event["cause"])
            elif event["event"] == "raised" and event["kind"] == "blind" and "blind" not in self.open:
                events += self._note([event])
        self.revised = [self.incidents[event["id"]] for event in reading.revised if event["id"] in self.incidents]
        return events

    def _share_alarm(self, alarm: Event) -> list[Event]:
        """Join the present monitor's new alarm to an incident that only others see, or else open one for it."""
        seen = {key for _, key in self._alarms.values()}
        own = {key for monitor, key in self._alarms.values() if monitor is self.monitor}
        alike = [
            event
            for key, event in self.incidents.items()
            if event["kind"] == "process"
            and key not in own
            and (key not in seen or {event["onset"], alarm["onset"]} != {"gradual", "sudden"})
        ]
        incident = max(alike, key=lambda event: event["onset"] == alarm["onset"], default=alarm)
        self._alarms[alarm["id"]] = self.monitor, incident["id"]
        began = alarm["change_frame"]
        remarks = self.remarks.changed(began, self.context) + self.remarks.lacked(began)
        return [] if alike else self._note([{**alarm, "cause": alarm["cause"] + remarks}])

    def _refine(self, alarm: Event) -> None:
        """Take an alarm's latest `deviation`, if it opened its incident. Two monitors' estimates would alternate."""
        if incident := self.incidents.get(alarm["id"]):
            self.incidents[alarm["id"]] = {**incident, "deviation": alarm["deviation"]}
            self.open = {event["kind"]: event for event in self.incidents.values()}

    def _alarmed(self) -> list[Monitor]:
        return list(dict.fromkeys(monitor for monitor, _ in self._alarms.values()))

    def _let_go(self, monitor: Monitor, cause: str, forget: bool = False) -> None:
        """End a monitor's alarms. One whose bundle or source has been replaced always forgets what it knows."""
        end = monitor.finish if forget or monitor not in self._all() else monitor.release
        for event in end(cause):
            self._refine(event)
        self._alarms = {key: alarm for key, alarm in self._alarms.items() if alarm[0] is not monitor}

    def _restart(self, monitors: Iterable[Monitor], cause: str, *, forget: bool) -> list[Event]:
        for monitor in {*monitors, *self._alarmed()}:
            self._let_go(monitor, cause, forget)
        self._usable_frames = 0
        return self._clear_unseen(cause)

    def _reset_limits(self) -> None:
        self.limits.reset()
        self._breached = {}

    def _note_unjudged(self, cause: str | None) -> None:
        """A frame that the bundle was not trained for reads as idle until the monitor turns blind, but is not.

        The first cause stands, since its figures change with each frame.
        """
        self._unjudged = (self._unjudged or cause) if cause else ""

    def _clear_unseen(self, cause: str) -> list[Event]:
        """Clear each process incident that neither a monitor nor the fixed limits see any longer."""
        seen = {*self._breached.values(), *(key for _, key in self._alarms.values())}
        over = [event for key, event in self.incidents.items() if event["kind"] == "process" and key not in seen]
        return self._note([cleared(event, self.frame, cause) for event in over])

    def _check_limits(self, frame: Frame, reading: Reading) -> list[Event]:
        """Check the fixed limits. A signal's breach opens an incident; the pool's shares the newest, if one is open."""
        limits, was_silent = self.limits, self.limits.silent
        limits.update(frame, reading, self.monitor if self.bundle_id else self._monitors.get(None, self.monitor))
        if fallen := [name for name in limits.silent if name not in was_silent]:
            self.notices.append(notice("signal", silence_in_words(fallen), self.frame, bundle_id=self.bundle_id))
        events: list[Event] = []
        for name, breach in (breaches := limits.breaches).items():
            if name in self._breached:
                continue
            if name != POOL or "process" not in self.open:
                event = raised(
                    "process",
                    self.frame,
                    breach.cause + (self.remarks.changed(breach.frame, self.context) if name == POOL else ""),
                    change_frame=breach.frame,
                    position=position_of(breach.context),
                    bundle_id=self.bundle_id,
                    onset="sudden",
                )
                events += self._note([event])
            self._breached[name] = self.open["process"]["id"]
        for name in [name for name in self._breached if name not in breaches]:
            del self._breached[name]
            back = f"{name or 'the pool'} is back within its fixed limits"
            events += self._clear_unseen("the recipe changed" if limits.lapsed(name) else back)
        return events

    def _note(self, events: list[Event]) -> list[Event]:
        labelled: list[Event] = [
            {**event, "device_id": self._device_id, "context": dict(self.labels)} for event in events
        ]
        for event in labelled:
            if event["event"] == "raised":
                self.incidents[event["id"]] = event
            else:
                del self.incidents[event["id"]]
        self.open = {event["kind"]: event for event in self.incidents.values()}
        return labelled
