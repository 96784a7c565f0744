"""JSON over MQTT: the topics under `blast/<device_id>/`."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from paho.mqtt.reasoncodes import ReasonCode

from blast_agent.context.messages import Feed, Message, Translator
from blast_agent.links.mqtt import inbound
from blast_agent.links.mqtt.connection import NOT_AUTHORIZED, TOO_LARGE, BrokerError, Connection, Inbound, Will
from blast_agent.links.mqtt.messages import (
    MAX_EVENT_BYTES,
    clip,
    encode,
    for_the_wire,
    scalar,
    state_message,
    tag_values,
)
from blast_agent.links.mqtt.session import Session
from blast_agent.links.mqtt.settings import MqttSettings
from blast_agent.status import PlantStatus
from blast_agent.store.schema import NOTICES, OUTBOX
from blast_agent.store.writer import Entry, Store
from blast_agent.watch.hold import HoldMessage, Standing

log = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 120.0
LONGEST_ALARM_RETRY_S = 5.0
ECHO_S = 3.0
"""How long after the broker's answer an alarm that is read back may take to come."""
NO_ECHO = "an alarm does not come back over MQTT 3.1.1, where the agent must write and read it"
STRIKES = 4
"""After this many connections have ended with one alarm in flight, it is taken to be too large, and is shortened."""


class _Sent(NamedTuple):
    """The QoS 1 message that awaits the broker's answer."""

    mid: int
    name: str
    payload: bytes
    entry: Entry | None = None
    notice: int = 0
    """A notice's sequence number in the store; 0 for any other message."""


class _Refusal(NamedTuple):
    retry_at: float
    delay: float


