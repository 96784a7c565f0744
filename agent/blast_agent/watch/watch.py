"""All that is decided about a run: frames, context and the time go in; events and the record come out."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from blast_agent.context.fields import position_of
from blast_agent.events import Event
from blast_agent.sources.base import Frame
from blast_agent.watch.builds import Build, Builds, Past
from blast_agent.watch.coverage import Coverage
from blast_agent.watch.sampler import Sampler
from blast_agent.watch.spans import NOT_RUNNING, STALLED, STARTING, Sample, Span
from blast_agent.watch.supervisor import Supervisor

BUILD_ENDED = "the build ended"
PATIENCE_S = 0.5
"""The longest wait for a live frame, in seconds, that still counts as watched."""
HUNG_S = 2.0
"""A main loop that stalls for this many seconds has not been watching, since frames wait for it only one second."""


class Placed(NamedTuple):
    """An event with its steady time.

    `since` is when its fault began if it raises one, and from when the incident's length counts if it clears one.
    """

    event: Event
    at: float
    since: float
    layer: int | None = None
    """The layer in which an alarm's fault began, if that is not the one in its `context`."""

    @property
    def as_recorded(self) -> Event:
        """The event with that layer, which is the one that every view of the incident gives."""
        if self.layer is None:
            return self.event
        return {**self.event, "context": self.event["context"] | {"layer": self.layer}}


class Record(NamedTuple):
    """What has changed in the record. `spans` replace all from the first one's `seq` on."""

    spans: list[Span]
    builds: list[Build]


