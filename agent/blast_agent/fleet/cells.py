"""What the fleet page knows of each cell (one agent and its camera), from the agent's messages. No I/O."""

import re
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from blast_agent.events import Kind, State, split_age
from blast_agent.fleet.settings import MAX_CELLS, is_page_address
from blast_agent.links.mqtt.messages import clip

TOPICS = ("status", "state", "telemetry")
MAX_PAYLOAD = 1 << 16
MOST_LINES = 5
WORST_FIRST = ("alarm", "hold", "silent", "blind", "stopped", "test", "learning", "watching", "idle", "unknown")
"""The conditions of a cell, in the page's order.

`silent` is dead, hung or cut off; `unknown` is every cell while the broker is away.
"""

Text = Annotated[str, AfterValidator(lambda text: clip(text, 300))]


class _Alarm(BaseModel):
    kind: Kind
    time: Text
    cause: Text


class _Notice(BaseModel):
    time: Text
    text: Text


class _State(BaseModel):
    """The topic `state`. An older agent sends fewer keys, and a newer one may send more."""

    state: State
    alarm: _Alarm | None = None
    process_alarm: _Alarm | None = None
    hold: bool = False
    hold_cause: Text | None = None
    shadow: bool = False
    bundle_id: Text | None = None
    self_taught: bool = False
    recipe: Text | None = None
    build: Text | None = None
    layer: int | None = None
    page: str | None = None
    notices: list[_Notice] = []


class _Telemetry(BaseModel):
    problems: list[Text] = []
    progress: float | None = Field(default=None, ge=0, le=1)


@dataclass
class _Cell:
    heard: float | None = None
    """When its last message came, by this machine's steady clock. A retained message does not count."""
    status: bytes | None = None
    state: _State | None = None
    problems: list[str] = field(default_factory=list)
    progress: float | None = None
    unreadable: set[str] = field(default_factory=set)


class Fleet:
    """The last known state of every cell.

    One thread may tell it messages while another asks for its view. Times are seconds on one steady clock.
    """

    def __init__(self, expected: Mapping[str, str | None], silent_after_s: float) -> None:
        self._expected, self._silent_after_s = expected, silent_after_s
        self._cells = {name: _Cell() for name in expected}
        self._lock = threading.Lock()
        self._connected: float | None = None
        self._problem: str | None = "Connecting to the broker."

    def connected(self, now: float) -> None:
        with self._lock:
            self._connected, self._problem = now, None

    def disconnected(self, problem: str) -> None:
        with self._lock:
            self._connected, self._problem = None, problem

    def take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """One message on `blast/<cell>/<one of TOPICS>`. Deleting a cell's retained `status` removes the cell."""
        _, name, kind = topic.split("/")
        with self._lock:
            if not payload:
                if kind == "status" and name not in self._expected:
                    self._cells.pop(name, None)
                return
            if name not in self._cells and len(self._cells) >= MAX_CELLS:
                self._problem = f"There are more than {MAX_CELLS:,} cells, and the rest are not shown."
                return
            cell = self._cells.setdefault(name, _Cell())
            if not retained and payload != b"offline":  # The broker sends the will, long after the agent's last word.
                cell.heard = now
            (cell.unreadable.discard if _read(cell, kind, payload) else cell.unreadable.add)(kind)

    def view(self, now: float) -> dict[str, Any]:
        """What the page shows."""
        with self._lock:
            rows = [self._row(name, cell, now) for name, cell in self._cells.items()]
            problem = self._problem
        rows.sort(key=_rank)
        return {"problem": problem, "order": WORST_FIRST, "cells": rows}

    def _row(self, name: str, cell: _Cell, now: float) -> dict[str, Any]:
        state = (cell.state or _State(state="blind")).model_dump()
        condition, reason = self._condition(cell, now)
        page = self._expected.get(name) or state["page"]
        unreadable = [f"Its last message on `{kind}` could not be read." for kind in sorted(cell.unreadable)]
        if alarm := state.pop("process_alarm") or state["alarm"]:
            alarm["cause"] = split_age(alarm["kind"], alarm["cause"])[0]
        return state | {
            "alarm": alarm,
            "name": name,
            "condition": condition,
            "reason": reason,
            "silent_s": int(now - cell.heard) if condition == "silent" and cell.heard is not None else None,
            "page": page if page and is_page_address(page) else None,
            "notices": state["notices"][:MOST_LINES],
            "problems": unreadable + cell.problems,
        }

    def _condition(self, cell: _Cell, now: float) -> tuple[str, str | None]:
        if self._connected is None:
            return "unknown", None
        if cell.status == b"stopped":
            return "stopped", "The agent was stopped."
        if cell.status == b"offline":
            return "silent", "The agent lost its connection to the broker."
        if cell.state is None or "state" in cell.unreadable:
            return "silent", "The agent has not told its state."
        # A hung agent stays `online`, but its telemetry stops.
        if now - max(self._connected, cell.heard or self._connected) > self._silent_after_s:
            return "silent", "The agent sends nothing."
        state = cell.state
        blind = None
        if state.state == "blind":
            blind = (
                f"Also blind: {state.alarm.cause}." if state.alarm and state.alarm.kind == "blind" else "Also blind."
            )
        if state.process_alarm or (state.state == "alarm" and not (state.alarm and state.alarm.kind == "test")):
            return "alarm", blind
        if state.hold:
            return "hold", " ".join(filter(None, [state.hold_cause or "An alarm waits to be acknowledged.", blind]))
        if state.alarm and state.alarm.kind == "test" and state.state != "blind":
            return "test", None
        learning = cell.progress is not None and state.state in ("learning", "idle")
        return state.state, f"Not watched yet: {cell.progress:.0%} learnt." if learning else None


def _rank(row: Mapping[str, Any]) -> tuple[object, ...]:
    """Worst first; then by name, with cell-2 before cell-10."""
    name = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), row["name"])
    return WORST_FIRST.index(row["condition"]), not row["problems"], not row["notices"], name


def _read(cell: _Cell, kind: str, payload: bytes) -> bool:
    """Put a message's content into `cell`, and say whether it could be read."""
    if len(payload) > MAX_PAYLOAD:
        return False
    try:
        if kind == "state":
            cell.state = _State.model_validate_json(payload)
        elif kind == "telemetry":
            telemetry = _Telemetry.model_validate_json(payload)
            cell.problems, cell.progress = telemetry.problems[:MOST_LINES], telemetry.progress
        else:
            cell.status = payload
    except ValidationError:
        return False
    return True
