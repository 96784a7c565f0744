"""The agent as a Sparkplug B 3.0 edge node.

Sparkplug data goes at QoS 0, so nothing confirms it. An event counts as delivered only once the connection has
lasted three keep-alive periods after it, by when a dead one would have been noticed. Until then the event is sent
again after every NBIRTH, marked as historical. It also keeps `Alarm/Latched` true, because hosts raise no alarm for
historical values.

With no primary host, nothing says whether a host was there. One that has been away asks for a rebirth, so an event is
also sent again after every birth until it has followed one that was asked for. Only such a birth latches it anew.
"""

import time
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import Any

from paho.mqtt.reasoncodes import ReasonCode

from blast_agent.errors import InputError
from blast_agent.events import Event, Kind
from blast_agent.links.mqtt.connection import Connection, Inbound, Will
from blast_agent.links.mqtt.inbound import read_json
from blast_agent.links.mqtt.messages import clip, for_the_wire
from blast_agent.links.mqtt.session import Session, StartOver
from blast_agent.links.mqtt.settings import MqttSettings, SparkplugSettings
from blast_agent.links.sparkplug import payload as sparkplug_payload
from blast_agent.links.sparkplug.commands import Commands
from blast_agent.links.sparkplug.payload import METRICS, REBIRTH, WRITABLE
from blast_agent.status import PlantStatus, onsets
from blast_agent.store.schema import LAST_SEQ, SPARKPLUG, SPARKPLUG_ASKED
from blast_agent.store.writer import Store

NEXT_BD_SEQ = "next_bd_seq"
HOLD_KEEPALIVES = 3
BATCH = 20
MOST_REPEATED = 1000
"""How many of the events that count as delivered are sent again for a host that may have been away."""
METRIC_OVERHEAD = 48
"""The bytes that a payload with `Alarm/Event` alone adds to its text."""
DISPENSABLE = (
    "Measures/",
    "Telemetry/",
    "Context/",
    "Missing",
    "Test/",
    "Alarm/Onset",
    "Alarm/Cause",
    "Recipe",
    "Bundle",
    "Alarm/Event",
    "Alarm/Kind",
    "Alarm/Id",
    "Alarm/Gradual",
    "Alarm/Sudden",
)
"""What a birth leaves out, in this order, until it fits the broker's packet limit."""


