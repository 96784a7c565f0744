"""The context of live frames: messages come from the links' threads, and frames are aligned by their capture time."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from statistics import median
from typing import Any

from blast_agent.context.clock import MachineClock
from blast_agent.context.fields import AXES, COMMANDED, LABELS, NO_CONTEXT, SIGNALS, age_of
from blast_agent.context.messages import Message
from blast_agent.context.timeline import TOGETHER_S, Timeline
from blast_agent.sources.base import Frame

log = logging.getLogger(__name__)

FAST_S = 0.025
"""With samples at most this many seconds apart, a frame does not wait for the next: its position is extrapolated."""
LONGEST_WAIT_S = 0.3
"""The longest time after its capture that a frame waits for context, in seconds."""
SLOW_S = 0.22
"""With samples more than this many seconds apart, a frame does not wait for the next either."""
LONGEST_LAG_S = 0.6
"""A frame waits longer, up to this many seconds, for a server that has said how late its reports may come."""
STALL_S, GRACE_S = 0.15, 0.1
"""After this process has been stalled for `STALL_S` seconds, the links get `GRACE_S` to read what came meanwhile."""
BACKLOG_S = 1.1
"""The greatest age in seconds of a frame that may still be judged. The capture drops older ones."""
KEEP_S, KEEP_SAMPLES = 15.0, 30_000
INBOX = 50_000
STEPS = 9
"""The sampling period and the network's delay are each the median of this many recent values."""


