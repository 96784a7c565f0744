"""The payloads that the JSON topics and Sparkplug share."""

import json
from typing import Any

from blast_agent.events import Event, utc_now
from blast_agent.status import Status
from blast_agent.support.numbers import plain

SHORT_TEXT = 120
MAX_EVENT_BYTES = 8192


def telemetry_message(status: Status, outbox: int, problems: list[str]) -> dict[str, Any]:
    numbers = ("score", "threshold", "run_length", "p_change", "measures", "dropped", "latency_ms")
    message = {"time": utc_now(), **{name: getattr(status, name) for name in numbers}, "fps": round(status.fps, 2)}
    return plain(message | {"outbox": outbox, "problems": [clip(text, 300) for text in problems]})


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
