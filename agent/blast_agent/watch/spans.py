"""The one account of time: samples of about a tenth of a second, and the spans that they add up to.

`at` and `until` are seconds on the steady clock, which gives order and length. `start` is `at` by the wall clock.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

TIMES = ("watching_s", "alarm_s", "idle_s", "blind_s")
"""Every moment counts towards one of these."""
SHARES = ("without_context_s", "limits_only_s")
"""Parts of the first three: watched without some of the machine's context, and by the fixed limits alone."""

NOT_RUNNING, STALLED, STARTING = "agent not running", "agent not responding", "no frame yet"
DROPPED, NO_FRAMES, UNUSABLE = "frames were dropped or corrupt", "no frames came", "frames were frozen or unusable"
LEARNING = "learning"

MOST_SAMPLES = 256
PAUSE_S = 10.0
"""A shorter time with the laser off stays inside a span, so that each track does not cost two."""
STEP_S = 0.5
"""The step of the wall clock, in seconds, that begins a new span."""
_ROUNDING_S = 1e-6


@dataclass(slots=True)
class Sample:
    """The frames of about a tenth of a second, or a longer time without any."""

    at: float
    until: float
    start: float
    frame: int
    layer: int | None
    times: dict[str, float] = field(default_factory=dict)
    """By the names in `TIMES` and `SHARES`."""
    cause: str = ""
    """Why its `blind_s` were not watched."""
    values: dict[str, float] = field(default_factory=dict)
    """The position, the commands, the pool's measures and the model's figures."""
    signals: Mapping[str, float] = field(default_factory=dict)
    indications: list[tuple[float, ...]] = field(default_factory=list)
    """Each one's steady time, frame, count of frames, and position."""
    first: bool = False
    """Whether a build begins or ends where this sample begins."""

    @property
    def kind(self) -> str:
        """What the samples of one span have in common: a cause, or else "alarm", "watching" or "idle"."""
        return self.cause or (
            "alarm" if "alarm_s" in self.times else "watching" if "watching_s" in self.times else "idle"
        )

    def repeats(self, last: "Sample") -> bool:
        """Whether both show no pool, and no new place at which one may have been missed."""
        if self.values.get("measured") or last.values.get("measured") or self.times.keys() != last.times.keys():
            return False
        moved = any(self.values.get(axis) != last.values.get(axis) for axis in "xyz")
        return self.kind == "idle" or (self.times.keys() == {"blind_s"} and not moved)


class Span(NamedTuple):
    """A run of samples of one kind, in one layer and build. Spans follow each other without a hole."""

    seq: int
    kind: str
    samples: tuple[Sample, ...]
    """Those that repeat each other are one."""

    @property
    def at(self) -> float:
        return self.samples[0].at

    @property
    def until(self) -> float:
        return self.samples[-1].until

    def seconds(self, name: str) -> float:
        return sum(sample.times.get(name, 0.0) for sample in self.samples)

    def goes_on_with(self, sample: Sample) -> bool:
        head = self.samples[0]
        stepped = abs(sample.start - sample.at - head.start + head.at) >= STEP_S
        return not (sample.first or stepped) and sample.layer == head.layer and len(self.samples) < MOST_SAMPLES


def fold(spans: list[Span], sample: Sample, seq: int) -> None:
    """Add the next sample to `spans`, of which only the last two can change. `seq` is for the first of all."""
    kind, last = sample.kind, spans[-1] if spans else None
    if last and last.goes_on_with(sample):
        if kind == last.kind:
            *earlier, newest = last.samples
            if sample.repeats(newest):
                times = {name: seconds + sample.times[name] for name, seconds in newest.times.items()}
                spans[-1] = last._replace(samples=(*earlier, replace(newest, until=sample.until, times=times)))
            else:
                spans[-1] = last._replace(samples=(*last.samples, sample))
            return
        if len(spans) > 1 and _is_bridged(spans[-2], last, sample):
            spans[-2:] = [spans[-2]._replace(samples=(*spans[-2].samples, *last.samples, sample))]
            return
    spans.append(Span(last.seq + 1 if last else seq, kind, (sample,)))


def _is_bridged(before: Span, between: Span, sample: Sample) -> bool:
    """Whether a span goes on across a short one: a pause of the laser, or the good frames between lost ones."""
    if before.kind != sample.kind or between.until - between.at >= PAUSE_S or between.samples[0].cause:
        return False
    if not before.goes_on_with(between.samples[0]):
        return False
    if not sample.cause:
        return (sample.kind, between.kind) == ("watching", "idle")
    return all(
        each.until - each.at > each.times.get("blind_s", 0.0) + _ROUNDING_S for each in (before.samples[-1], sample)
    )
