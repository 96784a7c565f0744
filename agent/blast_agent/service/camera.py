"""The capture process as the service sees it: the newest frame, the real rate, and what is wrong."""

import hashlib
import logging
import math
import time
from collections import deque

import numpy as np

from blast_agent.events import State
from blast_agent.sources import Frame, SourceSettings
from blast_agent.sources.capture import Capture
from blast_agent.sources.options import parse_uri
from blast_agent.status import Condition, Status

log = logging.getLogger(__name__)

READ_S = 0.05
RATE_WINDOW_S = 2.0
DROPPING_S = 60.0
"""The seconds after a dropped frame for which the camera's health shows a problem."""
ABSENT_SHARE = 0.5
"""The share of `blind_after_s` after which a source that failed before its first frame raises the blind alarm."""
_NOT_THE_PICTURE = {"frames", "ca_file", "context", "context_start", "context_map"}


class Camera:
    """Reads frames from the capture process, and keeps track of their rate, of losses and of outages."""

    def __init__(self, settings: SourceSettings, default_fps: float) -> None:
        self.capture = Capture(settings, default_fps)
        self.name = settings.name
        options = parse_uri(settings.uri, settings)[1].model_dump(exclude=_NOT_THE_PICTURE, exclude_defaults=True)
        self.identity = hashlib.sha256(ascii((self.name, options)).encode()).hexdigest()[:16]
        """Differs if the address does, or an option that can change the picture."""
        self.frames = 0
        self.pixels: np.ndarray | None = None
        self.fps = 0.0
        self._counts: deque[tuple[float, int]] = deque()
        self._used = self._came = time.monotonic()
        self._misfit: str | None = None
        self._trouble: str | None = None
        self._dropped, self._dropped_at = 0, -math.inf

    def start(self) -> None:
        self.capture.start()
        self._used = self._came = time.monotonic()

    def close(self) -> None:
        self.capture.close()

    def read(self) -> Frame | None:
        if frame := self.capture.read(READ_S):
            self.frames += 1
            self.pixels = frame.pixels
        return frame

    def slack_s(self, frame: Frame) -> float:
        """How long after its capture such a frame may be kept waiting, before those behind it might be dropped."""
        return self.capture.max_bytes / 2 / frame.pixels.nbytes / (self.fps or self.capture.fps or 1)

    def judged(self, now: float, misfit: str | None = None) -> None:
        """Note that the frame just read was judged, or with `misfit` why it did not fit the bundle."""
        self._came, self._misfit = now, misfit
        if misfit is None:
            self._used = now

    def check(self, now: float, patience_s: float) -> str | None:
        """Why the agent is blind, if no frame that fits has come for `patience_s`. Call it several times a second."""
        self._measure_rate()
        if self.capture.dropped > self._dropped:
            if now - self._dropped_at > DROPPING_S:
                log.warning("Frames from %s are being dropped; history counts their time.", self.name)
            self._dropped, self._dropped_at = self.capture.dropped, now
        problem = self.capture.problem
        if now - self._used <= patience_s * (ABSENT_SHARE if problem and not self.frames else 1):
            self._trouble = None
        elif self._misfit and now - self._came <= patience_s:
            self._trouble = f"the camera does not fit the bundle: {self._misfit}"
        else:
            self.pixels, self.fps = None, 0.0
            self._counts.clear()
            self._trouble = problem or f"no frames from {self.name}"
        return self._trouble

    @property
    def rate_note(self) -> str:
        """What to add wherever the rate is shown: a recording that states none is played at an assumed one."""
        return "" if self.capture.live or self.capture.fps else " (assumed)"

    def status(self, device_id: str, state: State) -> Status:
        """The camera's part of the status."""
        dropped, skipped = self.capture.dropped, self.capture.skipped
        if self._trouble or self.pixels is None:
            health = Condition(False, self._trouble or "waiting for the first frame")
        else:
            text = f"{self.fps:,.{int(self.fps < 100)}f} frames/s{self.rate_note}, {dropped:,} dropped"
            steady = self._came - self._dropped_at > DROPPING_S
            health = Condition(steady, f"{text}, {skipped:,} corrupt" if skipped else text)
        unit = self.capture.unit
        return Status(
            device_id, state, {"camera": health}, self.fps, unit, self.frames, dropped, skipped, fps_note=self.rate_note
        )

    def _measure_rate(self) -> None:
        """Update `fps` from the times of capture, which a delay in the main loop does not disturb."""
        counts, captured = self._counts, self.capture.captured
        if self.pixels is None or (counts and counts[-1][0] >= captured):
            return
        counts.append((captured, self.frames + self.capture.dropped))
        while len(counts) > 2 and counts[1][0] < captured - RATE_WINDOW_S:
            counts.popleft()
        if len(counts) > 1:
            self.fps = (counts[-1][1] - counts[0][1]) / (captured - counts[0][0])