class SparkplugSession(Session):
    """Publishes the edge node's NBIRTH, NDATA and NDEATH, and obeys its NCMD."""

    leaves_with_will = True  # Sparkplug 3.0 asks for both: NDEATH, and then reason code 0x04.

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        status: Callable[[], PlantStatus],
        device_id: str,
        store: Store,
        sparkplug: SparkplugSettings,
        commands: Commands,
        hold_unknown: Callable[[], bool],
    ) -> None:
        super().__init__(settings, client_id, status)
        self._store, self._host = store, sparkplug.primary_host
        self._group, self._node = sparkplug.group_id, sparkplug.node_id or device_id
        self._commands, self._hold_unknown = commands, hold_unknown
        self._bd_seq = self._seq = 0
        self._born = self._birth_due = self._asked = self._host_online = False
        self._host_time = 0.0
        self._values: dict[str, Any] = {}  # the live value of each metric, as last sent
        # Sequence numbers in the store: the last event sent, the last before the birth, the last that set the latch.
        self._sent = self._history_ends = self._latched_by = 0
        self._heard = self._asked_for = 0  # the last to outlast its wait since the birth; the last that was asked for
        self._unheard: deque[tuple[float, int]] = deque()
        self._open: dict[str, Event] = {}  # each open incident, as of the last live event
        self._open_then: dict[str, Event] = {}  # the same, as of the last replayed one

    def start(self) -> None:
        self._store.set_counter(SPARKPLUG, self._store.counter(SPARKPLUG, self._store.counter(LAST_SEQ)))
        self._store.set_counter(SPARKPLUG_ASKED, self._store.counter(SPARKPLUG_ASKED, self._store.counter(SPARKPLUG)))
        super().start()

    def will(self) -> Will:
        self._bd_seq = self._store.counter(NEXT_BD_SEQ)
        return Will(self._topic("NDEATH"), sparkplug_payload.encode({"bdSeq": self._bd_seq}), retain=False)

    def connect_sent(self) -> None:
        self._store.set_counter(NEXT_BD_SEQ, (self._bd_seq + 1) % 256)

    def begin(self, connection: Connection) -> None:
        self._born, self._birth_due = False, True
        self._host_online, self._host_time = self._host is None, 0.0
        self.report("refused", None)
        connection.subscribe(self._topic("NCMD"), 1, as_published=True)
        if self._host:
            connection.subscribe(f"spBv1.0/STATE/{self._host}", 1)

    def step(self, connection: Connection) -> bool:
        if not self._host_online:
            if connection.settled:
                self.report("host", f"Sparkplug is waiting for its primary host, {self._host}, to be online.")
            return False
        if connection.congested or self._hold_unknown():
            return False
        if self._birth_due and not self._birth(connection):
            return False
        for _ in range(BATCH):
            if (entry := self._store.after(self._sent)) is None:
                break
            self._send_event(connection, entry.seq, entry.event)
        else:
            return True
        while self._unheard and time.monotonic() > self._unheard[0][0]:
            self._heard = self._unheard.popleft()[1]
        asked_for = self._heard if self._host else min(self._heard, self._asked_for)
        for reader, seq in ((SPARKPLUG, self._heard), (SPARKPLUG_ASKED, asked_for)):
            self._store.set_counter(reader, max(seq, self._store.counter(reader)))
        status = self.status()
        # A blind incident's cause can change while it lasts.
        last = status.last_alarm
        news = _describe(last) if last and last["id"] == self._values.get("Alarm/Id") else {}
        if status.heartbeat != self._values["Heartbeat"]:  # A write is echoed five times a second at most.
            news |= self._commands.echo
        self._send_changes(connection, self._live(status) | news)
        return False

    def answered(self, mid: int, code: ReasonCode) -> None:
        if code.is_failure:
            self.report("refused", f"The broker refuses a Sparkplug topic ({code}); check its ACL.")

    def received(self, message: Inbound) -> None:
        if message.topic == self._topic("NCMD"):
            metrics = [] if message.retained else sparkplug_payload.decode(message.payload)
            if any(name == REBIRTH and value is True for name, value, _ in metrics):
                self._birth_due = self._asked = True
            if self.settings.commands:
                self._commands.obey(metrics)
            elif any(name in self._commands.echo for name, _, _ in metrics):
                raise InputError("context and acknowledgements over Sparkplug need `mqtt.commands: true`")
            return
        match read_json(message.payload):
            case {"online": bool(online), "timestamp": int(stamp) | float(stamp)}:
                if stamp >= self._host_time:
                    self._host_online = online
                    self._host_time = stamp if online else self._host_time
            case _:
                raise InputError("it must hold `online` and `timestamp`, as in Sparkplug 3.0")
        if self._born and not self._host_online:
            raise StartOver

    def ended(self) -> None:
        self._commands.feed.lose()

    def farewell(self, connection: Connection) -> None:
        connection.publish(self._topic("NDEATH"), sparkplug_payload.encode({"bdSeq": self._bd_seq}), qos=1)

    def _topic(self, kind: str) -> str:
        return f"spBv1.0/{self._group}/{kind}/{self._node}"

    def _birth(self, connection: Connection) -> bool:
        """Publish NBIRTH, with fewer metrics if the broker's packet limit demands it. Returns whether it was sent."""
        self.report("host", None)
        delivered, self._history_ends = self._store.counter(SPARKPLUG), self._store.counter(LAST_SEQ)
        self._seq = self._latched_by = 0
        self._sent = max(self._store.counter(SPARKPLUG_ASKED), delivered - MOST_REPEATED)
        self._heard = seq = self._sent if self._asked else delivered
        self._asked_for = self._history_ends if self._asked else 0
        self._unheard.clear()
        while not self._latched_by and (entry := self._store.after(seq)):
            seq = entry.seq
            self._latched_by = seq if entry.event["kind"] == "process" else 0
        status = self.status()
        self._open, self._open_then = {event["id"]: event for event in status.incidents}, {}
        self._values = {
            **{name: None for name in METRICS if name not in WRITABLE},
            **(self._commands.echo if self.settings.commands else {}),
            **self._live(status),
            **(_describe(status.last_alarm) if status.last_alarm else {}),
            "bdSeq": self._bd_seq,
            REBIRTH: False,
        }
        left_out: list[str] = []
        while not self._send(connection, "NBIRTH", self._values):
            limit = f"The broker takes {connection.max_packet} bytes at most"
            if len(left_out) == len(DISPENSABLE):
                self.report("size", f"{limit}, too few for a Sparkplug birth; raise its packet limit.")
                return False
            left_out.append(DISPENSABLE[len(left_out)])
            self._values = {name: value for name, value in self._values.items() if not name.startswith(left_out[-1])}
        self.report("size", f"{limit}, so Sparkplug goes without {', '.join(left_out)}." if left_out else None)
        self._born, self._birth_due, self._asked = True, False, False
        return True

    def _send_event(self, connection: Connection, seq: int, event: Event) -> None:
        historical = seq <= self._history_ends
        incidents = self._open_then if historical else self._open
        text = for_the_wire(event, connection.room(self._topic("NDATA")) - METRIC_OVERHEAD).decode()
        values: dict[str, Any] = {"Alarm/Event": text}
        if event["event"] == "raised":
            incidents[event["id"]] = event
            values |= {} if event["kind"] == "test" else _describe(event)
        else:
            incidents.pop(event["id"], None)
        if event["kind"] == "process":
            self._latched_by = seq
        if historical:
            values |= _flags(incidents, event["kind"])
            then = round(1000 * datetime.fromisoformat(event["time"]).timestamp())
            self._send_data(connection, values, then)
        else:
            self._send_changes(connection, self._live(self.status()) | values)
        self._sent = seq
        if seq > self._heard:
            wait_s = HOLD_KEEPALIVES * max(self.settings.keepalive, connection.keepalive)
            self._unheard.append((time.monotonic() + wait_s, seq))

    def _live(self, status: PlantStatus) -> dict[str, Any]:
        flags = _flags(self._open, "process") | _flags(self._open, "blind") | _flags(self._open, "test")
        telemetry = self.telemetry or {}
        values = {
            "State": status.state,
            "Bundle": status.bundle_id,
            "Recipe": status.recipe,
            "Shadow": status.shadow,
            "Missing": ", ".join(status.missing),
            "Test/Count": status.test_count,
            "Hold": status.hold,
            "Heartbeat": status.heartbeat,
            "Alarm/Count": status.alarm_count,
            "Alarm/Latched": flags["Alarm/Active"] or self._latched_by > self._heard,
            **flags,
        }
        for folder, numbers in (("Telemetry/", telemetry), ("Measures/", telemetry.get("measures", {}))):
            values |= {name: numbers.get(name.removeprefix(folder)) for name in METRICS if name.startswith(folder)}
        return values

    def _send_changes(self, connection: Connection, values: dict[str, Any]) -> None:
        if changes := {name: value for name, value in values.items() if value != self._values.get(name, value)}:
            self._values |= changes
            self._send_data(connection, changes)

    def _send_data(self, connection: Connection, values: dict[str, Any], then: int | None = None) -> None:
        """Send the metrics that the birth declared: together if they fit one packet, else one by one."""
        declared = {name: values[name] for name in (*METRICS, *values) if name in values and name in self._values}
        if not self._send(connection, "NDATA", declared, then):
            for name, value in declared.items():
                if not self._send(connection, "NDATA", {name: value}, then):
                    self._send(connection, "NDATA", {name: None}, then)

    def _send(self, connection: Connection, kind: str, values: dict[str, Any], then: int | None = None) -> bool:
        """Returns False, and sends nothing, if the payload is over the broker's limit."""
        payload = sparkplug_payload.encode(values, seq=self._seq, now=time.time_ns() // 10**6, then=then)
        if len(payload) > connection.room(self._topic(kind)):
            return False
        connection.publish(self._topic(kind), payload, qos=0)
        self._seq = (self._seq + 1) % 256
        return True


def _describe(alarm: Event) -> dict[str, Any]:
    return {
        "Alarm/Id": alarm["id"],
        "Alarm/Kind": alarm["kind"],
        "Alarm/Cause": clip(alarm["cause"]),
        "Alarm/Onset": alarm["onset"],
    }


def _flags(incidents: dict[str, Event], kind: Kind) -> dict[str, bool]:
    """The switches that incidents of one kind set."""
    is_open = any(event["kind"] == kind for event in incidents.values())
    if kind != "process":
        return {"Alarm/Blind" if kind == "blind" else "Test/Active": is_open}
    flags = {f"Alarm/{name.title()}": flag for name, flag in onsets(incidents.values()).items()}
    return flags | {"Alarm/Active": is_open}