class LiveContext:
    """Collects the machine's live messages, and gives each frame the context at its time of capture.

    `hear` may be called from any thread, and all other methods from one. Times are by `time.monotonic`.
    """

    def __init__(self) -> None:
        self.timeline = Timeline()
        self.build_said = False
        """Whether the build in the last context is the machine's word, and not remembered or merely absent."""
        self._offset_s = 0.0
        self._recorded = self._last = NO_CONTEXT
        self._heard = False
        self._clocks: dict[str | None, MachineClock] = {}
        self._inbox: deque[Message] = deque(maxlen=INBOX)
        self._news = threading.Event()
        self._remembered: dict[str, Any] = {}
        self._forgotten: set[str] = set()
        self._delays: deque[float] = deque(maxlen=STEPS)  # Of the messages that state their time.
        self._steps: deque[float] = deque(maxlen=STEPS)  # From each sample of a signal to its next.
        self._sampled: dict[str, float] = {}
        self._period_s, self._delay_s = math.inf, 0.0
        self._newest_signal = self._newest_timed = self._complete = -math.inf
        self._asked = self._tidied = self._warned = self._grace_ends = -math.inf
        self._awake = math.inf
        self._lag_s, self._lag_ends = 0.0, -math.inf  # What a slow server has granted, and until when that counts.

    @property
    def problem(self) -> str | None:
        return next(filter(None, (clock.problem for clock in self._clocks.values())), None)

    def configure(self, timeout_s: float, offset_s: float) -> None:
        """Set how long values stay known, and the offset that is added to the machine's times, both in seconds."""
        self.timeline.set_timeout(timeout_s)
        self._offset_s = offset_s

    def hear(self, message: Message) -> None:
        """Queue a message from a link."""
        self._inbox.append(message)
        self._news.set()

    def remember(self, labels: Mapping[str, Any]) -> None:
        """Start from the labels of an earlier run, until the machine or a recording gives its own."""
        self._remembered = {key: value for key, value in labels.items() if value is not None}

    def is_ready(self, captured: float) -> bool:
        """Whether `align` would not have to wait."""
        self._take()
        return self._due(captured, LONGEST_LAG_S) <= time.monotonic()

    def align(self, frame: Frame, captured: float, slack_s: float = LONGEST_LAG_S) -> Frame:
        """The frame with the context of its capture, laid over any that it was recorded with.

        This waits for the samples that are on their way, but not past `slack_s` after the capture.
        """
        self._take()
        while (left := self._due(captured, slack_s) - time.monotonic()) > 0:
            self._news.wait(left)
            self._awake = math.inf
            self._take()
        self._recorded = frame.context
        if frame.context:
            self._remembered = {}
        return Frame(frame.number, frame.time_s, frame.pixels, self._at(captured, self._reach_s(slack_s)))

    def without_frame(self) -> Mapping[str, Any]:
        """The context to use while no frames come. It is `BACKLOG_S` old, so that it is never ahead of a late frame."""
        self._take()
        time_s = time.monotonic() - BACKLOG_S
        return self._at(time_s, 0.0) if time_s > self._asked else self._last

    def _at(self, time_s: float, reach_s: float) -> Mapping[str, Any]:
        self._asked = max(self._asked, time_s)  # So that a recipe never goes back to the one before.
        self._last = beneath = self._recorded or self._remembered
        self.build_said |= "build" in self._recorded
        if self._heard:
            self._last = context = self.timeline.at(self._asked, reach_s)
            self.build_said |= "build" in context or "build" in self._forgotten
            if beneath:
                if beneath.keys() & SIGNALS and not context.keys() & SIGNALS:
                    context.age_s = age_of(beneath)
                for key in beneath:
                    if key not in self._forgotten:
                        context.setdefault(key, beneath[key])
        return self._last

    def _reach_s(self, slack_s: float) -> float:
        """For how many seconds to extrapolate the position. 0 if the next sample is waited for, or samples are
        irregular.
        """
        if len(self._steps) < STEPS:
            return 0.0
        if self._period_s <= FAST_S:
            return 3 * FAST_S + min(self._delay_s, LONGEST_WAIT_S)
        waited_for = self._period_s <= SLOW_S and self._period_s + self._delay_s < min(slack_s, LONGEST_WAIT_S)
        if waited_for or self._period_s > 2 or max(self._steps) > 2 * min(self._steps):
            return 0.0
        return 1.25 * self._period_s + self._delay_s

    def _patience_s(self, captured: float) -> float:
        """The seconds that a frame waits at most: the network's delay, plus the time to a slow signal's next sample."""
        patience_s = 1.5 * self._delay_s + 0.002 if captured - self._newest_timed < self.timeline.timeout_s else 0.0
        if FAST_S < self._period_s <= SLOW_S and captured - self._newest_signal < 2 * self._period_s + self._delay_s:
            patience_s += 1.5 * self._period_s
        return min(patience_s, LONGEST_WAIT_S)

    def _due(self, captured: float, slack_s: float) -> float:
        """When a frame stops waiting: at its deadline, or once all axes of a later sample have come."""
        if not self._heard:
            return -math.inf
        if captured < self._lag_ends:
            return max(captured + min(self._lag_s, slack_s), self._grace_ends)
        deadline = max(captured + min(self._patience_s(captured), slack_s), self._grace_ends if self._delays else 0)
        flowing = captured - self._newest_signal < 2 * min(self._period_s, SLOW_S) + self._delay_s
        newest = self._newest_signal if flowing else self._newest_timed
        if newest < captured:
            return deadline
        return -math.inf if newest - captured > min(self._period_s, SLOW_S) else min(deadline, self._complete)

    def _take(self) -> None:
        now = time.monotonic()
        if now - self._awake > STALL_S:
            self._grace_ends = now + GRACE_S
        self._awake = now
        if self._news.is_set():
            self._news.clear()
            for _ in range(len(self._inbox)):
                self._tell(self._inbox.popleft())
            self._period_s = median(self._steps) if self._steps else math.inf
            self._delay_s = median(self._delays) if self._delays else 0.0
            if now - self._tidied > 1:
                self._tidied = now
                self.timeline.forget_before(now - KEEP_S, KEEP_SAMPLES)

    def _tell(self, message: Message) -> None:
        values, held, age_s, sender, pace = message
        if pace and pace.lag_s > LONGEST_LAG_S:  # No frame can wait that long, so none knows what the machine does.
            values = values | {key: None for key in COMMANDED if key in values}
            self.timeline.derive_speed &= not values.keys() & AXES
        elif pace and pace.lag_s > 2 * FAST_S:
            self._lag_s, self._lag_ends = pace.lag_s + FAST_S, message.arrived + 2 * pace.word_s
        if age_s is not None and values:
            held = self._clocks.setdefault(sender, MachineClock()).place(held, age_s - self._offset_s)
            if (delay_s := message.arrived - held) < self.timeline.timeout_s:
                self._delays.append(delay_s)
                self._newest_timed = max(self._newest_timed, held)
            elif values.keys() - LABELS and message.arrived > self._warned + 60:
                self._warned = message.arrived
                log.warning("Context came %.1f s after the time that it states, so it is stale already.", delay_s)
        self.timeline.tell(values, held, sender, pace and pace.word_s)
        self._heard = True
        for key, value in values.items():
            if value is None:
                self._forgotten.add(key)
            else:
                self._forgotten.discard(key)
            # The sampling period is that of the position, if there is one, and else of the other signals.
            if key in AXES or (key in SIGNALS and not self._sampled.keys() & AXES):
                if (step := held - self._sampled.get(key, math.inf)) > TOGETHER_S / 10:
                    self._steps.append(step)
                self._sampled[key] = held
                self._newest_signal = max(self._newest_signal, held)
                self._complete = message.arrived + TOGETHER_S if sender else -math.inf
