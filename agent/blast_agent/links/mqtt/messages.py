"""The payloads of the JSON topics and the tags. Sparkplug shares some."""

import json
from collections.abc import Sequence
from typing import Any

from blast_agent.events import Event, utc_now
from blast_agent.status import PlantStatus, Status
from blast_agent.support.numbers import plain

SHORT_TEXT, NOTICE_TEXT = 120, 200
MAX_EVENT_BYTES = 8192


def telemetry_message(status: Status, outbox: int, problems: list[str]) -> dict[str, Any]:
    numbers = ("score", "threshold", "run_length", "p_change", "measures", "dropped", "latency_ms", "progress")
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


def _newest(incidents: Sequence[Event]) -> dict[str, Any] | None:
    if not incidents:
        return None
    # A test alarm must not hide a real one.
    event = max(reversed(incidents), key=lambda event: (event["kind"] != "test", event["time"]))
    alarm = {"id": event["id"], "kind": event["kind"], "time": event["time"], "cause": clip(event["cause"])}
    return alarm | {"onset": event["onset"], "deviation": event["deviation"]}


def state_message(status: PlantStatus) -> dict[str, Any]:
    return {
        "state": status.state,
        "alarm": _newest(status.incidents),
        "process_alarm": _newest([event for event in status.incidents if event["kind"] == "process"]),
        "alarm_count": status.alarm_count,
        "bundle_id": status.bundle_id,
        "self_taught": status.self_taught,
        "recipe": status.recipe,
        "shadow": status.shadow,
        "build": status.build,
        "layer": status.layer,
        "page": status.page,
        "notices": [{"time": each["time"], "text": clip(each["text"], NOTICE_TEXT)} for each in status.notices],
        "hold": status.hold,
        "hold_cause": status.hold_cause,
        "missing": status.missing,
        "test": status.test,
        **status.onsets,
    }


def tag_values(status: PlantStatus) -> dict[str, Any]:
    last = status.last_alarm
    return {
        "state": status.state,
        "hold": status.hold,
        "alarm_id": last and last["id"],
        "cause": last and clip(last["cause"]),
        "onset": last and last["onset"],
        "alarm_count": status.alarm_count,
        **status.onsets,
        "alarm": status.alarm,
        "blind": status.blind,
        "test_count": status.test_count,
        "test": status.test,
        "bundle_id": status.bundle_id,
        "recipe": status.recipe,
        "shadow": status.shadow,
    }


def scalar(value: str | float | None) -> bytes:
    """A tag's payload: text as it is, and switches as 1 and 0. None is `-`: an empty payload would delete the tag."""
    if isinstance(value, float):
        return f"{value:.3f}".encode()
    if isinstance(value, int):
        return b"%d" % value
    return (value or "-").encode(errors="replace")
