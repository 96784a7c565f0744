"""Cells that no detector has seen: train on a few short builds of a world, then play long ones of other shapes.

Sudden faults branch from the good builds. So each meets a method that has watched only good footage up to there, in a
part that is as hot as it then is, and no fault teaches or hides another.
"""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from blast_agent.errors import InputError
from blast_training.evaluation.detectors import Detector
from blast_training.simulate.cell import ROOM_K, Cell
from blast_training.simulate.control import run_process
from blast_training.simulate.course import Course
from blast_training.simulate.faults import Fault
from blast_training.simulate.truth import Truth
from blast_training.simulate.worlds import describe, draw_world
from comparison.bench import Bench
from comparison.playing import Player
from comparison.results import Result
from comparison.scoring import earned, frames_in, pool_areas, score_fault, score_good, score_slow_loss

REFERENCES, REFERENCE_S = ("disc", "square", "disc", "square"), 40
GOOD_SHAPES, BUILD_S = ("hexagon", "bracket", "tube"), 300
FOLLOWED_S = 6
"""`REFERENCE_S`, `BUILD_S` and `FOLLOWED_S` are time with the laser on."""
FIRST_FAULT_S = 10
SLOW_LOSS, SLOW_DWELL_S = Fault("power", -0.15, start_s=1, ramp_s=300), 35.0


class Branch(NamedTuple):
    """A faulty build of `seconds`, which takes over from the good one at the frame `first`."""

    first: int
    seconds: float
    fault: Fault
    label: str
    main: bool
    """Whether it counts in the one table."""


def fault_size(cell: Cell) -> float:
    """10%, or four times the world's flicker if that is more."""
    return round(max(0.1, 4 * cell.variation.flicker), 3)


def lasting_s(cell: Cell, shape: str, seed: int, laser_s: float) -> int:
    """How long a build takes to have had the laser on for `laser_s`."""
    seconds = 2 * laser_s
    while True:
        course = Course(cell, shape, seconds, seed, [])
        if (lit_s := np.cumsum(course.path.power > 0) / course.rate)[-1] >= laser_s:
            return math.ceil(np.searchsorted(lit_s, laser_s) / course.rate)
        seconds *= 2


def branches(cell: Cell, truth: Truth) -> list[Branch]:
    """The faults for a good build, at random frames that can show them, and in the order of those."""
    rng, size, fps = np.random.default_rng([cell.world or 0, truth.seed]), fault_size(cell), truth.fps
    lit = ~frames_in(truth.laser_off, truth)
    lit_s, frames = np.cumsum(lit) / fps, np.arange(truth.frames)
    ends = np.searchsorted(lit_s, lit_s + FOLLOWED_S)
    # A branch takes over early enough for a log that is early or sparse to have told nothing of the fault before.
    lead = math.ceil((max(-cell.log.late_s, 0) + 1 / cell.log.rows_per_s) * fps) if cell.log else 0
    live = ~frames_in(truth.frozen, truth)
    usable = lit & live & np.roll(live, lead) & (ends < truth.frames) & (frames >= FIRST_FAULT_S * fps)
    usable &= ends - frames < np.median((ends - frames)[usable]) + 10 * fps  # Not just before a long dwell.

    def branch(label: str, kind: str, by: float, main: bool = False, at: int | None = None) -> Branch:
        at = int(rng.choice(frames[usable])) if at is None else at
        seconds = at / fps + 2 if kind == "weak-start" else int(ends[at]) / fps
        return Branch(max(at - lead, 0), seconds, Fault(kind, by, at / fps), label, main)

    spot_k, sign = round(size * (cell.material.melting_k - ROOM_K)), float(rng.choice([-1, 1]))
    starts = rng.permutation(frames[usable & np.diff(lit, prepend=False)])[:4].tolist()
    found = [
        branch("More power", "power", size, True),
        branch("Less power", "power", -size, True),
        branch("More speed", "speed", size, True),
        branch("Less speed", "speed", -size, True),
        *(branch("Stand-off", "stand-off", size, True) for _ in range(2)),
        *(branch("Hot spot", "spot", spot_k, True) for _ in range(2)),
        branch("Powder stops", "powder", round(rng.uniform(0.03, 0.1), 3)),
        branch("Gas is lost", "gas", 0.3),
        branch("Fouled glass", "glass", 2 * size),
        branch("Power ±3%", "power", 0.03 * sign),
        branch("Power, from the first frame", "power", size * sign, at=0),
        branch("Stand-off, from the first frame", "stand-off", size, at=0),
        *(branch("Weak start", "weak-start", 0.5, at=each) for each in starts),
    ]
    return sorted(found)


