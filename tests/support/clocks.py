"""Fake clocks for tests of the store."""

import time

from blast_agent.store import clock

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
