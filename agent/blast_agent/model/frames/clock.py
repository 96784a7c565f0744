"""The frames' own clock: made steady, and compared with the rate that the bundle was trained at."""

import math

GAP = 1.75
"""An interval of this many trained ones is a gap: a difference across it is not what the references showed."""
THINNED_FROM = 1.3
"""From this multiple of the trained rate, frames are left out to bring a camera back to it."""
RATE_RANGE = (0.3, 8.0)
"""The rates that can be coped with, as multiples of the trained one."""
MEASURED_OVER_S, MEASURED_FRAMES = 0.2, 6


class FrameClock:
    """Follows the frames' times. Call `advance` for each frame, and then read the attributes."""

    def __init__(self, fps: float, trained: bool = True) -> None:
        """A rate that was not `trained` at is only a guess, which gives way to the camera's."""
        self._trained_s, self._trained = 1 / fps, trained
        self.time_s = math.nan
        """The frame's time, with every step back taken out."""
        self.period_s = self._trained_s
        """The usual time between the frames that were used before this one."""
        self.span_s = self._trained_s
        """How much of the camera's time the frame stands for."""
        self.after_gap = False
        self.off_rate: float | None = None
        """The camera's rate, while it is outside `RATE_RANGE`."""
        self._shift = self._due = self._used_at = 0.0
        self._number, self._interval = 0, math.inf
        self._camera_s = self._trained_s
        self._periods: list[float] = []
        self._measuring_since = 0.0
        self._slow = 0

    def advance(self, time_s: float, number: int) -> bool:
        """Take a frame's time and number. False if it is to be left out, to bring a fast camera to the trained rate."""
        trained_s, now = self._trained_s, time_s + self._shift
        if math.isnan(self.time_s):
            self.time_s = self._due = self._used_at = self._measuring_since = now
            self._number = number
            return True
        if now < self.time_s:
            self._shift += self.time_s + self._camera_s - now
            now = time_s + self._shift
        self._measure((now - self.time_s) / max(number - self._number, 1), now)
        self.time_s, self._number = now, number
        if self._trained and THINNED_FROM < trained_s / self._camera_s <= RATE_RANGE[1]:
            if now < self._due + trained_s - self._camera_s / 2:
                return False
            self._due = max(self._due + trained_s, now - trained_s / 2)
        if self._interval < max(2.0, 4 * trained_s):  # A pause is no interval.
            self.period_s += 0.1 * (self._interval - self.period_s)
        self._interval = interval = now - self._used_at
        self._used_at = now
        self.after_gap = interval > GAP * trained_s
        self.span_s = interval if self._slow > 1 else min(interval, trained_s / RATE_RANGE[0])
        return True

    def _measure(self, period_s: float, now: float) -> None:
        """Follow the camera's rate. One long interval is a pause; several in a row are a slow camera."""
        slow = period_s * RATE_RANGE[0] > self._trained_s
        self._slow = self._slow + 1 if slow else 0
        self._periods.append(period_s)
        if len(self._periods) >= MEASURED_FRAMES and now - self._measuring_since >= MEASURED_OVER_S:
            # The mean, since frames may come in bursts; a lone long interval is left out of it.
            usual = sorted(self._periods)
            if usual[-1] * RATE_RANGE[0] > max(self._trained_s, usual[-2]) and usual[-2] > 0.1 * self._trained_s:
                usual.pop()
            self._camera_s = sum(usual) / len(usual) or self._trained_s
            self._periods, self._measuring_since = [], now
            if not self._trained:
                self._trained_s = self._camera_s
        elif len(self._periods) > 100_000:  # Every frame has the same time.
            self._periods = []
        fast = self._camera_s * RATE_RANGE[1] < self._trained_s
        if self._trained:
            self.off_rate = 1 / period_s if self._slow > 1 else 1 / self._camera_s if fast else None
