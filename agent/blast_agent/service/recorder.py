"""The main loop's side of the record of each build."""

import time
from collections import deque
from collections.abc import Mapping
from typing import Any

from blast_agent.events import Event, Notice, notice
from blast_agent.service.camera import Camera
from blast_agent.settings import Settings
from blast_agent.sources import Frame
from blast_agent.store.records.journal import Journal
from blast_agent.store.records.sampler import Sampler
from blast_agent.store.records.setup import describe_setup
from blast_agent.watch.supervisor import Supervisor

PATIENCE_S = 1.0
"""The longest wait for a frame, in seconds, that still counts as watched."""
BEHIND_S, BEHIND_BYTES = 0.25, 6e6
"""The backlog of frames, in seconds or bytes, above which frames are left out of the footage.

It is a quarter of what the capture holds before it drops frames.
"""
CLOCK_STEP_S, LONGEST_SLEEP_S = 1.0, 7 * 86_400
CLOCK_JUMPED = "the computer slept, or its clock was set forward"


class Recorder:
    """Feeds judged frames and events to the record of the build.

    Nothing here waits or touches the disk. `now` is `time.monotonic()`.
    """

    def __init__(self, settings: Settings, supervisor: Supervisor, camera: Camera) -> None:
        self.heard: deque[Event] = deque()
        """The events that are yet to be recorded. The dispatcher appends each that it emits or revises."""
        self._supervisor = supervisor
        self._journal = Journal(settings.state_dir, settings.records)
        self._to_unix = time.time() - time.monotonic()
        fps = supervisor.monitor.fps if supervisor.monitor else 1.0
        self._sampler = Sampler(self._journal.put, self._setup, time.time(), fps, PATIENCE_S)
        self.use(settings, camera)

    @property
    def problem(self) -> str | None:
        return self._journal.problem

    def use(self, settings: Settings, camera: Camera) -> None:
        self._settings, self._camera = settings, camera
        self._journal.settings, self._journal.footage.max_mb = settings.records, settings.records.footage_mb

    def see(self, frame: Frame, now: float) -> None:
        """Record a frame that the supervisor has just judged."""
        supervisor, captured, footage = self._supervisor, self._camera.capture.captured, self._journal.footage
        sample = self._sampler.see(captured + self._to_unix, frame, supervisor)
        if footage.max_mb:
            late_s = now - captured
            behind = late_s > BEHIND_S or late_s * self._camera.fps * frame.pixels.nbytes > BEHIND_BYTES
            if footage.admit(frame, behind):
                sample.frames.append(frame)
        if self.heard:
            self._note()

    def tick(self, now: float) -> list[Notice]:
        """Call a few times a second. Returns notices of trends across builds."""
        sampler, supervisor, trends = self._sampler, self._supervisor, self._journal.trends
        sampler.wait(now + self._to_unix, supervisor.context, supervisor.cause)
        self._note()
        self._follow_clock(now)
        self._journal.footage.unit = self._camera.capture.unit
        return [notice(trend.subject, trend.text, supervisor.frame) for trend in _taken(trends)]

    def close(self) -> None:
        """If the source has ended, so has the build. Otherwise the next start may take it up again."""
        self._note()
        self._sampler.flush()
        self._journal.close(self._camera.capture.ended)

    def _follow_clock(self, now: float) -> None:
        """Follow a step of the system's clock. A step back waits until no build is running."""
        step = time.time() - time.monotonic() - self._to_unix
        if step > CLOCK_STEP_S or (step < -CLOCK_STEP_S and not self._journal.building):
            self._to_unix += step
            if 0 < step < LONGEST_SLEEP_S:
                self._sampler.wait(now + self._to_unix, self._supervisor.context, CLOCK_JUMPED)
            else:
                self._sampler.shift(step)

    def _note(self) -> None:
        self._sampler.note(_taken(self.heard), self._supervisor.context)

    def _setup(self, recipe: str | None) -> Mapping[str, Any]:
        settings, camera = self._settings, self._camera
        agent = {"device_id": settings.device_id, "shadow": settings.shadow, "blind_after_s": settings.blind_after_s}
        return describe_setup(self._supervisor, recipe, source=camera.name, unit=camera.capture.unit, **agent)


def _taken(waiting: deque) -> list:
    return [waiting.popleft() for _ in range(len(waiting))]
