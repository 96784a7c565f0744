"""Where events go, in this order: the store, the links, standard output."""

import json
import logging
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from typing import Self

from blast_agent.errors import InputError
from blast_agent.events import Event, Notice
from blast_agent.links.base import Inbox, Link
from blast_agent.links.kinds import BROKER, KINDS
from blast_agent.settings import Settings
from blast_agent.status import Condition, Status
from blast_agent.store.hold import open_hold
from blast_agent.store.writer import Store
from blast_agent.support.printer import Printer
from blast_agent.watch.watch import Placed

log = logging.getLogger(__name__)

NOTICES, NEWS_S = 3, 86_400
"""The status has the newest notice on each of this many subjects, for this many seconds."""


class Dispatcher:
    """Owns the event store, the hold and the links, and passes each event, notice and status to them."""

    def __init__(self, settings: Settings) -> None:
        self.store = Store(settings.state_dir)
        self.inbox = Inbox()
        self.inbox.context.configure(settings.context_timeout_s, settings.context.offset_s)
        self.links: dict[str, Link] = {}
        self.emitted = 0
        self.page: str | None = None
        self._notices: list[Notice] = []
        for notice in reversed(self.store.last_notices):
            self._remember(notice)
        self._settings = settings
        self._started = False
        self._switcher = ThreadPoolExecutor(1, "links")
        try:
            self.hold = open_hold(self.store)
            self.links = self.links_for(settings)
        except BaseException:
            self.store.close()
            raise
        self._printer = Printer(sys.stdout, "standard output")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._switcher.shutdown()
        if self._started:
            for link in self.links.values():
                link.stop()
        self._printer.close()
        self.store.close()
        if lost := self.store.lost:
            problem = (
                f"{lost:,} events are lost from the store: neither {self.store.path} nor its reserve could be written."
            )
            if not failure:
                raise InputError(f"{problem} They went to standard output. Make room on that disk, or mend it.")
            log.error("%s", problem)
        elif self._started and self.delivering:
            log.warning("The broker has not yet had %d events; the next start will send them.", self.store.outbox_depth)

    @property
    def delivering(self) -> bool:
        """Whether there is a broker, and events that it has yet to take."""
        return BROKER in self.links and self.store.outbox_depth > 0

    def start(self) -> None:
        self._started = True
        for link in self.links.values():
            link.start()

    def links_for(self, settings: Settings) -> dict[str, Link]:
        """The links that `settings` ask for: the running one where it is unchanged, else one not yet started."""
        links = {}
        for name, (sections, make) in KINDS.items():
            if getattr(settings, sections[0]):
                same = name in self.links and all(getattr(settings, s) == getattr(self._settings, s) for s in sections)
                links[name] = self.links[name] if same else make(settings, self.store, self.inbox)
        return links

    def switch(self, settings: Settings, links: dict[str, Link]) -> None:
        """Put reloaded settings and links into use. Links are stopped and started in the background."""
        old, self.links, self._settings = self.links, links, settings
        self.inbox.context.configure(settings.context_timeout_s, settings.context.offset_s)
        # Old and new share a client id, so one must leave before the other comes; and leaving takes time.
        for name, link in old.items():
            if links.get(name) is not link:
                self._switcher.submit(link.stop)
        for name, link in links.items():
            if old.get(name) is not link:
                self._switcher.submit(link.start)

    def emit(self, placed: list[Placed]) -> None:
        """Commit each event to the store, then wake the links and print it."""
        for each in placed:
            event = each.event
            # Somebody asked for a test alarm in order to see it arrive, so shadow mode lets it through.
            shadow = self._settings.shadow and event["kind"] != "test"
            broker = self.links.get(BROKER)
            self.hold.note(each.as_recorded, shadow, broker_heard=broker is None or broker.health().connected)
            self.store.commit(each, send=BROKER in self.links, shadow=shadow)
            self.emitted += 1
            for link in self.links.values():
                link.wake()
            self._printer.write(f"{json.dumps(event)}\n")

    def revise(self, incidents: list[Event]) -> None:
        """Record the refined `deviation` of open incidents. The links show it in their state, and send no event."""
        for incident in incidents:
            self.store.revise(incident)

    def advise(self, notices: Iterable[Notice], at: float) -> None:
        """Store, log and publish notices. Standard output is for events alone."""
        for notice in notices:
            self.store.commit_notice(notice, at, send=BROKER in self.links and not self._settings.shadow)
            self._remember(notice)
            log.warning("Notice: %s.", notice["text"].rstrip("."))
            for link in self.links.values():
                link.wake()

    def show(self, status: Status, *, telemetry: bool = False) -> None:
        for link in self.links.values():
            link.show(status)
            if telemetry:
                link.telemetry(status)

    def close_leftovers(self) -> None:
        """Clear what a crash left open. A fault that is still there will be raised anew."""
        self.emit(self.store.leftovers())

    def describe(self, status: Status) -> None:
        """Fill in the part of `status` that the store and the links know."""
        status.health[BROKER] = Condition(True, "none in the settings")
        for name, link in self.links.items():
            connected, protocol, problem = link.health()
            text = f"connected, {protocol}" if connected else "connecting"
            status.health[name] = Condition(connected and not problem, problem or text)
            if name == BROKER:
                status.broker_connected = connected
        hold = self.hold
        status.hold, status.held_for = hold.active, hold.alarm
        status.hold_cause, status.hold_is_new = hold.cause, hold.is_new
        if hold.problem:
            status.health["hold"] = Condition(False, hold.problem)
        if skew := self.inbox.context.problem:
            status.health["clock"] = Condition(True, skew)
        waiting, problem = self.store.outbox_depth, self.store.problem
        text = f"{waiting:,} waiting for the broker" if waiting else "empty"
        stuck = waiting > 0 and not (BROKER in self.links and status.health[BROKER].ok)
        status.health["outbox"] = Condition(not (problem or stuck), problem or text)
        since = time.time() - NEWS_S
        status.notices = tuple(n for n in self._notices if datetime.fromisoformat(n["time"]).timestamp() > since)
        status.page = self.page
        status.shadow, status.alarm_count, status.outbox = self._settings.shadow, self.store.alarm_count, waiting

    def _remember(self, notice: Notice) -> None:
        self._notices = [notice, *(each for each in self._notices if each["subject"] != notice["subject"])][:NOTICES]
