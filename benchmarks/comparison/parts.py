"""Simulated parts in the plain cell: with and without the log, from both cameras, and what each piece earns."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from blast_agent import Event, Monitor
from blast_agent.bundle import Bundle
from blast_agent.learning.recordings import Recording
from blast_agent.model.looks import LOOKS
from blast_training.simulate.cell import FIXED_VIEW, PLAIN, Cell
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_part
from comparison.bench import FULL, Bench, calibrated
from comparison.markdown import table
from comparison.page import number

BUILD_S, WATCHED_S = 180, 6
FAULTS = {
    "power +10%": ("power", 0.1, "power"),
    "power −10%": ("power", -0.1, "power"),
    "speed +30%": ("speed", 0.3, "speed"),
    "beam +20%": ("beam", 0.2, "focus"),
    "spot +120 K": ("spot", 120.0, "local"),
}
FAINT = {"power +5%": ("power", 0.05, "power"), "power −5%": ("power", -0.05, "power")}
CAMERAS = {"coaxial": PLAIN, "fixed camera": PLAIN.but(**FIXED_VIEW)}
STARTS_S = (0.0, 2.0, 7.5)
"""The first frame, the first contour and the first infill of a hexagon."""


class Catch(NamedTuple):
    delay_s: float
    named: bool
    """With the right quantity, and its size within half."""


@dataclass
class Result:
    hours: float = 0.0
    false_alarms: list[Event] = field(default_factory=list)
    catches: dict[str, list[Catch]] = field(default_factory=dict)

    def of(self, labels: dict) -> list[Catch]:
        return [each for label in labels for each in self.catches[label]]

    def within(self, limit_s: float, labels: dict = FAULTS) -> float:
        return statistics.mean(each.delay_s <= limit_s for each in self.of(labels))

    @property
    def named(self) -> float:
        return statistics.mean(each.named for each in self.of(FAULTS))

    def row(self, name: str) -> list[object]:
        medians = (number(statistics.median(c.delay_s for c in self.catches[label])) for label in FAULTS | FAINT)
        shares = (self.within(0.5), self.within(1), self.within(WATCHED_S), self.named)
        return [name, f"{len(self.false_alarms)} in {self.hours:.2g} h", *(f"{each:.0%}" for each in shares), *medians]


HEADER = ("False alarms", "Within 0.5 s", "Within 1 s", f"Within {WATCHED_S} s", "Named and sized", *FAULTS, *FAINT)


def without_log(recording: Recording) -> Recording:
    return replace(recording, play=lambda: (each._replace(laser_on=None, context=None) for each in recording.play()))


def _alarms(bundle: Bundle, recording: Recording) -> Iterator[Event]:
    for reading in Monitor(bundle).update_many(recording.play()):
        yield from (each for each in reading.events if each["event"] == "raised")


def _references(bench: Bench, cell: Cell, log: bool) -> list[Recording]:
    """Held in memory, since `fit` plays each several times."""
    made = [simulate_part(70, bench.seed + n, ("disc", "square")[n % 2], cell=cell).recording for n in range(4)]
    held = [replace(each, play=list(each.play()).__iter__) for each in made]
    return held if log else list(map(without_log, held))


def _catch(bundle: Bundle, seed: int, fault: Fault, quantity: str, cell: Cell, log: bool) -> Catch:
    part = simulate_part(fault.start_s + WATCHED_S, seed, "hexagon", fault, cell=cell)
    alarm = next(_alarms(bundle, part.recording if log else without_log(part.recording)), None)
    if alarm is None or part.truth.change_frame is None or alarm["frame"] < part.truth.change_frame:
        return Catch(math.inf, False)
    deviation = alarm["deviation"] or {"quantity": "other", "share": None}
    sized = quantity == "local" or abs((deviation["share"] or 0) / fault.size - 1) <= 0.5
    return Catch(
        (alarm["frame"] - part.truth.change_frame) / part.truth.fps, deviation["quantity"] == quantity and sized
    )


def _measure(bench: Bench, bundle: Bundle, cell: Cell, log: bool, hours: float, seeds: int) -> Result:
    """Every third good build has its nozzle 4 pixels aside, each time in another direction."""
    builds = math.ceil(hours * 3600 / BUILD_S - 1e-9)
    result = Result(builds * BUILD_S / 3600)
    for n in range(builds):
        aside = (4 * math.cos(n), 4 * math.sin(n)) if n % 3 == 1 and not cell.camera.fixed else (0.0, 0.0)
        good = simulate_part(BUILD_S, bench.seed + 10_000 + n, "hexagon", cell=cell.but(nozzle_px=aside)).recording
        result.false_alarms += _alarms(bundle, good if log else without_log(good))
    seed = bench.seed + 1000
    for label, (kind, size, quantity) in (FAULTS | FAINT).items():
        starts = STARTS_S * seeds
        faults = enumerate((Fault(kind, size, start_s) for start_s in starts), seed)
        result.catches[label] = [_catch(bundle, n, fault, quantity, cell, log) for n, fault in faults]
        seed += len(starts)
    return result


def _section(bench: Bench, title: str, results: dict[str, Result]) -> None:
    count = len(next(iter(results.values())).catches["power +10%"])
    note = f"{count} of each fault. Shares are of the first five kinds. The last seven columns are median delays, s."
    false = [f"- {name}: {each['cause']}" for name, result in results.items() for each in result.false_alarms[:3]]
    rows = table(("Case", *HEADER), (result.row(name) for name, result in results.items()))
    bench.page.section(title, note, rows, *(["The first false alarms:", "\n".join(false)] if false else []))


def with_log(bench: Bench) -> None:
    cell, target = PLAIN, bench.page.target
    bundle = calibrated(_references(bench, cell, True))
    found = _measure(bench, bundle, cell, True, bench.scale.hours, 2 * bench.scale.fault_seeds)
    _section(bench, "Simulated parts, with the machine's log", {"coaxial": found})
    quiet = f"{len(found.false_alarms)} in {found.hours:.2g} h"
    target("Parts: no false alarm in 8 hours", quiet, not found.false_alarms, found.hours >= FULL.hours)
    target("Parts: 95% of faults within 0.5 s", f"{found.within(0.5):.0%}", found.within(0.5) >= 0.95)
    target("Parts: 80% with the right quantity and a size within half", f"{found.named:.0%}", found.named >= 0.8)
    faint = f"{found.within(5, FAINT):.0%}; {found.within(1, FAINT):.0%} within 1 s"
    target("Parts: power ±5% within 5 s", faint, found.within(5, FAINT) == 1)


def no_log(bench: Bench) -> None:
    results, hours = {}, bench.scale.hours / 4
    for name, cell in CAMERAS.items():
        bundle = calibrated(_references(bench, cell, False))
        results[name] = found = _measure(bench, bundle, cell, False, hours, bench.scale.fault_seeds)
        bench.page.target(
            f"Parts with no log, {name}: no false alarm in 2 hours, and 80% within 1 s",
            f"{len(found.false_alarms)} in {found.hours:.2g} h, {found.within(1):.0%}",
            not found.false_alarms and found.within(1) >= 0.8,
            hours >= 2,
        )
    _section(bench, "Simulated parts, with no log", results)


def _without(bundle: Bundle, *looks: str) -> Bundle:
    kept = ~np.isin(LOOKS, looks)
    return Bundle.of(bundle.manifest, {**bundle.arrays, "looks": bundle.arrays["looks"] * kept[:, None]})


def ablation(bench: Bench) -> None:
    cell = PLAIN
    references = _references(bench, cell, True)
    whole = calibrated(references)
    variants = {
        "the whole model": (whole, True),
        "no context": (whole, False),
        "no looks of light": (_without(whole, "brighter", "core", "dirt"), True),
        "no looks of shape": (_without(whole, "zoom", "stretch", "blur", "grain"), True),
        "white noise for the DGMRF": (calibrated(references, white_prior=True), True),
    }
    hours, seeds = bench.scale.shared_hours / 2.5, math.ceil(bench.scale.fault_seeds / 2)
    results = {name: _measure(bench, bundle, cell, log, hours, seeds) for name, (bundle, log) in variants.items()}
    _section(bench, "What each piece earns, on simulated parts", results)