class JsonSession(Session):
    """Publishes the JSON topics and the plain tags, and receives context and commands.

    One QoS 1 message is in flight at a time. Alarms and retained topics take turns, and notices go last. So the only
    repeat that a subscriber can see is of the latest alarm. It also shows which message a broker objects to when it
    hangs up along with its refusal, as some builds of Mosquitto do.

    MQTT 3.1.1 acknowledges what its ACL denies. Unless the settings ask for that version, an alarm therefore leaves
    the outbox only once it has come back on a subscription.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        status: Callable[[], PlantStatus],
        device_id: str,
        store: Store,
        translator: Translator,
        on_context: Callable[[Message], None],
        on_command: Callable[[str | HoldMessage], None],
    ) -> None:
        super().__init__(settings, client_id, status)
        self._prefix = f"blast/{device_id}/"
        self._store, self._feed, self._on_command = store, Feed(on_context), on_command
        self._translator = translator
        self._reads_back = False
        self._unechoed: _Sent | None = None
        self._echo_due = math.inf
        self._hold_found = False  # whether the broker has a hold from before this state folder
        self._heartbeat = 0
        self._in_flight: _Sent | None = None
        self._alarms_turn = True
        self._strikes = 0
        self._refusals: dict[str, _Refusal] = {}  # by the topic's first level; they outlast the connection
        self._subscriptions: dict[int, str] = {}
        self._wanted: dict[str, bytes] = {}  # what each retained topic should hold
        self._held: dict[str, bytes] = {}  # what the broker has confirmed, on this connection
        self._round: list[str] = []
        self._shown: PlantStatus | None = None
        self._sent_telemetry: dict[str, Any] | None = None

    def will(self) -> Will:
        return Will(self._prefix + "status", b"offline", retain=True)

    def begin(self, connection: Connection) -> None:
        self._in_flight, self._held, self._round, self._alarms_turn = None, {}, [], True
        self._sent_telemetry = self.telemetry
        self._reads_back = connection.protocol != "5" and not self.settings.protocol
        self._unechoed, self._hold_found = None, False
        if self._reads_back:
            connection.subscribe(self._prefix + "alarm", 0)
        if self.status().hold_is_new:  # What is retained comes before the answers to the subscriptions below.
            connection.subscribe(self._prefix + "tags/hold", 0)
        # Context at QoS 0 cannot queue up behind a slow link and arrive stale.
        self._subscriptions = {connection.subscribe(self._prefix + "context", 0): "context"}
        # An ACL need not allow the single topics, so a refusal of them is no problem to report.
        connection.subscribe(self._prefix + "context/+", 0)
        if self.settings.commands:
            self._subscriptions[connection.subscribe(self._prefix + "command", 1, as_published=True)] = "command"
            connection.subscribe(self._prefix + "command/acknowledge", 1, as_published=True)

    @property
    def waiting(self) -> bool:
        return self._unechoed is not None

    @property
    def seeks_hold(self) -> bool:
        """Whether the broker may yet turn out to have a hold from before this state folder."""
        return self._shown is None and not self.problems and self.status().hold_is_new

    def step(self, connection: Connection) -> bool:
        self._send_heartbeat(connection)
        if self._unechoed and time.monotonic() > self._echo_due:
            self._miss_echo()
        if self._in_flight:
            return False
        self._send_telemetry(connection)
        if self._alarms_turn:
            self._in_flight = self._send_alarm(connection) or self._send_retained(connection)
        else:
            self._in_flight = self._send_retained(connection) or self._send_alarm(connection)
        self._in_flight = self._in_flight or self._send_notice(connection)
        self._alarms_turn = not (self._in_flight and self._in_flight.entry)
        return False

    def answered(self, mid: int, code: ReasonCode) -> None:
        if name := self._subscriptions.pop(mid, None):
            return self._refused(name, code) if code.is_failure else self.report(name, None)
        if (sent := self._in_flight) is None or sent.mid != mid:
            return
        self._in_flight = None
        if sent.entry and code.value == TOO_LARGE and self._strikes < STRIKES:
            self._strikes = STRIKES
        elif sent.notice and code.value in (NOT_AUTHORIZED, TOO_LARGE):
            # Some brokers hang up with each refusal, so a refused notice is not tried again.
            log.warning("The broker refuses %snotice (%s), so a notice is only in the history.", self._prefix, code)
            self._store.set_counter(NOTICES, sent.notice)
        elif code.is_failure:
            self._refused(sent.name, code)
        elif sent.entry and self._reads_back:
            self._echo_due = time.monotonic() + ECHO_S
        else:
            self._taken(sent)

    def ended(self) -> None:
        self._feed.lose()

    def lost(self, error: BrokerError) -> None:
        if self._unechoed and self._echo_due < math.inf:  # Some brokers answer a denied message, and then hang up.
            self._refused("alarm", NO_ECHO)
            self._just_refused = True
        if self._in_flight and self._in_flight.entry:
            self._strikes = STRIKES if error.code == TOO_LARGE else self._strikes + 1

    def received(self, message: Inbound) -> None:
        topic, _, key = message.topic.removeprefix(self._prefix).partition("/")
        if topic == "context":
            context, faults = inbound.read_context(message.payload, self._translator, key, retained=message.retained)
            if faults:
                self.complain(message.topic, "; ".join(faults))
            if context.values or context.sender:
                self._feed.hear(context)
        elif topic == "alarm":
            if (sent := self._unechoed) and message.payload == sent.payload:
                self._unechoed = None
                self._taken(sent)
        elif (topic, key) == ("tags", "hold"):
            if message.retained and message.payload == b"1":
                self._hold_found = True
                self._on_command(Standing("the broker"))
        elif message.topic == self._prefix + "command" and self.settings.commands:
            self._on_command(inbound.read_command(message.payload, retained=message.retained))
        elif (topic, key) == ("command", "acknowledge") and self.settings.commands:
            self._on_command(inbound.read_acknowledge_bit(message.payload, retained=message.retained))

    def farewell(self, connection: Connection) -> None:
        connection.publish(self._prefix + "status", b"stopped", qos=1, retain=True)

    def _taken(self, sent: _Sent) -> None:
        self._refusals.pop(_group(sent.name), None)
        self.report(_group(sent.name), None)
        if sent.entry:
            self._strikes = 0
            self._store.delivered(sent.entry)
        elif sent.notice:
            self._store.set_counter(NOTICES, sent.notice)
        else:
            self._held[sent.name] = sent.payload

    def _miss_echo(self) -> None:
        self._unechoed, is_first = None, "alarm" not in self._refusals
        self._refused("alarm", NO_ECHO)
        if is_first:
            raise BrokerError("starting again, in case it has MQTT 5 after all")

    def _send_alarm(self, connection: Connection) -> _Sent | None:
        if not self._store.outbox_depth or self._unechoed or self._resting("alarm"):
            return None
        if (entry := self._store.after(self._store.counter(OUTBOX))) is None:
            return None
        payload = for_the_wire(entry.event, 0 if self._strikes >= STRIKES else self._room(connection, "alarm"))
        if payload != encode(entry.event):
            log.warning("Alarm %s is too large for the broker; trying a shortened copy.", entry.event["id"])
        sent = self._send(connection, "alarm", payload, entry)
        if self._reads_back:
            self._unechoed, self._echo_due = sent, math.inf
        return sent

    def _send_notice(self, connection: Connection) -> _Sent | None:
        if self._resting("notice") or (due := self._store.next_notice()) is None:
            return None
        seq, notice = due
        if len(payload := encode(notice)) > min(MAX_EVENT_BYTES, self._room(connection, "notice")):
            payload = encode({**notice, "text": clip(notice["text"], 60), "context": {}, "shortened": True})
        sent = self._send(connection, "notice", payload)
        return sent and sent._replace(notice=seq)

    def _send_retained(self, connection: Connection) -> _Sent | None:
        status = self.status()
        if status.hold_is_new and (self._hold_found or not (self._held or connection.settled)):
            return None
        if status != self._shown:
            self._shown = status
            self._wanted["state"] = encode(state_message(status))
            self._wanted |= {f"tags/{name}": scalar(value) for name, value in tag_values(status).items()}
            # Last, so that a host that waits for `online` does not then read the state of an earlier run.
            self._wanted["status"] = b"online"
        # In rounds, so that a topic that changes faster than the broker answers starves no other.
        self._round = list(filter(self._is_due, self._round)) or list(filter(self._is_due, self._wanted))
        if not self._round:
            return None
        name = self._round.pop(0)
        return self._send(connection, name, self._wanted[name])

    def _is_due(self, name: str) -> bool:
        return self._held.get(name) != self._wanted[name] and not self._resting(name)

    def _send_heartbeat(self, connection: Connection) -> None:
        """Publish the heartbeat, at QoS 0 so that it never delays an alarm.

        A PLC takes a heartbeat to mean that `hold` is current, so it is sent only once the broker has confirmed that.
        """
        status = self.status()
        if status.heartbeat != self._heartbeat and self._held.get("tags/hold") == scalar(status.hold):
            self._heartbeat = status.heartbeat
            if not connection.congested and not self._resting("tags"):
                connection.publish(self._prefix + "tags/heartbeat", scalar(status.heartbeat), qos=0, retain=True)

    def _send_telemetry(self, connection: Connection) -> None:
        if (telemetry := self.telemetry) is None or telemetry is self._sent_telemetry or not self._wanted:
            return
        self._sent_telemetry = telemetry
        if len(payload := encode(telemetry)) <= self._room(connection, "telemetry"):
            connection.publish(self._prefix + "telemetry", payload, qos=0)
        self._wanted |= {
            f"tags/{name}": scalar(telemetry[name])
            for name in ("score", "fps", "outbox")
            if telemetry[name] is not None
        }

    def _send(self, connection: Connection, name: str, payload: bytes, entry: Entry | None = None) -> _Sent | None:
        if len(payload) > self._room(connection, name):
            self._refused(name, f"it takes {connection.max_packet} bytes at most")
            return None
        mid = connection.publish(self._prefix + name, payload, qos=1, retain=name not in ("alarm", "notice"))
        return _Sent(mid, name, payload, entry)

    def _room(self, connection: Connection, name: str) -> int:
        return connection.room(self._prefix + name)

    def _refused(self, name: str, reason: object) -> None:
        group = _group(name)
        delay = 2 * self._refusals[group].delay if group in self._refusals else FIRST_RETRY_S
        delay = min(delay, LONGEST_ALARM_RETRY_S if group == "alarm" else LONGEST_RETRY_S)
        self._refusals[group] = _Refusal(time.monotonic() + delay, delay)
        self.report(group, f"The broker refuses {self._prefix}{group} ({reason}); check its ACL and limits.")

    def _resting(self, name: str) -> bool:
        """Whether the broker refused this topic so recently that it is not to be tried yet."""
        refusal = self._refusals.get(_group(name))
        return refusal is not None and time.monotonic() < refusal.retry_at


def _group(name: str) -> str:
    return name.partition("/")[0]
