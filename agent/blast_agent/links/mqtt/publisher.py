"""The link to the broker."""

import time
import uuid
from collections.abc import Callable

from blast_agent.context.messages import Message, Translator
from blast_agent.errors import InputError
from blast_agent.links.base import Health
from blast_agent.links.mqtt.connection import CONNECT_TIMEOUT_S, BrokerError, Will, connect
from blast_agent.links.mqtt.credentials import read_password, tls_context
from blast_agent.links.mqtt.json_session import JsonSession
from blast_agent.links.mqtt.messages import telemetry_message
from blast_agent.links.mqtt.session import Session
from blast_agent.links.mqtt.settings import MqttSettings, SparkplugSettings
from blast_agent.status import PlantStatus, Status
from blast_agent.store.schema import SPARKPLUG, SPARKPLUG_ASKED
from blast_agent.store.writer import Store
from blast_agent.watch.hold import HoldMessage

TOLD_PARTS = ("opcua", "hold", "context", "signals")
"""The parts of the status whose problems go into the telemetry, beside the store's and the broker's."""


class Publisher:
    """Delivers the store's outbox, the state and telemetry. Only `stop` waits for the broker.

    The callbacks run on a network thread, with values that are already validated.
    """

    def __init__(
        self,
        device_id: str,
        store: Store,
        mqtt: MqttSettings,
        sparkplug: SparkplugSettings | None = None,
        *,
        translator: Translator | None = None,
        on_context: Callable[[Message], None] = lambda message: None,
        on_command: Callable[[str | HoldMessage], None] = lambda command: None,
    ) -> None:
        read_password(mqtt)
        tls_context(mqtt)
        self._store, self._sparkplug = store, sparkplug
        self._shown = Status(device_id, "blind", {})
        client_id = _client_id(device_id, mqtt)
        translator = translator or Translator()
        first = JsonSession(mqtt, client_id, self._status, device_id, store, translator, on_context, on_command)
        self._sessions: list[Session] = [first]
        if sparkplug:
            from blast_agent.links.sparkplug.commands import Commands
            from blast_agent.links.sparkplug.session import SparkplugSession

            commands = Commands(translator, on_context, on_command)
            # A connection has one will, and each protocol needs its own.
            self._sessions.append(
                SparkplugSession(
                    mqtt,
                    f"{client_id}-spb",
                    self._status,
                    device_id,
                    store,
                    sparkplug,
                    commands,
                    lambda: first.seeks_hold,
                )
            )

    def start(self) -> None:
        if not self._sparkplug:
            self._store.set_counter(SPARKPLUG, None)
            self._store.set_counter(SPARKPLUG_ASKED, None)
        for session in self._sessions:
            session.start()

    def wake(self) -> None:
        for session in self._sessions:
            session.wake()

    def show(self, status: Status) -> None:
        self._shown = status
        self.wake()

    def telemetry(self, status: Status) -> None:
        """Publish the measurements if connected. They are never queued."""
        others = (text for part, (ok, text) in status.health.items() if part in TOLD_PARTS and not ok)
        problems = [text for text in (self._store.problem, self.health().problem, *others) if text]
        message = telemetry_message(status, self._store.outbox_depth, problems)
        for session in self._sessions:
            session.telemetry = message
        self.wake()

    def health(self) -> Health:
        problems = dict.fromkeys(text for session in self._sessions for text in list(session.problems.values()))
        connected = all(session.protocol for session in self._sessions)
        version = self._sessions[0].protocol
        return Health(connected, version and f"MQTT {version}", " ".join(problems) or None)

    def stop(self, timeout: float = 3.0) -> None:
        """Deliver what can be delivered within `timeout`, and say that the agent has stopped."""
        deadline = time.monotonic() + timeout
        for session in self._sessions:
            session.ask_to_stop(deadline)
        for session in self._sessions:
            session.join()

    def _status(self) -> PlantStatus:
        return self._shown.for_the_plant(*self._store.alarms())


def check_broker(device_id: str, mqtt: MqttSettings) -> str:
    """Connect and publish once, without disturbing a running agent or alarming anyone."""
    broker, topic = "{}:{}".format(*mqtt.address), f"blast/{device_id}/tags/check"
    try:
        # The will is like the agent's, so that a broker that would refuse that refuses this. It is never sent.
        client_id = f"{_client_id(device_id, mqtt)}-{uuid.uuid4().hex[:6]}"
        connection = connect(mqtt, client_id, lambda: Will(topic, b"", retain=True))
        try:
            connection.publish(topic, b"1", qos=1)
            deadline = time.monotonic() + CONNECT_TIMEOUT_S
            while not connection.answers:
                if time.monotonic() > deadline:
                    raise BrokerError("it does not acknowledge messages; see its log")
                connection.pump(0.1)
        finally:
            connection.close()
    except BrokerError as error:
        raise InputError(f"Cannot use the broker {broker}: {error}.") from None
    if (code := connection.answers[0][1]).is_failure:
        raise InputError(
            f"The broker {broker} refuses {topic} ({code}); let its ACL allow writing to blast/{device_id}/#."
        )
    found = f"{broker} accepts messages, with MQTT {connection.protocol}{' over TLS' if mqtt.tls else ''}"
    if connection.protocol == "5":
        return f"{found}."
    if not mqtt.protocol:
        return f"{found}. Each alarm is read back, so the ACL must let this user read blast/{device_id}/alarm."
    return f"{found}. That version cannot report an ACL denial, so confirm delivery with a test alarm."


def _client_id(device_id: str, mqtt: MqttSettings) -> str:
    return mqtt.client_id or f"blast-{device_id}"
