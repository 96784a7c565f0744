"""The store's steady clock: seconds that run on across restarts, and that no step of the wall clock moves."""

import time
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

BOOT, OFFSET = "clock:boot", "clock:offset"
"""Counters: the boot in which the clock was last set, and its lead over that boot's uptime in microseconds."""


def uptime() -> float:
    """Seconds since boot, with any time suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


def boot_id() -> int | None:
    with suppress(OSError):
        return zlib.crc32(Path("/proc/sys/kernel/random/boot_id").read_bytes())
    return None


class Clock:
    """The steady clock. It resumes from the last record, made at `last_at` on this clock and at Unix time `last_time`.

    The time since then is known exactly if the machine has stayed up. Across a reboot only the wall clock can tell it,
    and if that has gone back, all that is known is that the uptime has passed.
    """

    def __init__(self, counters: Mapping[str, int], last_at: float, last_time: float) -> None:
        boot, up = boot_id(), uptime()
        offset = counters.get(OFFSET, 0)
        if boot is None or boot != counters.get(BOOT) or up + offset / 1e6 < last_at - 0.001:
            away_s, rebooted = time.time() - last_time, counters.get(BOOT, boot) != boot
            offset = round((last_at + (away_s if away_s > 0 else up * rebooted) - up) * 1e6)
        self.counters = {BOOT: boot or 0, OFFSET: offset}
        self._offset_s = offset / 1e6

    def now(self) -> float:
        return uptime() + self._offset_s
