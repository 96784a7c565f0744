"""The one table over all footage, and the worlds' results by kind of fault."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from blast_training.evaluation.wording import duration, figure
from comparison.results import Catch, Result, within

WORST = 3
HEADER = ("Good time", "False alarms", "An hour", "Watched", "Faults", "Within 1 s", "Within 5 s")
NAMING = ("Wrong name", "Wrong size")
Table = tuple[Sequence[str], list[list[object]]]


class Entry(NamedTuple):
    """Each method's result on one world, or on one case of other footage."""

    name: str
    results: Mapping[str, Result]
    traits: Sequence[str]
    """The groups in which a world is counted. Other footage has none."""


def _percent(share: float) -> str:
    return "–" if math.isnan(share) else f"{share:.0%}"


def _naming(catches: Sequence[Catch]) -> list[str]:
    judged = [each for each in catches if each.judged]
    counts = (sum(each.wrong_name for each in judged), sum(each.wrong_size for each in judged))
    return [f"{count} of {len(judged)}" if judged else "–" for count in counts]


def _row(label: str, method: str, result: Result) -> list[object]:
    good: list[object] = ["–"] * 4
    if result.good_s:
        rate = figure(round(result.per_hour, 1))
        good = [duration(result.good_s), result.false_alarms, rate, _percent(result.watched_s / result.good_s)]
    shares = (_percent(within(result.main, limit_s)) for limit_s in (1, 5))
    return [label, method, *good, len(result.main) or "–", *shares, *_naming(result.main)]


def _pooled(entries: Sequence[Entry]) -> Iterator[tuple[str, Result]]:
    for method in dict.fromkeys(method for each in entries for method in each.results):
        yield method, Result.total(each.results[method] for each in entries if method in each.results)


def _worst(worlds: Sequence[Entry], method: str) -> Iterator[tuple[str, Entry]]:
    """The noisiest worlds and the dullest. Of those that catch equally few, the least watched come first."""

    def dullness(world: Entry) -> tuple[float, ...]:
        result = world.results[method]
        return within(result.main, 1), within(result.main, 5), result.watched_s / result.good_s

    noisy = [each for each in worlds if each.results[method].false_alarms]
    yield from (("Noisiest", each) for each in sorted(noisy, key=lambda each: -each.results[method].per_hour)[:WORST])
    yield from (("Dullest", each) for each in sorted(worlds, key=dullness)[:WORST])


def one_table(entries: Sequence[Entry]) -> Table:
    """The worlds in all, by their traits and at their worst, and then the other footage."""
    worlds, rows = [each for each in entries if each.traits], []
    groups = {f"**All {len(worlds)} worlds**": worlds}
    for trait in sorted({trait for each in worlds for trait in each.traits}):
        members = [each for each in worlds if trait in each.traits]
        groups[f"{trait} ({len(members)})"] = members
    rows += [_row(label, *each) for label, members in groups.items() for each in _pooled(members)]
    for method, _ in _pooled(worlds):
        rows += [_row(f"{why}: {each.name}", method, each.results[method]) for why, each in _worst(worlds, method)]
    rows += [_row(each.name, *result) for each in entries if not each.traits for result in each.results.items()]
    return ("Footage", "Method", *HEADER, *NAMING), rows


def each_world(worlds: Sequence[Entry]) -> Table:
    rows = [_row(each.name, *result) for each in worlds for result in each.results.items()]
    return ("World", "Method", *HEADER, *NAMING), rows


def by_fault(worlds: Sequence[Entry]) -> Table:
    rows: list[list[object]] = []
    pooled = dict(_pooled(worlds))
    kinds = {(not each.main, each.label) for result in pooled.values() for each in result.catches}
    for _, label in sorted(kinds):
        for method, result in pooled.items():
            catches = [each for each in result.catches if each.label == label]
            shares = (_percent(within(catches, limit_s)) for limit_s in (1, 3, 5))
            behind = _percent(sum(each.behind_alarm for each in catches) / len(catches))
            judged = [each.named for each in catches if each.named is not None]
            named = f"{sum(judged)} of {len(judged)}" if judged else "–"
            rows.append([label, method, len(catches), *shares, behind, named, *_naming(catches)])
    header = ("Fault", "Method", "Faults", "Within 1 s", "Within 3 s", "Within 5 s", "Behind an open alarm")
    return (*header, "Right name", *NAMING), rows


def good_builds(worlds: Sequence[Entry]) -> Table:
    rows: list[list[object]] = []
    for method, total in _pooled(worlds):
        quiet = sum(not each.results[method].false_alarms for each in worlds)
        counts = (
            total.false_alarms,
            total.blind_alarms,
            total.beyond_range,
            total.gradual_alarms,
            total.gradual_in_range,
        )
        shares = (_percent(total.alarm_s / total.good_s), f"{total.marked_s / total.good_s:.1%}")
        slow = f"{sum(total.slow_losses)} of {len(total.slow_losses)}" if total.slow_losses else "–"
        rows.append([method, f"{quiet} of {len(worlds)}", *counts, *shares, slow])
    header = ("Method", "Quiet worlds", "False alarms", "Of those, blind", "With the pool beyond the references'")
    header += ("Gradual", "Gradual, with the pool not beyond")
    return (*header, "Good time in alarm", "Good frames marked", "A slow loss is one timely incident"), rows
