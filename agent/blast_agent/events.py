"""Events, in the one form that they take on standard output, in the store and on MQTT."""

import re
import time
import uuid
from datetime import UTC, datetime
from typing import Any, Literal, TypedDict

State = Literal["idle", "learning", "watching", "alarm", "blind"]
Kind = Literal["process", "blind", "test"]
Onset = Literal["sudden", "gradual", "from_start"]


class Deviation(TypedDict):
    """What a fault looks like in the machine's terms."""

    quantity: Literal["power", "speed", "focus", "local", "other"]
    share: float | None
    """The estimated relative change: -0.11 is 11% less."""


class Notice(TypedDict):
    """Advice below an alarm. It opens no incident."""

    id: str
    time: str
    subject: str
    text: str
    frame: int
    device_id: str | None
    bundle_id: str | None
    context: dict[str, Any]


class Event(TypedDict):
    """The raising or the clearing of an incident.

    A plain dict, ready for `json.dumps`; docs/mqtt.md explains its keys.
    """

    event: Literal["raised", "cleared"]
    id: str
    kind: Kind
    time: str
    frame: int
    change_frame: int
    probability: float | None
    region: list[int] | None
    cause: str
    device_id: str | None
    bundle_id: str | None
    context: dict[str, Any]
    position: list[float | None] | None
    """x, y and z of the tool at `change_frame`, in mm."""
    deviation: Deviation | None
    onset: Onset | None
    """How a process fault set in, where that is known."""


def iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def utc_now() -> str:
    return iso(time.time())


def split_age(kind: Kind, cause: str) -> tuple[str, str | None]:
    """A cause without the age that the change had when its alarm was raised, and that age, such as "0.32 s".

    Read later, it would pass for the incident's length.
    """
    if kind == "process" and (age := re.search(r" for ([\d.]+(?:e[+-]?\d+)? s)(?=;|$)", cause)):
        return cause[: age.start()] + cause[age.end() :], age[1]
    return cause, None


def raised(
    kind: Kind,
    frame: int,
    cause: str,
    *,
    change_frame: int | None = None,
    probability: float | None = None,
    region: list[int] | None = None,
    bundle_id: str | None = None,
    position: list[float | None] | None = None,
    deviation: Deviation | None = None,
    onset: Onset | None = None,
) -> Event:
    """Open an incident. Whoever knows the device and the machine's context fills those in."""
    return Event(
        event="raised",
        id=str(uuid.uuid4()),
        kind=kind,
        time=utc_now(),
        frame=frame,
        change_frame=frame if change_frame is None else change_frame,
        probability=probability,
        region=region,
        cause=cause,
        device_id=None,
        bundle_id=bundle_id,
        context={},
        position=position,
        deviation=deviation,
        onset=onset,
    )


def cleared(opened: Event, frame: int, cause: str) -> Event:
    """Close the incident that `opened` began."""
    return {**opened, "event": "cleared", "time": utc_now(), "frame": frame, "cause": cause}


def notice(subject: str, text: str, frame: int, *, bundle_id: str | None = None) -> Notice:
    """Make a notice. Whoever knows the device and the machine's context fills those in."""
    return Notice(
        id=str(uuid.uuid4()),
        time=utc_now(),
        subject=subject,
        text=text,
        frame=frame,
        device_id=None,
        bundle_id=bundle_id,
        context={},
    )
