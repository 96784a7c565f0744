"""Whether each moment was watched. The last few seconds stay open to correction, since blindness is noticed late."""

from collections import deque
from dataclasses import replace

from blast_agent.watch.spans import DROPPED, NO_FRAMES, STARTING, UNUSABLE, Sample, Span, fold

SETTLE_S = 10.0
"""The age at which a sample is settled. No blindness takes longer to notice, and no build longer to tell."""
_SYMPTOMS = ("", DROPPED, NO_FRAMES, STARTING, UNUSABLE)
"""These causes give way to that of the outage which they turn out to have begun."""


class Coverage:
    """Takes samples in order of time, and gives the spans that they add up to. The first is numbered `seq`."""

    def __init__(self, seq: int) -> None:
        self._seq = seq
        self._spans: list[Span] = []
        self._recent: deque[Sample] = deque()
        self._boundary = False

    def add(self, sample: Sample) -> None:
        sample.first, self._boundary = self._boundary, False
        self._recent.append(sample)
        while self._recent[0].until < sample.until - SETTLE_S:
            fold(self._spans, self._recent.popleft(), self._seq)

    def cut(self, at: float) -> float | None:
        """End a span where the first sample from `at` on begins. Returns that time, or None if it is the next one."""
        if self._recent and at < self._recent[0].at:  # So long ago, only a span's own start is asked for.
            return at
        for sample in self._recent:
            if sample.at >= at:
                sample.first = True
                return sample.at
        self._boundary = True
        return None

    def blame(self, since: float, cause: str) -> None:
        """The time from `since` on turns out to be one outage, with this cause."""
        for sample in self._recent:
            if sample.at + sample.until > 2 * since and sample.cause in _SYMPTOMS:
                sample.times, sample.cause = {"blind_s": sample.until - sample.at}, cause
        if self._spans and (last := self._spans[-1]).at >= since and last.kind in _SYMPTOMS:
            self._spans[-1] = Span(last.seq, cause, tuple(replace(each, cause=cause) for each in last.samples))

    def take(self, unfinished: Sample | None) -> list[Span]:
        """The spans that may have changed since the last call. They replace all from the first one's `seq` on."""
        spans, self._spans = list(self._spans), self._spans[-2:]
        for sample in self._recent:
            fold(spans, sample, self._seq)
        if unfinished:
            fold(spans, replace(unfinished, first=self._boundary), self._seq)
        return spans
