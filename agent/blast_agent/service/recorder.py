"""The service's side of the record: it gives the `Watch` its clocks, and takes what that decides to the disk."""

import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import groupby
from typing import Any

from blast_agent.errors import InputError
from blast_agent.events import Notice, notice
from blast_agent.service.camera import Camera
from blast_agent.settings import Settings
from blast_agent.sources import Frame
from blast_agent.store.footage import FootageWriter
from blast_agent.store.reader import footage_folder
from blast_agent.store.writer import Store
from blast_agent.views.records import Records
from blast_agent.views.trends import Trend, news
from blast_agent.watch.supervisor import Supervisor
from blast_agent.watch.watch import Watch

SAVE_S = 0.5
"""The seconds between saves of the record. A crash loses at most this much watched time."""
BEHIND_S, BEHIND_BYTES = 0.25, 6e6
"""The backlog of frames, in seconds or bytes, above which frames are left out of the footage.

It is a quarter of what the capture holds before it drops frames.
"""
PAUSE_S, LEAD_S = 60.0, 2.0
"""With no cap in the settings, how much of a pause is filmed, and of the wait for a build's first light."""


class Recorder:
    """Makes the `watch`, and keeps its record, the footage and the trends. `now` is `time.monotonic()`."""

    def __init__(self, settings: Settings, supervisor: Supervisor, camera: Camera, store: Store) -> None:
        self._store, self._settings, self._camera = store, settings, camera
        at, fps = store.clock.now(), supervisor.monitor.fps
        pause_s, live = settings.records.pause_s, camera.capture.live
        self.watch = Watch(
            supervisor, self._describe, store.past, at, time.time() - at, fps=fps, pause_s=pause_s, live=live
        )
        self.footage = FootageWriter(settings.state_dir, settings.records.footage_mb)
        self._reel: list[tuple[float, Frame]] = []
        self._to_steady = self._save_due = 0.0
        self._ends_seen = -1
        self._reader = ThreadPoolExecutor(1, "trends")
        self._trends: Future[list[tuple[str, Trend, bool]]] | None = None

    def use(self, settings: Settings, camera: Camera) -> None:
        self._settings, self._camera = settings, camera
        self.watch.builds.pause_s, self.footage.max_mb = settings.records.pause_s, settings.records.footage_mb

    def steady(self, now: float) -> float:
        return now + self._to_steady

    def wake(self) -> float:
        """Call at each turn of the main loop. Returns `now`."""
        now, at = time.monotonic(), self._store.clock.now()
        self._to_steady = at - now
        self.watch.wake(at, time.time() - at)
        return now

    def film(self, frame: Frame, now: float) -> None:
        """Keep a frame for the footage, unless the laser has been off for over `pause_s`.

        A machine may name the same build all weekend, which must not fill the footage with darkness.
        """
        builds, at, max_mb = self.watch.builds, self.watch.at, self.footage.max_mb
        if max_mb == 0 or builds.current is None:
            return
        most_s = builds.pause_s
        if max_mb is None and self.watch.supervisor.state == "idle":
            most_s = min(most_s, PAUSE_S if builds.lit_at > builds.current.at else LEAD_S)
        if at - max(builds.lit_at, builds.current.at) <= most_s:
            late_s = now - self._camera.capture.captured
            behind = late_s > BEHIND_S or late_s * self._camera.fps * frame.pixels.nbytes > BEHIND_BYTES
            if self.footage.admit(frame, behind):
                self._reel.append((at, frame))

    def keep(self) -> None:
        """Queue the record as it stands, so that it is saved with the next event."""
        self._store.record(self.watch.take())

    def tick(self, now: float) -> list[Notice]:
        """Call a few times a second. Returns notices of the store's size, and of trends across builds."""
        self.footage.unit = self._camera.capture.unit
        if not self.watch.builds.in_doubt:
            self._write_reel()
        if now < self._save_due:
            return []
        self._save_due = now + SAVE_S - 0.15  # The next tick but one.
        self.keep()
        self._store.save()
        found = [("records", text) for text in self._store.upkeep(self._settings.records.max_mb)]
        return [notice(subject, text, self.watch.supervisor.frame) for subject, text in found + self._news()]

    def close(self) -> None:
        self._write_reel()
        self.footage.close()
        self._reader.shutdown()

    def _write_reel(self) -> None:
        reel, self._reel = self._reel, []
        for build, frames in groupby(reel, lambda each: self.watch.builds.of(each[0])):
            folder = footage_folder(self._settings.state_dir, build.key, build.start) if build else None
            self.footage.write(folder, [frame for _, frame in frames])
        if self.watch.builds.current is None:
            self.footage.write(None, [])

    def _news(self) -> list[tuple[str, str]]:
        """Trends are looked for in a thread, at the start and after each build, since that reads many builds."""
        found = []
        if self._trends and self._trends.done():
            with suppress(InputError):  # The store reports its own faults.
                for counter, trend, is_new in self._trends.result():
                    self._store.set_counter(counter, trend.steps or None)
                    found += [(trend.subject, trend.text)] * is_new
            self._trends = None
        if self._trends is None and self.watch.builds.ends != self._ends_seen:
            self._ends_seen, self._trends = self.watch.builds.ends, self._reader.submit(self._find_trends)
        return found

    def _find_trends(self) -> list[tuple[str, Trend, bool]]:
        with Records(self._settings.state_dir) as records:
            return news(records)

    def _describe(self) -> Mapping[str, Any]:
        settings, camera = self._settings, self._camera
        agent = {"device_id": settings.device_id, "shadow": settings.shadow, "blind_after_s": settings.blind_after_s}
        return self.watch.supervisor.describe(source=camera.name, unit=camera.capture.unit, **agent)
