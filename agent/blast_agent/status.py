"""The snapshot of the agent's status that the page, `/healthz`, `/metrics`, systemd and the links all report."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from blast_agent.events import Event, Kind, Notice, State

MEASURES = ("peak", "mean", "area", "width", "activity")
"""The names of the pool's measures that are published, and that users may depend on."""
HEARTBEATS = 2**15
"""The heartbeat stays below this, to fit a PLC's 16-bit word, signed or not."""
STALLED = "the main loop has stalled"


class Condition(NamedTuple):
    """The health of one part, such as the camera or the broker, with a phrase that describes it."""

    ok: bool
    text: str


def onsets(incidents: Iterable[Event]) -> dict[str, bool]:
    """Whether a `gradual` process incident is among these, and whether a `sudden` one is: any that is not gradual."""
    found = {event["onset"] for event in incidents if event["kind"] == "process"}
    return {"gradual": "gradual" in found, "sudden": bool(found - {"gradual"})}


@dataclass(frozen=True)
class PlantStatus:
    """The status as the plant may see it: without shadow incidents, and with a test apart from the real ones."""

    state: State
    incidents: list[Event]
    alarm_count: int
    last_alarm: Event | None
    bundle_id: str | None
    recipe: str | None
    shadow: bool
    hold: bool = False
    heartbeat: int = 0
    build: str | None = None
    layer: int | None = None
    page: str | None = None
    notices: tuple[Notice, ...] = ()
    test_count: int = 0
    hold_cause: str | None = None
    hold_is_new: bool = False
    missing: tuple[str, ...] = ()
    self_taught: bool = False
    progress: float | None = None

    @property
    def alarm(self) -> bool:
        return any(event["kind"] == "process" for event in self.incidents)

    @property
    def test(self) -> bool:
        return any(event["kind"] == "test" for event in self.incidents)

    @property
    def blind(self) -> bool:
        return any(event["kind"] == "blind" for event in self.incidents)

    @property
    def onsets(self) -> dict[str, bool]:
        return onsets(self.incidents)


@dataclass
class Status:
    """A snapshot of the agent.

    Made by the main loop, and not changed once it has been shown. None stands for what is not known.
    """

    device_id: str
    state: State
    health: dict[str, Condition]
    fps: float = 0.0
    unit: str = ""
    frames: int = 0
    dropped: int = 0
    skipped: int = 0
    aiming: bool = False
    shadow: bool = False
    open: dict[Kind, Event] = field(default_factory=dict)
    """The newest open incident of each kind."""
    cause: str | None = None
    """Why the state is `blind` now. The open blind incident is given with this cause, in place of its first."""
    context: dict[str, Any] = field(default_factory=dict)
    bundle_id: str | None = None
    self_taught: bool = False
    """Whether the monitor has no bundle but what it learns by itself."""
    progress: float | None = None
    """From 0 to 1, how far a monitor has come that must learn before it can watch."""
    roi: list[int] | None = None
    trained_fps: float | None = None
    fps_note: str = ""
    """What to show after `fps`: " (assumed)" for a recording that states no rate, else nothing."""
    trained_fps_note: str = ""
    """What to show after `trained_fps`: " (assumed)" if the references stated no rate, else nothing."""
    score: float | None = None
    threshold: float | None = None
    run_length: int | None = None
    p_change: float | None = None
    measures: dict[str, float] = field(default_factory=dict)
    latency_ms: float | None = None
    hold: bool = False
    held_for: Event | None = None
    """The alarm that set the hold last, if that is known."""
    hold_cause: str | None = None
    """Why the hold stands, if that is for no known alarm."""
    hold_is_new: bool = False
    """Whether the state folder knows of no hold yet, so that a link must not clear one that the plant still shows."""
    missing: tuple[str, ...] = ()
    """What the machine gave before and does not now, of `laser_on`, `power` and `speed`."""
    heartbeat: int = 0
    """Rises at each tick of the main loop, and wraps at `HEARTBEATS`."""
    alarm_count: int = 0
    outbox: int = 0
    broker_connected: bool | None = None
    page: str | None = None
    """The address of the agent's page, as another machine would open it."""
    notices: tuple[Notice, ...] = ()
    """The recent notices, newest first."""
    revision: int = 0
    """Rises whenever the list of incidents has something new."""

    @property
    def problems(self) -> list[str]:
        causes = [self.open["blind"]["cause"]] if "blind" in self.open else []
        return list(dict.fromkeys(causes + [text for ok, text in self.health.values() if not ok]))

    def stalled(self) -> "Status":
        """A copy that says `blind`, to report once the main loop has stopped making new ones."""
        return replace(self, state="blind", cause=STALLED, health={"loop": Condition(False, STALLED)} | self.health)

    def for_the_plant(
        self, incidents: list[Event], alarm_count: int, last_alarm: Event | None, test_count: int = 0
    ) -> PlantStatus:
        """The status to publish. The arguments come from `Store.alarms()`, so that it agrees with the events sent."""
        state, kinds = self.state, {event["kind"] for event in incidents}
        if "blind" in kinds:
            state = "blind"
        elif state != "blind" and "process" in kinds:
            state = "alarm"
        elif state == "alarm":
            state = "watching" if self.progress is None else "learning"
        recipe = self.context.get("recipe")
        if (blind := self.open.get("blind")) and self.cause:
            incidents = [blind if event["id"] == blind["id"] else event for event in incidents]
            last_alarm = blind if last_alarm and last_alarm["id"] == blind["id"] else last_alarm
        return PlantStatus(
            state,
            incidents,
            alarm_count,
            last_alarm,
            self.bundle_id,
            recipe,
            self.shadow,
            self.hold,
            self.heartbeat,
            build=self.context.get("build"),
            layer=self.context.get("layer"),
            page=self.page,
            notices=() if self.shadow else self.notices,
            test_count=test_count,
            hold_cause=self.hold_cause,
            hold_is_new=self.hold_is_new,
            missing=self.missing,
            self_taught=self.self_taught,
            progress=self.progress,
        )
