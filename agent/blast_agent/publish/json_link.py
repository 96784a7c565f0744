"""JSON over MQTT: the topics under `blast/<device_id>/`."""

import logging
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.reasoncodes import ReasonCode

from blast_agent.publish import inbound
from blast_agent.publish.connection import TOO_LARGE, BrokerError, Connection, Inbound, Will
from blast_agent.publish.database import OUTBOX, Entry
from blast_agent.publish.link import Link
from blast_agent.publish.messages import Status, clip, encode, for_the_wire
from blast_agent.publish.settings import MqttSettings
from blast_agent.publish.store import Store

log = logging.getLogger(__name__)

PACKET_OVERHEAD = 10
REFUSAL_RETRY_S = 2.0
STRIKES = 4
"""Connections that one alarm may end before it is taken to be too large for the broker."""


class JsonLink(Link):
    """Alarms go one at a time, so the only repeat that a subscriber can see is of the latest one."""

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        status: Callable[[], Status],
        device_id: str,
        store: Store,
        on_context: Callable[[dict[str, Any]], None],
        on_command: Callable[[str], None],
    ) -> None:
        super().__init__(settings, client_id, status)
        self._prefix = f"blast/{device_id}/"
        self._store, self._on_context, self._on_command = store, on_context, on_command
        self._in_flight: tuple[int, Entry] | None = None
        self._strikes = 0
        self._alarm_due = 0.0
        self._retained: dict[str, bytes] = {}  # what this connection has told the broker
        self._awaited: dict[int, str] = {}
        self._refused: set[str] = set()
        self._refused_due = 0.0
        self._shown: Status | None = None
        self._sent_telemetry: dict[str, Any] | None = None

    def will(self) -> Will:
        return Will(self._prefix + "status", b"offline", retain=True)

    def begin(self, connection: Connection) -> None:
        self._in_flight, self._shown, self._retained, self._refused = None, None, {}, set()
        self._sent_telemetry = self.telemetry
        # Context at QoS 0 cannot queue up behind a slow link and arrive stale.
        self._awaited = {connection.subscribe(self._prefix + "context", 0): "context"}
        if self.settings.commands:
            self._awaited[connection.subscribe(self._prefix + "command", 1)] = "command"
        self._send_state(connection)

    def step(self, connection: Connection) -> bool:
        # The greeting is answered first, so that a dropped connection can be blamed on the alarm.
        if self._in_flight is None and not (self._strikes and self._awaited):
            self._send_alarm(connection)
        if not connection.congested:
            self._send_state(connection)
            self._send_telemetry(connection)
        return False

    def answered(self, mid: int, code: ReasonCode) -> None:
        if self._in_flight and self._in_flight[0] == mid:
            entry, self._in_flight, name = self._in_flight[1], None, "alarm"
            if not code.is_failure:
                self._strikes = 0
                self._store.delivered(entry)
            elif code.value == TOO_LARGE and self._strikes < STRIKES:
                self._strikes = STRIKES
                return
            else:
                self._alarm_due = time.monotonic() + REFUSAL_RETRY_S
        elif not (name := self._awaited.pop(mid, "")):
            return
        group = name.partition("/")[0]
        if not code.is_failure:
            return self.report(group, None)
        if name in self._retained:
            self._refused.add(name)
            self._refused_due = time.monotonic() + REFUSAL_RETRY_S
        self.report(group, f"The broker refuses {self._prefix}{group} ({code}); check its ACL and limits.")

    def lost(self, error: BrokerError) -> None:
        if self._in_flight:
            self._strikes = STRIKES if error.code == TOO_LARGE else self._strikes + 1

    def received(self, message: Inbound) -> None:
        if message.topic == self._prefix + "context":
            context, faults = inbound.read_context(message.payload, retained=message.retained)
            if faults:
                self.complain(message.topic, "; ".join(faults))
            if context:
                self._on_context(context)
        elif message.topic == self._prefix + "command" and self.settings.commands:
            self._on_command(inbound.read_command(message.payload, retained=message.retained))

    def farewell(self, connection: Connection) -> None:
        self._retain(connection, "status", b"stopped")

    def _send_alarm(self, connection: Connection) -> None:
        if not self._store.outbox_depth or time.monotonic() < self._alarm_due:
            return
        if (entry := self._store.after(self._store.counter(OUTBOX))) is None:
            return
        topic = self._prefix + "alarm"
        room = connection.max_packet - len(topic.encode()) - PACKET_OVERHEAD
        payload = for_the_wire(entry.event, 0 if self._strikes >= STRIKES else room)
        if len(payload) > room:
            self._alarm_due = time.monotonic() + REFUSAL_RETRY_S
            return self.report(
                "alarm", f"The broker takes {connection.max_packet} bytes at most; let it take 8192 or more."
            )
        if payload != encode(entry.event):
            log.warning("Alarm %s is too large for the broker; a shortened copy goes.", entry.event["id"])
        self._in_flight = connection.publish(topic, payload, qos=1), entry

    def _send_state(self, connection: Connection) -> None:
        if self._refused and time.monotonic() > self._refused_due:
            while self._refused:
                self._retained.pop(self._refused.pop(), None)
            self._shown = None
        if (status := self.status()) == self._shown:
            return
        self._shown = status
        self._retain(connection, "state", encode(_state(status)))
        for name, value in _tags(status).items():
            self._retain(connection, f"tags/{name}", _scalar(value))
        # Last, so that a host that waits for `online` does not then read the state of an earlier run.
        self._retain(connection, "status", b"online")

    def _send_telemetry(self, connection: Connection) -> None:
        if (telemetry := self.telemetry) is None or telemetry is self._sent_telemetry:
            return
        self._sent_telemetry = telemetry
        payload = encode(telemetry)
        if len(payload) + len(self._prefix.encode()) + 2 * PACKET_OVERHEAD <= connection.max_packet:
            connection.publish(self._prefix + "telemetry", payload, qos=0)
        for name in ("score", "fps", "outbox"):
            if telemetry[name] is not None:
                self._retain(connection, f"tags/{name}", _scalar(telemetry[name]))

    def _retain(self, connection: Connection, name: str, payload: bytes) -> None:
        if self._retained.get(name) != payload:
            self._retained[name] = payload
            self._awaited[connection.publish(self._prefix + name, payload, qos=1, retain=True)] = name


def _state(status: Status) -> dict[str, Any]:
    alarm = None
    if status.incidents:
        # A test alarm must not hide a real one.
        event = max(status.incidents, key=lambda event: (event["kind"] != "test", event["time"]))
        alarm = {
            "id": event["id"],
            "kind": event["kind"],
            "time": event["time"],
            "cause": clip(event["cause"]),
        }
    return {
        "state": status.state,
        "alarm": alarm,
        "alarm_count": status.alarm_count,
        "bundle_id": status.bundle_id,
        "recipe": status.recipe,
        "shadow": status.shadow,
    }


def _tags(status: Status) -> dict[str, Any]:
    last = status.last_alarm
    return {
        "state": status.state,
        "alarm_id": last and last["id"],
        "cause": last and clip(last["cause"]),
        "alarm_count": status.alarm_count,
        "alarm": status.alarm,
        "blind": status.blind,
        "bundle_id": status.bundle_id,
        "recipe": status.recipe,
        "shadow": status.shadow,
    }


def _scalar(value: str | float | None) -> bytes:
    """Text as it is, switches as 1 and 0. An empty payload would delete the tag, so nothing is `-`."""
    if isinstance(value, float):
        return f"{value:.3f}".encode()
    if isinstance(value, int):
        return b"%d" % value
    return (value or "-").encode(errors="replace")
