"""The machine's context from its links, for a command that is not the agent: `record`."""

import logging
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache

from blast_agent.context.live import LiveContext
from blast_agent.context.messages import Feed, Message, Translator
from blast_agent.errors import InputError
from blast_agent.links.mqtt.connection import BrokerError, connect
from blast_agent.links.mqtt.credentials import read_password, tls_context
from blast_agent.links.mqtt.inbound import read_context
from blast_agent.links.opcua import require_extra
from blast_agent.settings import Settings

log = logging.getLogger(__name__)


@contextmanager
def context_feed(settings: Settings | None) -> Iterator[LiveContext]:
    """Listen on every link in the settings. Nothing is sent, so that a running agent is not disturbed."""
    context = LiveContext()
    with ExitStack() as stack:
        if settings:
            context.configure(settings.context_timeout_s, settings.context.offset_s)
        if settings and settings.mqtt:
            read_password(settings.mqtt)
            tls_context(settings.mqtt)
            stop = threading.Event()
            listener = threading.Thread(target=_listen, args=(settings, context.hear, stop), daemon=True)
            listener.start()
            stack.callback(listener.join, 1)
            stack.callback(stop.set)
        if settings and settings.opcua:
            require_extra()
            from blast_agent.links.opcua.link import OpcUaLink

            controller = OpcUaLink(settings.opcua, settings.context, context.hear)
            controller.start()
            stack.callback(controller.stop)
        yield context


def _listen(settings: Settings, hear: Callable[[Message], None], stop: threading.Event) -> None:
    mqtt, translator, topic = settings.mqtt, Translator(settings.context), f"blast/{settings.device_id}/context"
    assert mqtt
    feed = Feed(hear)
    warn = lru_cache(maxsize=64)(lambda message: log.warning("%s", message))
    while not stop.is_set():
        try:
            with closing(connect(mqtt, f"{mqtt.client_id or 'blast'}-record-{uuid.uuid4().hex[:6]}")) as connection:
                connection.subscribe(f"{topic}/+", 0)
                needed = connection.subscribe(topic, 0)
                while not stop.is_set():
                    connection.pump(0.1)
                    while connection.answers:
                        mid, code = connection.answers.popleft()
                        if mid == needed and code.is_failure:
                            raise BrokerError(f"it refuses {topic} ({code})")
                        if mid == needed:
                            log.info("Taking context from %s.", topic)
                    while connection.inbox:
                        if not (inbound := connection.inbox.popleft()).payload:
                            continue
                        try:
                            name = inbound.topic[len(topic) + 1 :]
                            message, faults = read_context(inbound.payload, translator, name, retained=inbound.retained)
                            feed.hear(message)
                        except InputError as error:
                            faults = [str(error)]
                        for fault in faults:
                            warn(f"Ignored on {inbound.topic}: {fault}.")
        except (BrokerError, InputError) as error:
            feed.lose()
            warn(f"No context from the broker: {str(error).rstrip('.')}. Recording goes on.")
            stop.wait(1)