def traits(cell: Cell) -> list[str]:
    """The groups in which a world is counted: by its sensor, mounting, control and log."""
    camera, log = cell.camera, cell.log
    return [
        "Camera: temperature" if camera.thermal else "Camera: radiance",
        "Camera: fixed" if camera.fixed else "Camera: coaxial, with a ring" if camera.ring else "Camera: coaxial",
        "Control: closed loop" if cell.loop else "Control: fixed power",
        "Log: none" if not log else "Log: under 10 rows/s" if log.rows_per_s < 10 else "Log: 10 rows/s or more",
    ]


def _good_build(
    bench: Bench, detectors: list[Detector], cell: Cell, seed: int, shape: str, pool_range: tuple[float, float]
) -> dict[str, Result]:
    """One good build, and the faults that branch from it."""
    if shape == "tube":  # It cools after each layer for as long as that took, or it would melt down.
        cell = cell.but(dwell_s=round(2 * math.pi * cell.process.radius_mm / cell.process.contour[1], 1), dwell_every=1)
    player, played, tried = Player(detectors, bench.methods), 0, []
    seconds = lasting_s(cell, shape, seed, BUILD_S)
    good = cache(lambda: run_process(Course(cell, shape, seconds, seed, [])))
    with bench.cache.build(cell, seconds, seed, shape) as (recording, truth):
        shots = recording.play()
        for each in branches(cell, truth):
            player.play(islice(shots, each.first - played))
            played = each.first
            branch = bench.cache.build(cell, each.seconds, seed, shape, each.fault, first=played, good=good)
            with branch as (clip, faulty):
                score = partial(score_fault, truth=faulty, label=each.label, main=each.main)
                tried.append((score, player.branch(clip.play(), score)))
        player.play(shots)
    return {
        name: replace(
            score_good(watch, truth, pool_range), catches=[earned(c[name], score(watch)) for score, c in tried]
        )
        for name, watch in player.watches.items()
    }


def _slow_loss(bench: Bench, detectors: list[Detector], cell: Cell, seed: int) -> dict[str, Result]:
    """Power fades for five minutes, across dwells. Then a second fault comes on top.

    A closed loop makes up for the loss, so that only its log can show it. With no log it is not scored.
    """
    second = Fault("stand-off", 2 * fault_size(cell), SLOW_LOSS.start_s + SLOW_LOSS.ramp_s + 5)
    cell, seconds = cell.but(dwell_s=SLOW_DWELL_S, dwell_every=1), second.start_s + 2 * (SLOW_DWELL_S + FOLLOWED_S)
    player, label = Player(detectors, bench.methods), "A second fault, on a slow loss"
    with bench.cache.build(cell, seconds, seed, "hexagon", SLOW_LOSS, second) as (recording, truth):
        player.play(recording.play())
    shows = bool(cell.log or not cell.loop)
    return {
        name: Result(catches=[score_fault(watch, truth, label)], slow_losses=[score_slow_loss(watch, truth)] * shows)
        for name, watch in player.watches.items()
    }


def play_cell(bench: Bench, cell: Cell) -> dict[str, Result]:
    """Train each method on a cell's references, and play its builds."""
    with ExitStack() as held:
        made = [
            held.enter_context(bench.cache.build(cell, lasting_s(cell, shape, seed, REFERENCE_S), seed, shape))
            for seed, shape in enumerate(REFERENCES)
        ]
        areas = np.concatenate([pool_areas(truth) for _, truth in made])
        try:
            detectors = bench.train([recording for recording, _ in made])
        except InputError as error:
            detectors = []
            bench.page.section(f"World {cell.world} could not be trained", str(error))
    results, pool_range = [], (np.nanmin(areas), np.nanmax(areas))
    for n in range(1 + bench.scale.every_build):
        shape = GOOD_SHAPES[((cell.world or 0) + n) % len(GOOD_SHAPES)]
        results.append(_good_build(bench, detectors, cell, 10 + n, shape, pool_range))
    builds = {name: [each[name] for each in results] for name in bench.methods}
    if bench.scale.every_build:
        results.append(_slow_loss(bench, detectors, cell, 20))
    return {name: replace(Result.total(each[name] for each in results), builds=builds[name]) for name in builds}


def world(bench: Bench, number: int) -> None:
    """Play the `number`th world from the bench's seed."""
    cell = draw_world(bench.seed + number)
    bench.page.enter(f"{cell.world}: {describe(cell)}", play_cell(bench, cell), traits(cell))
