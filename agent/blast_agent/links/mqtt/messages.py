"""What the agent says about itself, apart from how each protocol spells it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from blast_agent.events import Event, State

SHORT_TEXT = 120
MAX_EVENT_BYTES = 8192


@dataclass(frozen=True)
class Telemetry:
    """The numbers of the last second or so. None stands for one that is not known."""

    score: float | None = None
    threshold: float | None = None
    run_length: int | None = None
    p_change: float | None = None
    measures: Mapping[str, float] = field(default_factory=dict)
    fps: float | None = None
    dropped: int | None = None
    latency_ms: float | None = None


@dataclass(frozen=True)
class Status:
    """The agent as a host may see it: without shadow incidents."""

    state: State
    incidents: list[Event]
    alarm_count: int
    last_alarm: Event | None
    bundle_id: str | None
    recipe: str | None
    shadow: bool

    @property
    def alarm(self) -> bool:
        return any(event["kind"] != "blind" for event in self.incidents)

    @property
    def blind(self) -> bool:
        return any(event["kind"] == "blind" for event in self.incidents)


def encode(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode(errors="replace")


def for_the_wire(event: Event, room: int) -> bytes:
    """The event as JSON; or, if that exceeds `room` bytes, a copy without most of its free text."""
    if len(whole := encode(event)) <= min(room, MAX_EVENT_BYTES):
        return whole
    short = encode({**event, "cause": clip(event["cause"], 60), "context": {}, "shortened": True})
    return min(whole, short, key=len)


def clip(text: str, length: int = SHORT_TEXT) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