class Watch:
    """Books every moment of one run, sorts it into builds, and places the supervisor's events in both.

    Times are seconds on the steady clock, which is `at` as the run starts and `to_wall` behind the wall clock.
    `describe()` gives what is watching now. A source that is not `live` cannot have begun a build unseen.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        describe: Callable[[], Mapping[str, Any]],
        past: Past,
        at: float,
        to_wall: float,
        *,
        fps: float,
        pause_s: float,
        patience_s: float = PATIENCE_S,
        live: bool = True,
    ) -> None:
        self.supervisor, self._describe = supervisor, describe
        self._coverage = Coverage(past.next_span)
        self._sampler = Sampler(self._add, at if past.until is None else min(at, past.until), fps, patience_s)
        self.builds = Builds(past, at, pause_s, self._cut, live=live)
        self.whole: Build | None = None
        """If set, the record has this as its only build, from the first moment to the last."""
        self._open: dict[str, Placed] = {}
        self._awake_at = self._started_at = at
        self._woke_at = -math.inf  # from the last hang, unless the camera was in trouble before it
        self._sighted_at = at  # when it was last known whether the laser is on
        self._restarted, self._frame_s = past.until is not None, 1 / fps
        self._recording = live or self._restarted  # Before a file's first frame, nothing is missed.
        self._in_trouble, self._outage = False, ("", "")  # the first and the latest words for the camera's trouble
        self.wake(at, to_wall)
        self._sampler.lose(at, {}, NOT_RUNNING)
        self._sampler.flush()
        self._sampler.cause, self._sampler.gap_since = STARTING, at

    @property
    def at(self) -> float:
        """How far time has been booked."""
        return self._sampler.at

    def wake(self, at: float, to_wall: float) -> None:
        """Call at each turn of the main loop, so that a hang and a step of the wall clock are seen."""
        if at - self._awake_at >= HUNG_S and self._sampler.cause != STARTING:
            self.builds.hang(self.at, at)
            self._sampler.lose(at, self.supervisor.context, STALLED)
            self._sampler.flush()
            self._sampler.cause = ""
            self._woke_at = self._woke_at if self._in_trouble else at
        self._awake_at, self._sampler.to_wall, self.builds.to_wall = at, to_wall, to_wall

    def tell(self, context: Mapping[str, Any], said: bool = True) -> list[Placed]:
        """Take the context while no frame comes. `said` is false while its build is only remembered."""
        placed = self._follow_build(context, said) if self._recording else []
        return placed + self.place(self.supervisor.tell(context))

    def see(self, frame: Frame, at: float, said: bool = True) -> list[Placed]:
        """Judge a frame that was captured at `at`."""
        supervisor, sampler = self.supervisor, self._sampler
        if not self._recording:
            self._recording, sampler.at = True, max(sampler.at, at - self._frame_s)
        sampler.reach(at, frame, supervisor.context)
        placed = self._follow_build(frame.context, said)
        events = supervisor.see(frame, at)
        self._in_trouble = False
        if supervisor.misfit:
            return placed + self.place(events)
        if sampler.cause == STARTING and self._restarted:  # Starting is a part of that outage.
            self._blame(self._started_at, NOT_RUNNING)
        seen = supervisor.seen()
        if seen.cause and seen.cause == self._outage[1]:  # The camera has not been back for long enough yet.
            seen = seen._replace(cause=self._outage[0])
        self._follow_sight(sampler.at)
        if seen.reading.usable:
            self._sighted_at = at
        self.builds.see(sampler.at, at, seen.lit)
        placed += self.place(events)
        sampler.see(at, frame, seen)
        return placed

    def wait(self, at: float, trouble: str | None) -> list[Placed]:
        """Call a few times a second. `trouble` is why the camera has given no frame that fits for too long."""
        if not trouble:
            if self._recording:
                self._sampler.wait(at, self.supervisor.context, None)
                self._follow_sight(self.at)
            return []
        # The camera may find other words for one outage as it goes on. The record keeps the first.
        trouble = STALLED if at - self._woke_at < HUNG_S else trouble  # Nobody took its frames.
        self._outage = (self._outage[0] if self._in_trouble and self._outage[0] != STALLED else trouble, trouble)
        self._sampler.wait(at, self.supervisor.context, self._outage[0])
        if not self._in_trouble:
            self._blame(self._sampler.gap_since, trouble)
        self._recording = self._in_trouble = True
        self._follow_sight(self.at)
        return self.place(self.supervisor.lose_frames(trouble))

    def place(self, events: Iterable[Event]) -> list[Placed]:
        """Date events that the supervisor has just made. Every one must pass through here."""
        placed = []
        for event in events:
            if event["event"] == "raised":
                self._open[event["id"]] = each = self._trace_back(event)
            else:
                opened = self._open.pop(event["id"])
                each = Placed(event, self.at, opened.since if event["kind"] == "blind" else opened.at)
            placed.append(each)
        return placed

    def as_recorded(self, event: Event) -> Event:
        """An open incident's latest event, with the layer in which it began."""
        return self._open[event["id"]]._replace(event=event).as_recorded

    def close(self, at: float, cause: str, *, ended: bool) -> list[Placed]:
        """The run stops. `ended` says that the build is over too."""
        if not ended:
            self._sampler.wait(at, self.supervisor.context, None)
        self._sampler.flush()
        self.builds.close(self.at, ended)
        return self.place(self.supervisor.close(cause))

    def flush(self) -> None:
        """End the sample in progress."""
        self._sampler.flush()

    def take(self) -> Record:
        """What has changed since the last call."""
        spans = self._coverage.take(self._sampler.sample)
        builds = self.builds.take(spans[0].at if spans else self.at, self.at)
        if self.whole:
            self.whole.until, builds = self.at, [self.whole]
        return Record(spans, builds)

    def _follow_build(self, context: Mapping[str, Any], said: bool) -> list[Placed]:
        if (ended := self.builds.hear(self.at, context, said, "process" in self.supervisor.open)) is None:
            return []
        raised = [each.at for each in self._open.values() if each.event["kind"] == "process"]
        if raised and min(raised) > ended:  # The build turns out to have ended before them, so they are the next one's.
            return []
        return self.place(self.supervisor.end_build(BUILD_ENDED))

    def _follow_sight(self, at: float) -> None:
        """A build can begin unseen in an outage of the camera, unless the machine says that the laser is off."""
        if self.supervisor.context.get("laser_on") is False:
            self._sighted_at = at
        elif at - self._sighted_at >= HUNG_S and self._sampler.cause not in ("", STARTING, NOT_RUNNING):
            self.builds.lose_sight(self._sighted_at, at)

    def _trace_back(self, event: Event) -> Placed:
        """Find when and where a fault began. Blindness is booked from then; an alarm is no older than its build."""
        began, layer, place = self.at, None, self.supervisor.context
        if found := event["change_frame"] < event["frame"] and self._sampler.look_up(event["change_frame"]):
            began, layer, place = found
        if event["kind"] == "blind":
            began = min(began, self._sampler.gap_since)
            if found:
                self._blame(began, event["cause"])
        elif (build := self.builds.current) and began < build.at:
            began, layer = build.at, None
        event["position"] = event["position"] or position_of(place)
        return Placed(event, self.at, began, None if layer == event["context"].get("layer") else layer)

    def _blame(self, since: float, cause: str) -> None:
        self._sampler.flush()
        self._coverage.blame(since, cause)

    def _cut(self, at: float) -> float:
        self._sampler.flush()
        return self.at if (cut := self._coverage.cut(at)) is None else cut

    def _add(self, sample: Sample) -> None:
        self._coverage.add(sample)
        self.builds.count(sample, self._describe)
        if self.whole:
            self.whole.count(sample, self._describe())
