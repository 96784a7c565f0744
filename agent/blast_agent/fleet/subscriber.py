"""The fleet page's connection to the broker. It only listens."""

import logging
import threading
import time
import uuid
from contextlib import closing

from blast_agent.errors import InputError
from blast_agent.fleet.cells import TOPICS, Fleet
from blast_agent.links.mqtt.connection import BrokerError, Connection, connect
from blast_agent.links.mqtt.settings import MqttSettings

log = logging.getLogger(__name__)

RETRY_S = 1.0
KEEPALIVE_S = 5
"""The default MQTT keep-alive. It is short, so that a frozen broker is not long mistaken for silent cells."""


def follow(settings: MqttSettings, fleet: Fleet, stop: threading.Event) -> None:
    """Pass the cells' messages to `fleet` until `stop` is set, connecting again whenever that is needed."""
    if "keepalive" not in settings.model_fields_set:
        settings = settings.model_copy(update={"keepalive": KEEPALIVE_S})
    client_id, last_problem = settings.client_id or f"blast-fleet-{uuid.uuid4().hex[:8]}", None
    while not stop.is_set():
        try:
            with closing(connect(settings, client_id)) as connection:
                _listen(connection, fleet, stop)
        except Exception as error:  # Whatever it is, the page must not go on showing old states as current.
            problem = "No connection to the broker {}:{}: {}.".format(*settings.address, str(error).rstrip("."))
            fleet.disconnected(problem)
            if problem != last_problem:
                log.warning("%s", problem, exc_info=not isinstance(error, BrokerError | InputError))
            last_problem = problem
            stop.wait(RETRY_S)


def _listen(connection: Connection, fleet: Fleet, stop: threading.Event) -> None:
    # QoS 0, since a broker queues only so many QoS 1 messages, and drops the rest of a large plant's retained ones.
    waiting = {connection.subscribe(f"blast/+/{name}", 0): name for name in TOPICS}
    while not stop.is_set():
        connection.pump(0.2)
        while connection.answers:
            mid, code = connection.answers.popleft()
            name = waiting.pop(mid)
            if code.is_failure:
                raise BrokerError(f"it refuses to send blast/+/{name} ({code}); check its ACL")
            if not waiting:
                fleet.connected(time.monotonic())
        while connection.inbox:
            fleet.take(*connection.inbox.popleft(), time.monotonic())
