"""The Markdown that the benchmark prints: the one table, then targets, losses, and a section for each case."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from blast_training.evaluation.tally import Tally
from blast_training.evaluation.wording import figure
from comparison import overview, reliability, self_taught
from comparison.markdown import table
from comparison.results import Result
from comparison.self_taught import NO_BUNDLE

DEFAULT = "default"


class Score(NamedTuple):
    """One method on some faulty recordings."""

    delays: list[float]
    """Infinite for a miss."""
    false_alarms: int
    unit: str

    @classmethod
    def of(cls, tallies: Sequence[Tally], unit: str) -> "Score":
        """`unit` is "s" or "frames"."""
        delays = [
            math.inf if t.delay_s is None else t.delay_s * (1 if unit == "s" else t.trial.recording.fps)
            for t in tallies
        ]
        return cls([round(delay, 6) for delay in delays], sum(t.false_alarms for t in tallies), unit)

    @property
    def caught(self) -> int:
        return sum(map(math.isfinite, self.delays))

    @property
    def median(self) -> float:
        return statistics.median(self.delays)

    def within(self, limit: float) -> int:
        return sum(delay <= limit for delay in self.delays)

    def share(self, limit: float) -> str:
        return f"{self.within(limit)}/{len(self.delays)}"

    def beats(self, other: "Score") -> bool:
        """No worse in false alarms or in detection, and better in one. Catching more counts before speed."""
        mine, theirs = (self.caught, -self.median), (other.caught, -other.median)
        if self.false_alarms > other.false_alarms or mine < theirs or not self.caught:
            return False
        return self.false_alarms < other.false_alarms or mine > theirs

    def __str__(self) -> str:
        """The median delay and, if any was missed, how many were caught."""
        if self.caught == len(self.delays):
            return number(self.median)
        return f"{number(self.median)} ({self.caught}/{len(self.delays)})" if self.caught else "–"


def number(value: float) -> str:
    return figure(value if math.isfinite(value) else None)


def in_false_alarm(tallies: Sequence[Tally]) -> str:
    alarm_s = sum(t.good_alarm_s for t in tallies)
    share = alarm_s / (alarm_s + sum(t.good_watched_s for t in tallies) or 1)
    return f"{figure(round(100 * share, 2))}%"


class Page:
    def __init__(self) -> None:
        self._targets: list[tuple[str, str, str]] = []
        self._losses: list[tuple[str, str, str]] = []
        self._sections: list[str] = []
        self._entries: list[overview.Entry] = []

    def extend(self, other: "Page") -> None:
        for name, items in vars(other).items():
            getattr(self, name).extend(items)

    def enter(self, name: str, results: Mapping[str, Result], traits: Sequence[str] = ()) -> None:
        """Add footage to the one table. A world has `traits`."""
        self._entries.append(overview.Entry(name, results, traits))

    def enter_tallies(self, name: str, played: Mapping[str, Sequence[Tally]]) -> None:
        self.enter(name, {method: Result.of(tallies) for method, tallies in played.items()})

    def section(self, title: str, *paragraphs: str) -> None:
        self._sections += [f"### {title}", *paragraphs]

    def target(self, aim: str, measured: str, met: bool, in_full: bool = True) -> None:
        """A part of the footage can miss a target, but not meet it."""
        self._targets.append((aim, measured, "**no**" if not met else "yes" if in_full else "so far"))

    def compare(self, case: str, scores: Mapping[str, Score]) -> None:
        """Note the methods that beat the default model."""

        def told(score: Score) -> str:
            delay = f"{number(score.median)} {score.unit}, " if math.isfinite(score.median) else ""
            return f"{delay}{score.caught}/{len(score.delays)} caught, {score.false_alarms} false"

        ours = scores.get(DEFAULT)
        if ours and (better := [name for name, score in scores.items() if score.beats(ours)]):
            best, *others = sorted(better, key=lambda name: (-scores[name].caught, scores[name].median))
            also = f"; also {', '.join(others)}" if others else ""
            self.loss(case, told(ours), f"{best}: {told(scores[best])}{also}")

    def loss(self, case: str, ours: str, better: str) -> None:
        self._losses.append((case, ours, better))

    def __str__(self) -> str:
        parts, worlds = [], [each for each in self._entries if each.traits]
        if self._entries:
            parts += ["### All footage", table(*overview.one_table(self._entries))]
        if worlds:
            parts += ["### The worlds by kind of fault", table(*overview.by_fault(worlds))]
            parts += ["### The worlds' good builds, and slow losses", table(*overview.good_builds(worlds))]
            ours = Result.total(each.results[DEFAULT] for each in worlds if DEFAULT in each.results)
            if rows := reliability.calibration(ours):
                parts += ["### Calibration of the probability", table(reliability.HEADER, rows)]
            if unaided := [each.results[NO_BUNDLE] for each in worlds if NO_BUNDLE in each.results]:
                parts += ["### The worlds with no bundle", table(self_taught.HEADER, self_taught.by_part(unaided))]
            parts += ["### Each world", table(*overview.each_world(worlds))]
        if self._targets:
            parts += ["### Targets", table(("Target", "Measured", "Met"), self._targets)]
        if self._losses:
            parts += ["### Where the default model loses", table(("Case", "Default", "Better"), self._losses)]
        return "\n\n".join(parts + self._sections)
