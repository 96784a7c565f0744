"""Fake clocks for tests of the event store."""

import time

from blast_agent.store import clock
from blast_agent.store.rows import iso
from tests.support.events import alarm, clear

EPOCH = 1_700_000_000


class Clocks:
    """Replaces the wall clock, the uptime and the boot id. Time passes only in `wait`; set `wall` to make it jump."""

    def __init__(self, monkeypatch):
        self.wall, self.uptime, self.boot = float(EPOCH), 1000.0, 1
        monkeypatch.setattr(time, "time", lambda: self.wall)
        monkeypatch.setattr(clock, "uptime", lambda: self.uptime)
        monkeypatch.setattr(clock, "boot_id", lambda: self.boot)

    def wait(self, seconds):
        self.wall += seconds
        self.uptime += seconds

    def reboot(self, seconds):
        self.wall, self.uptime, self.boot = self.wall + seconds, 5.0, self.boot + 1

    def spend(self, store, seconds, state="watching", build="A", cause="", **first_note):
        """Let `seconds` pass, noting `state` in the store four times a second as the main loop would."""
        store.note(state, build, cause, **first_note)
        for _ in range(round(4 * seconds)):
            self.wait(0.25)
            store.note(state, build, cause)

    def raise_(self, store, kind="process", **context):
        """Commit an alarm at the present time, and return its event."""
        store.commit(event := alarm(kind, **context) | {"time": iso(self.wall)})
        return event

    def clear(self, store, event, **context):
        store.commit(clear(event) | {"time": iso(self.wall), "context": context or event["context"]})
