"""What the page, `/healthz` and `/metrics` say about the agent."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blast_agent.events import Event, Kind, State

MEASURES = ("peak", "mean", "area", "width", "activity")
"""Those of a reading's measures that users may depend on."""


class Condition(NamedTuple):
    ok: bool
    text: str


@dataclass
class Status:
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
    context: dict[str, Any] = field(default_factory=dict)
    bundle_id: str | None = None
    roi: list[int] | None = None
    trained_fps: float | None = None
    score: float | None = None
    threshold: float | None = None
    measures: dict[str, float] = field(default_factory=dict)
    latency_ms: float | None = None
    alarm_count: int = 0
    outbox: int = 0
    broker_connected: bool | None = None
    revision: int = 0
    """Rises whenever the list of incidents has something new."""

    @property
    def problems(self) -> list[str]:
        causes = [self.open["blind"]["cause"]] if "blind" in self.open else []
        return list(dict.fromkeys(causes + [text for ok, text in self.health.values() if not ok]))
