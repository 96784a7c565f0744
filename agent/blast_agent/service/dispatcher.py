"""Where events go, in this order: the store, the broker, standard output."""

import json
import logging
import sys
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from blast_agent.events import Event, cleared
from blast_agent.links.mqtt.publisher import Publisher
from blast_agent.settings import Settings
from blast_agent.status import Condition
from blast_agent.store.writer import Store
from blast_agent.support.printer import Printer

log = logging.getLogger(__name__)

INBOX = 10_000


class Dispatcher:
    def __init__(self, settings: Settings) -> None:
        self.store = Store(settings.state_dir, settings.store)
        self.inbox: deque[dict[str, Any] | str] = deque(maxlen=INBOX)
        """Context and commands from the broker."""
        self.shadow = settings.shadow
        self.emitted = 0
        self._started = False
        self._switcher = ThreadPoolExecutor(1, "publisher")
        try:
            self.publisher = self.connect(settings)
        except BaseException:
            self.store.close()
            raise
        self._printer = Printer(sys.stdout, "standard output")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._switcher.shutdown()
        if self.publisher and self._started:
            self.publisher.stop()
            if waiting := self.store.outbox_depth:
                log.warning("The broker has not yet had %d events; the next start will send them.", waiting)
        self.store.close()
        self._printer.close()

    def start(self) -> None:
        self._started = True
        if self.publisher:
            self.publisher.start()

    def switch(self, publisher: Publisher | None, shadow: bool) -> None:
        old, self.publisher, self.shadow = self.publisher, publisher, shadow
        # The two share a client id, so one must leave before the other comes; and leaving takes time.
        if old and old is not publisher:
            self._switcher.submit(old.stop)
        if publisher and publisher is not old:
            self._switcher.submit(publisher.start)

    def connect(self, settings: Settings) -> Publisher | None:
        """A publisher for these settings, not yet started."""
        if settings.mqtt is None:
            return None
        tell = self.inbox.append
        return Publisher(
            settings.device_id, self.store, settings.mqtt, settings.sparkplug, on_context=tell, on_command=tell
        )

    def emit(self, events: list[Event]) -> None:
        for event in events:
            # Somebody asked for a test alarm in order to see it arrive, so shadow mode lets it through.
            shadow = self.shadow and event["kind"] != "test"
            self.store.commit(event, send=self.publisher is not None, shadow=shadow)
            self.emitted += 1
            if self.publisher:
                self.publisher.wake()
            self._printer.write(f"{json.dumps(event)}\n")

    def close_leftovers(self) -> None:
        """Clear what a crash left open. A fault that is still there will be raised anew."""
        cause = "the agent restarted while this was open"
        self.emit([cleared(event, event["frame"], cause) for event in self.store.open_incidents()])

    def health(self) -> dict[str, Condition]:
        broker = Condition(True, "none in the settings")
        if self.publisher:
            link = self.publisher.health()
            text = f"connected, MQTT {link.protocol}" if link.connected else "connecting"
            broker = Condition(link.connected and not link.problem, link.problem or text)
        waiting, problem = self.store.outbox_depth, self.store.problem
        text = f"{waiting:,} waiting for the broker" if waiting else "empty"
        stuck = waiting > 0 and not (self.publisher and broker.ok)
        return {"broker": broker, "outbox": Condition(not (problem or stuck), problem or text)}
