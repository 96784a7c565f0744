"""What a new bundle gains and loses beside the old one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from blast_agent.bundle import Bundle
from blast_training.evaluation.detectors import BundleDetector
from blast_training.evaluation.parallel import run_trials
from blast_training.evaluation.tally import LEAST_WATCHED, Tally
from blast_training.evaluation.wording import counted, duration
from blast_training.refit.material import Case

MARKED, TINY = 1.5, 0.01
"""A smallest fault that grows by this factor, and past this size, is a marked loss."""
SLOWER, SLOWER_S = 2.0, 1.0
"""So is a catch that comes later both by this factor and by this time."""


@dataclass
class Balance:
    sections: dict[str, list[str]] = field(default_factory=dict)
    losses: list[str] = field(default_factory=list)

    def add(self, section: str, line: str, *, loss: bool = False) -> None:
        self.sections.setdefault(section, []).append(line + "  <- a marked loss" * loss)
        self.losses += [line] * loss

    def lines(self) -> Iterator[str]:
        for section, lines in self.sections.items():
            yield section
            yield from (f"  {line}" for line in lines)


def replay_cases(balance: Balance, old: Bundle, new: Bundle, cases: Sequence[Case]) -> None:
    detectors = [BundleDetector("old", old), BundleDetector("new", new)]
    runs = iter(run_trials([trial for case in cases for trial in case.trials], detectors, Tally, None))
    for case in cases:
        own = [next(runs) for _ in case.trials]
        weigh = _weigh_fault if case.faulty else _weigh_good
        weigh(balance, case, [run["old"] for run in own], [run["new"] for run in own])
    if not any(case.faulty for case in cases):
        balance.add("Real faults", "none was given, so only the smallest faults show what is lost")


def _watched(tallies: Sequence[Tally]) -> float:
    return sum(each.watched_share for each in tallies) / len(tallies)


def _weigh_good(balance: Balance, case: Case, old: Sequence[Tally], new: Sequence[Tally]) -> None:
    before, after = (sum(each.false_alarms for each in tallies) for tallies in (old, new))
    unwatched = _watched(new) < LEAST_WATCHED <= _watched(old)
    if unwatched:
        result = "it is no longer watched"
    elif after:
        result = f"{counted(after, 'false alarm')} {'still there' if after <= before else f'where there were {before}'}"
    else:
        result = f"{counted(before, 'false alarm')} gone" if before else "quiet with both"
    line = f"{case.name}: {result}{' (trained on)' * case.trained_on}"
    balance.add("False alarms", line, loss=unwatched or after > before)


def _delay_s(tallies: Sequence[Tally]) -> float:
    """Infinite for a miss, and NaN for an alarm whose delay is not known."""
    alarmed = next((each for each in tallies if each.catch or each.open_at_mark), None)
    return math.inf if alarmed is None else math.nan if alarmed.delay_s is None else alarmed.delay_s


def _weigh_fault(balance: Balance, case: Case, old: Sequence[Tally], new: Sequence[Tally]) -> None:
    before, after = _delay_s(old), _delay_s(new)
    if math.isinf(after):
        result = "neither bundle alarms on this footage" if math.isinf(before) else "no longer caught"
    else:
        result = "now caught" if math.isinf(before) else "still caught"
        if math.isfinite(before + after):
            result += f", in {duration(after)} (was {duration(before)})"
    lost = math.isinf(after) and not math.isinf(before)
    balance.add("Real faults", f"{case.name}: {result}", loss=lost or after > max(SLOWER * before, before + SLOWER_S))


def weigh_smallest(balance: Balance, old: Mapping[str, float | None], new: Mapping[str, float | None]) -> None:
    """Each maps a kind of fault to the least share that is caught, or None if none is."""
    section = "Smallest faults caught, when added to good footage"
    for kind in old:
        before, after = old[kind], new[kind]
        sizes = ("none" if size is None else f"{100 * size:.3g}%" for size in (before, after))
        loss = before is not None and (after is None or after > max(MARKED * before, TINY))
        balance.add(section, "{}: {} → {}".format(kind, *sizes), loss=loss)
    if not old:
        balance.add(
            section, "unknown: no stretch of the references is watched, and quiet, with both bundles", loss=True
        )
