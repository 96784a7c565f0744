"""Simulated LDED builds: hours of good ones, and each fault mid-build and from the first frame."""

import math
from functools import cache

import numpy as np

from blast_training.evaluation.detectors import Detector
from blast_training.evaluation.tally import Tally
from blast_training.evaluation.trials import Trial
from blast_training.evaluation.wording import duration, figure
from blast_training.rates import rate_bounds
from blast_training.simulate.cell import WALL
from blast_training.simulate.faults import KINDS, Fault
from blast_training.simulate.parts import simulate_wall
from blast_training.simulate.truth import Truth
from comparison.bench import FULL, Bench, only_default, play
from comparison.markdown import table
from comparison.page import DEFAULT, Score, in_false_alarm

BUILD_S, LIMIT_S = 180, 0.6
STEPS = {
    "power +10%": ("power", 0.1),
    "power −10%": ("power", -0.1),
    "speed +30%": ("speed", 0.3),
    "beam +20%": ("beam", 0.2),
    "spot +120 K": ("spot", 120.0),
}
OTHERS = {
    "base +300 K": "base",
    "stubbing": "stubbing",
    "powder stops": "powder",
    "power −0.5%/s": "drift",
    "light −0.5%/s": "fouling",
}


@cache
def trained(bench: Bench) -> list[Detector]:
    return bench.train([simulate_wall(90, bench.seed + n).recording for n in range(3)])


@cache
def good_hours(bench: Bench) -> dict[str, list[Tally]]:
    shared, total = (math.ceil(h * 3600 / BUILD_S - 1e-9) for h in (bench.scale.shared_hours, bench.scale.hours))
    everyone = trained(bench)
    rounds = (
        (Trial.of(simulate_wall(BUILD_S, bench.seed + 10_000 + n)), everyone if n < shared else only_default(everyone))
        for n in range(total if DEFAULT in bench.methods else shared)
    )
    return play(rounds, Tally)


def _hidden_s(truth: Truth, tally: Tally) -> float:
    """How much of the delay the laser was off or the shutter closed."""
    hidden = np.zeros(truth.frames, bool)
    for start, stop in truth.laser_off + truth.frozen:
        hidden[start:stop] = True
    return hidden[truth.change_frame : tally.catch.frame if tally.catch else None].sum() / truth.fps


def builds(bench: Bench) -> None:
    good, page, seeds = good_hours(bench), bench.page, bench.scale.fault_seeds
    shared = min(map(len, good.values()))
    alarms = {name: sum(t.false_alarms for t in tallies[:shared]) for name, tallies in good.items()}
    if quieter := [f"{name}: {n}" for name, n in alarms.items() if n < alarms.get(DEFAULT, 0)]:
        page.loss("LDED, the good builds that all saw", f"{alarms[DEFAULT]} false", ", ".join(quieter))
    groups = {
        "mid-build": ({label: Fault(*each, start_s=5) for label, each in STEPS.items()}, 13, seeds),
        "from the first frame": ({label: Fault(*each) for label, each in STEPS.items()}, 8, seeds),
        "other faults": (
            {label: Fault(kind, KINDS[kind].size, start_s=3) for label, kind in OTHERS.items()},
            25,
            math.ceil(seeds / 2),
        ),
    }
    steps: dict[str, list[Tally]] = {name: [] for name in good}
    truths, tables, seed = [], [], bench.seed + 1000
    for group, (faults, seconds, count) in groups.items():
        cells: dict[str, list[Score]] = {name: [] for name in good}
        for label, fault in faults.items():
            made = [simulate_wall(seconds, seed + n, fault) for n in range(count)]
            seed += count
            played = play(((Trial.of(each), trained(bench)) for each in made), Tally)
            for name, tallies in played.items():
                false = alarms[name] + sum(t.false_alarms for t in tallies)
                cells[name].append(Score.of(tallies, "s")._replace(false_alarms=false))
                steps[name] += tallies if label in STEPS else []
            truths += [each.truth for each in made if label in STEPS]
            page.compare(f"LDED, {label}" + f", {group}" * (label in STEPS), {n: c[-1] for n, c in cells.items()})
        watched_s = seconds - fault.start_s
        tables += [
            f"Median delay in seconds, {group} ({count} of each, watched for {watched_s:g} s):",
            table(("Method", *faults), ([name, *scores] for name, scores in cells.items())),
        ]

    header = ["Method", "Good builds", "False alarms", "Per watched hour, under", "Time in false alarm"]
    header += ["Caught", f"Within {LIMIT_S} s", "The same, in hindsight", "As one incident"]
    overview = table(header, (_overview(name, good[name], shared, steps[name]) for name in good))
    page.section("Simulated LDED builds", overview, *tables)
    if DEFAULT in good:
        _targets(bench, good[DEFAULT], steps[DEFAULT], truths)


def _overview(name: str, good: list[Tally], shared: int, steps: list[Tally]) -> list[object]:
    false, hours = sum(t.false_alarms for t in good), sum(t.good_watched_s for t in good) / 3600
    hindsight = max(max(t.peaks, default=-math.inf) for t in [*good[:shared], *steps])
    score, total = Score.of(steps, "s"), len(steps)
    return [
        name,
        duration(len(good) * BUILD_S),
        false,
        figure(rate_bounds(false, hours)[1] if hours else None),
        in_false_alarm(good),
        f"{score.caught}/{total}",
        score.share(LIMIT_S),
        f"{sum(round(t.delay_at(hindsight), 6) <= LIMIT_S for t in steps)}/{total}",
        f"{sum(t.fault_alarms == 1 for t in steps)}/{total}",
    ]


def _targets(bench: Bench, good: list[Tally], steps: list[Tally], truths: list[Truth]) -> None:
    target, false, hours = bench.page.target, sum(t.false_alarms for t in good), len(good) * BUILD_S / 3600
    target("LDED: no false alarm in 8 hours", f"{false} in {figure(hours)} h", not false, hours >= FULL.hours)
    score, total = Score.of(steps, "s"), len(steps)
    visible = sum(
        round(delay - _hidden_s(truth, tally), 6) <= LIMIT_S
        for delay, truth, tally in zip(score.delays, truths, steps, strict=True)
    )
    measured = f"{score.share(LIMIT_S)}; {visible}/{total} not counting laser gaps and shutter freezes"
    target(f"LDED: each fault within {LIMIT_S} s", measured, score.within(LIMIT_S) == total)
    single = sum(t.fault_alarms == 1 for t in steps)
    target("LDED: each fault is one incident", f"{single}/{total}", single == total)
    spots, quarter = [t for t in steps if t.trial.region], math.prod(WALL.camera.shape) / 4
    found = sum(math.prod(t.catch.region[2:]) < quarter for t in spots if t.located and t.catch and t.catch.region)
    target(
        "LDED: the spot is inside a region of under a quarter of the frame",
        f"{found}/{len(spots)}",
        found == len(spots),
    )
