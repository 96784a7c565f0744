"""The service's one handle on the broker."""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from blast_agent.errors import InputError
from blast_agent.events import State, utc_now
from blast_agent.links.mqtt.connection import CONNECT_TIMEOUT_S, BrokerError, connect
from blast_agent.links.mqtt.credentials import read_password, tls_context
from blast_agent.links.mqtt.json_session import JsonSession
from blast_agent.links.mqtt.messages import Status, Telemetry, clip
from blast_agent.links.mqtt.session import Session
from blast_agent.links.mqtt.settings import MqttSettings, SparkplugSettings
from blast_agent.store.database import SPARKPLUG
from blast_agent.store.writer import Store
from blast_agent.support.numbers import plain


@dataclass(frozen=True)
class Health:
    connected: bool
    protocol: str | None
    problem: str | None


class Publisher:
    """Delivers the store's outbox, the state and telemetry. No call waits for the broker, but `stop`.

    The callbacks run on a network thread, with values that are already validated.
    """

    def __init__(
        self,
        device_id: str,
        store: Store,
        mqtt: MqttSettings,
        sparkplug: SparkplugSettings | None = None,
        *,
        on_context: Callable[[dict[str, Any]], None] = lambda context: None,
        on_command: Callable[[str], None] = lambda command: None,
    ) -> None:
        read_password(mqtt)
        tls_context(mqtt)
        self._store, self._sparkplug = store, sparkplug
        self._state: tuple[State, str | None, str | None, bool] = ("idle", None, None, False)
        client_id = _client_id(device_id, mqtt)
        self._sessions: list[Session] = [
            JsonSession(mqtt, client_id, self._status, device_id, store, on_context, on_command)
        ]
        if sparkplug:
            from blast_agent.links.sparkplug.session import SparkplugSession

            # A connection has one will, and each protocol needs its own.
            self._sessions.append(SparkplugSession(mqtt, f"{client_id}-spb", self._status, device_id, store, sparkplug))

    def start(self) -> None:
        if not self._sparkplug:
            self._store.set_counter(SPARKPLUG, None)
        for session in self._sessions:
            session.start()

    def wake(self) -> None:
        """Call after each commit to the store."""
        for session in self._sessions:
            session.wake()

    def set_state(
        self, state: State, *, bundle_id: str | None = None, recipe: str | None = None, shadow: bool = False
    ) -> None:
        """Cheap enough for every frame."""
        if (current := (state, bundle_id, recipe, shadow)) != self._state:
            self._state = current
            self.wake()

    def telemetry(self, values: Telemetry) -> None:
        """Publish these numbers if connected. They are never queued."""
        problems = [clip(text, 300) for text in (self._store.problem, self.health().problem) if text]
        message = plain({"time": utc_now(), **vars(values), "outbox": self._store.outbox_depth})
        for session in self._sessions:
            session.telemetry = {**message, "problems": problems}
        self.wake()

    def health(self) -> Health:
        problems = dict.fromkeys(text for session in self._sessions for text in list(session.problems.values()))
        connected = all(session.protocol for session in self._sessions)
        return Health(connected, self._sessions[0].protocol, " ".join(problems) or None)

    def stop(self, timeout: float = 3.0) -> None:
        """Deliver what can be delivered within `timeout`, and say that the agent has stopped."""
        deadline = time.monotonic() + timeout
        for session in self._sessions:
            session.ask_to_stop(deadline)
        for session in self._sessions:
            session.join()

    def _status(self) -> Status:
        state, bundle_id, recipe, shadow = self._state
        incidents, count, last = self._store.alarms()
        kinds = {event["kind"] for event in incidents}
        # The store decides, so that state and alarm agree and a shadow incident shows in neither.
        if "blind" in kinds:
            state = "blind"
        elif "process" in kinds and state != "blind":
            state = "alarm"
        elif state == "alarm" and not kinds:
            state = "watching"
        return Status(state, incidents, count, last, bundle_id, recipe, shadow)


def check_broker(device_id: str, mqtt: MqttSettings) -> str:
    """Connect and publish once, without disturbing a running agent or alarming anyone."""
    broker, topic = "{}:{}".format(*mqtt.address), f"blast/{device_id}/tags/check"
    try:
        connection = connect(mqtt, f"{_client_id(device_id, mqtt)}-{uuid.uuid4().hex[:6]}")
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
    return f"{found}. That version cannot report an ACL denial, so confirm delivery with a test alarm."


def _client_id(device_id: str, mqtt: MqttSettings) -> str:
    return mqtt.client_id or f"blast-{device_id}"
