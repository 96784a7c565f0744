"""Does the default model's probability mean what it says?

Faults arrive once in 600 watched seconds under the model's prior, so simulating them at that rate would take
a day for a hundred. Instead, short faulty builds are weighted to that rate against the good hours.
"""

from bisect import bisect

import numpy as np

from blast_training.evaluation.trials import Trial
from blast_training.evaluation.wording import duration, figure
from blast_training.learning.model import FAULT_EVERY_S
from blast_training.simulate.faults import Fault
from blast_training.simulate.parts import simulate_wall
from comparison.bench import Bench, only_default, play
from comparison.lded import EDGES, STEPS, Beliefs, good_hours, trained
from comparison.markdown import table
from comparison.page import DEFAULT

BEFORE_S, FOLLOWED_S = 3, 5
SIZES = (0.25, 2.0)
"""Times the nominal size, evenly on a log scale."""


def _table(noun: str, counts: np.ndarray, sums: np.ndarray, weight: float) -> str:
    """`counts` and `sums` are (good, faulty) × bins."""
    bounds, weights, rows = (0, *EDGES, 1), np.array([1, weight]), []
    for place in np.flatnonzero(counts.sum(axis=0)):
        mass = weights @ counts[:, place]
        stated, observed = weights @ sums[:, place] / mass, weight * counts[1, place] / mass
        span = f"{bounds[place]:g} to {bounds[place + 1]:g}"
        rows.append([span, *(f"{n:,.0f}" for n in counts[:, place]), f"{stated:.4f}", f"{observed:.4f}"])
    return table(
        ("Stated", f"{noun} on good builds", f"{noun} on faults", "Mean stated", "Share faulty, weighted"), rows
    )


def probability(bench: Bench) -> None:
    title = "Calibration of the probability"
    if DEFAULT not in bench.methods:
        return bench.page.section(title, f"Skipped: it needs the method `{DEFAULT}`.")
    good, rng, kinds = good_hours(bench)[DEFAULT], np.random.default_rng(bench.seed), list(STEPS.values())
    rounds = []
    for n in range(bench.scale.mixed_faults):
        kind, size = kinds[n % len(kinds)]
        fault = Fault(kind, size * float(np.exp(rng.uniform(*np.log(SIZES)))), BEFORE_S)
        build = simulate_wall(BEFORE_S + FOLLOWED_S, bench.seed + 5000 + n, fault)
        rounds.append((Trial.of(build), only_default(trained(bench))))
    faulty = play(rounds, Beliefs)[DEFAULT]
    watched_s = sum(t.good_watched_s for t in good)
    weight = watched_s / FAULT_EVERY_S / len(faulty)

    steps = np.array([np.sum([t.steps for t in group], axis=0) for group in (good, faulty)])
    sums = np.array([np.sum([t.sums for t in group], axis=0) for group in (good, faulty)])
    alarms, stated = np.zeros((2, *steps.shape))
    for row, found in enumerate(([a for t in good for a in t.alarms], [t.catch for t in faulty if t.catch])):
        for chance in (alarm.probability or 0.0 for alarm in found):
            alarms[row, bisect(EDGES, chance)] += 1
            stated[row, bisect(EDGES, chance)] += chance
    bench.page.section(
        title,
        f"{duration(watched_s)} of watched good builds, {len(faulty)} faults of weight {figure(weight)}; "
        f"{alarms[1].sum():.0f} were caught within {FOLLOWED_S} s. `p_change` at every step up to the alarm:",
        _table("Steps", steps, sums, weight),
        "The `probability` of alarms:",
        _table("Alarms", alarms, stated, weight),
    )
