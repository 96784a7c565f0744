"""The machine's context from the broker, for a command that is not the agent: `record`."""

import logging
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import Any

from blast_agent.context.machine import MachineContext
from blast_agent.errors import InputError
from blast_agent.links.mqtt.connection import BrokerError, connect
from blast_agent.links.mqtt.credentials import read_password, tls_context
from blast_agent.links.mqtt.inbound import read_context
from blast_agent.links.mqtt.settings import MqttSettings
from blast_agent.settings import Settings

log = logging.getLogger(__name__)


@contextmanager
def context_feed(settings: Settings | None) -> Iterator[Callable[[float], Mapping[str, Any]]]:
    """Yield a function from a frame's time of capture to the context that held then."""
    if settings is None or settings.mqtt is None:
        yield lambda captured: {}
        return

    read_password(settings.mqtt)
    tls_context(settings.mqtt)
    machine = MachineContext(settings.context_timeout_s)
    told: deque[tuple[dict[str, Any], float]] = deque(maxlen=100_000)
    stop = threading.Event()
    topic = f"blast/{settings.device_id}/context"
    listener = threading.Thread(target=_listen, args=(settings.mqtt, topic, told.append, stop), daemon=True)

    def context_at(captured: float) -> Mapping[str, Any]:
        while told and told[0][1] <= captured:  # Frames wait in a queue, and must not see the future.
            machine.tell(*told.popleft())
        return machine.in_force(captured)

    listener.start()
    try:
        yield context_at
    finally:
        stop.set()
        listener.join(1)


def _listen(
    mqtt: MqttSettings, topic: str, tell: Callable[[tuple[dict[str, Any], float]], None], stop: threading.Event
) -> None:
    """Only subscribes, under an id of its own, so that a running agent is not disturbed."""

    warn = lru_cache(maxsize=64)(lambda message: log.warning("%s", message))
    while not stop.is_set():
        try:
            with closing(connect(mqtt, f"{mqtt.client_id or 'blast'}-record-{uuid.uuid4().hex[:6]}")) as connection:
                connection.subscribe(topic, 0)
                while not stop.is_set():
                    connection.pump(0.1)
                    if connection.answers:
                        if (code := connection.answers.popleft()[1]).is_failure:
                            raise BrokerError(f"it refuses {topic} ({code})")
                        log.info("Taking context from %s.", topic)
                    while connection.inbox:
                        message = connection.inbox.popleft()
                        try:
                            context, faults = read_context(message.payload or b"{}", retained=message.retained)
                            tell((context, time.monotonic()))
                        except InputError as error:
                            faults = [str(error)]
                        for fault in faults:
                            warn(f"Ignored on {topic}: {fault}.")
        except (BrokerError, InputError) as error:
            warn(f"No context from the broker: {str(error).rstrip('.')}. Recording goes on.")
            stop.wait(1)
