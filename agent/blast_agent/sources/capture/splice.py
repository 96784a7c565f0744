"""Keeps frame numbers and times rising when a recording loops or a camera is opened again."""

from blast_agent.sources.base import Frame
from blast_agent.sources.capture.wire import CapturedFrame


class Splice:
    """Joins the numbers and times of each opening of a source to those of the one before."""

    def __init__(self, live: bool) -> None:
        self.live = live
        self.fresh = False
        """Whether the source has been opened and has given no frame since."""
        self.skipped = 0
        """Corrupt frames since the last good one."""
        self._period = 0.0
        self._last: CapturedFrame | None = None
        self._shift = (0, 0.0)

    def reopen(self, period: float) -> None:
        """Note that the source was opened again. `period` is its time between frames, in seconds."""
        self.fresh, self._period = True, period

    def place(self, arrived: CapturedFrame) -> tuple[CapturedFrame, int]:
        """The frame with its joined number and time, and how many frames the source lost before it."""
        (number, time_s, pixels, context), captured = arrived
        last = self._last
        if last is None:
            self._shift = (0, -time_s if self.live else 0.0)
        elif self.fresh:
            steps, away = 1 + self.skipped, captured - last.captured
            gap = away if self.live or away > 1 else steps * self._period
            self._shift = (last.frame.number + steps - number, last.frame.time_s + gap - time_s)
        self._last = CapturedFrame(Frame(number + self._shift[0], time_s + self._shift[1], pixels, context), captured)
        lost = self._last.frame.number - last.frame.number - 1 - self.skipped if last else 0
        self.fresh, self.skipped = False, 0
        return self._last, max(lost, 0)
