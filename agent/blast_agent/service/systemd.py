"""The sd_notify protocol: one datagram a message. Does nothing outside systemd."""

import os
import socket
from contextlib import suppress


class Notifier:
    """Tells systemd of the service's readiness and status, and feeds its watchdog."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        watchdog_us = os.environ.get("WATCHDOG_USEC", "")
        self._ping_every_s = min(1.0, int(watchdog_us) / 4e6) if watchdog_us.isdecimal() else None
        self._next_ping = 0.0

    def send(self, *assignments: str) -> None:
        if not self._address:
            return
        message = "\n".join(" ".join(assignment.splitlines()) for assignment in assignments)
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(errors="replace"), self._address)

    def ping(self, now: float) -> None:
        """Feed the watchdog. Call it from the main loop itself, so that the pings stop if that hangs."""
        if self._ping_every_s is not None and now >= self._next_ping:
            self._next_ping = now + self._ping_every_s
            self.send("WATCHDOG=1")
