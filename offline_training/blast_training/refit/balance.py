"""The comparison that `refit` prints: what the new bundle gains and loses against the old one.

A *marked loss* is a regression so large that `refit` writes the bundle only with `--accept-loss`.
"""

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
"""A marked loss: the smallest fault that is caught grows by more than the factor `MARKED`, to a share above `TINY`."""
SLOWER, SLOWER_S = 2.0, 1.0
"""A marked loss: a real fault's delay grows both by the factor `SLOWER` and by `SLOWER_S` seconds."""


@dataclass
class Balance:
    """The lines of the comparison, by section. `losses` repeats those that are marked losses."""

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
    """Play every case through both bundles, and add a line for each to `balance`."""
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
    """Add the line for good footage. More false alarms, or footage that is no longer watched, is a marked loss."""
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
    """The delay of a case's first detection, in seconds. Infinite for a miss; NaN for an alarm of unknown delay."""
    alarmed = next((each for each in tallies if each.catch or each.open_at_mark), None)
    return math.inf if alarmed is None else math.nan if alarmed.delay_s is None else alarmed.delay_s


def _weigh_fault(balance: Balance, case: Case, old: Sequence[Tally], new: Sequence[Tally]) -> None:
    """Add the line for a real fault. A lost or much later detection is a marked loss."""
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
    """Add a line for each kind of injected fault.

    `old` and `new` map the kind to the smallest size that the bundle catches, as a share, or to None if it catches
    none. They are empty if nothing could be measured, which is itself a marked loss.
    """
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
