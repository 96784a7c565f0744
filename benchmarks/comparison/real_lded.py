"""Real LDED footage, and a real laser weld that is too dim."""

import csv
import math
from dataclasses import replace

import numpy as np

from blast_agent import Monitor
from blast_agent.learning.injection import FAULTS, smallest_faults
from blast_agent.learning.recordings import Recording
from blast_agent.sources import SourceOptions
from blast_training.evaluation.detectors import FrameResult, Method
from blast_training.evaluation.tally import Tally
from blast_training.evaluation.trials import Trial
from comparison.bench import REFITTED, Bench, calibrated, learnt, play
from comparison.markdown import table
from comparison.page import DEFAULT, number

WALL_FPS, WALL_TRAINED = 6.56, slice(66, 416)
TRACK_FPS, TRACK_TRAINED = 27, 55
LOW, MIDDLE, HIGH, SETTLED = slice(0, 139), slice(139, 277), slice(278, None), 15


class States(Tally):
    """Keeps whether each frame was in alarm."""

    def __init__(self, trial: Trial, method: Method) -> None:
        super().__init__(trial, method)
        self.in_alarm: list[bool] = []

    def take(self, result: FrameResult) -> None:
        self.in_alarm.append(result.state == "alarm")
        super().take(result)


def _played(bench: Bench, reference: Recording, trials: list[Trial], **settings: object) -> dict[str, list[States]]:
    detectors = bench.train([reference], [name for name in bench.methods if name not in REFITTED[1:]], **settings)
    return play(((each, detectors) for each in trials), States)


def _in_alarm(bench: Bench, title: str, reference: Recording, trials: list[Trial]) -> dict[str, list[np.ndarray]]:
    bench.page.enter_tallies(title, played := _played(bench, reference, trials))
    return {name: [np.array(each.in_alarm) for each in tallies] for name, tallies in played.items()}


def thin_wall(bench: Bench) -> None:
    title = "A real thin wall"
    if not (path := bench.real("thin-wall/frames.npz", title)):
        return
    frames = np.load(path)["frames"]
    reference, first, later = (
        Recording.of("wall", WALL_FPS, frames[part]) for part in (WALL_TRAINED, np.s_[:66], np.s_[416:])
    )
    states = _in_alarm(bench, title, reference, [Trial(first, True, 0), Trial(later)])
    rows = ([name, *(f"{each.mean():.0%}" for each in found)] for name, found in states.items())
    header = ("Method", "First layers in alarm (porous)", "Later layers in alarm (sound)")

    pores = [int(row["frame"]) for row in csv.DictReader(path.with_name("pores.csv").read_text().splitlines())]
    porous = np.isin(np.arange(WALL_TRAINED.stop, len(frames)), pores)
    flagged = np.array([each.indication for each in Monitor(calibrated([reference])).update_many(later.play())])
    marks = (
        f"{flagged[porous].sum()} of {porous.sum()} porous frames and {flagged[~porous].mean():.1%} of the sound ones"
    )
    bench.page.section(
        title, table(header, rows), f"In the later layers, {marks} are indications. No baseline gives any."
    )
    if DEFAULT in states:
        early, late = states[DEFAULT]
        bench.page.target(
            "Thin wall: indications on 90% of porous and at most 2% of sound frames; at most 5% in alarm, "
            "but for the first layers",
            f"{marks}; {late.mean():.0%}; {early.mean():.0%} of the first layers",
            flagged[porous].mean() >= 0.9 and flagged[~porous].mean() <= 0.02 and late.mean() <= 0.05 and early.any(),
        )


def in718(bench: Bench) -> None:
    title = "Real depositions of Inconel 718"
    if not (path := bench.real("in718/frames.npz", title)):
        return
    frames, shares = np.load(path)["frames"], {}
    for fps in (3, 30):
        middle, low, high = (Recording.of("deposition", fps, frames[part]) for part in (MIDDLE, LOW, HIGH))
        trials = [Trial(each, True, 0) for each in (low, high)]
        for name, found in _in_alarm(bench, f"{title}, at {fps} frames/s", middle, trials).items():
            shares.setdefault(name, []).extend(each[SETTLED:].mean() for each in found)
    header = ("Method", *(f"{level}, {fps} frames/s" for fps in (3, 30) for level in ("Low", "High")))
    rows = ([name, *(f"{each:.0%}" for each in found)] for name, found in shares.items())
    bench.page.section(title, f"The share of frames in alarm, after the first {SETTLED}:", table(header, rows))
    if ours := shares.get(DEFAULT):
        bench.page.target(
            "Inconel: low and high are each in alarm for 90%", f"at least {min(ours):.0%}", min(ours) >= 0.9
        )


def faint_spots(bench: Bench) -> None:
    """What the DGMRF earns: each recording's first half is the reference, and spots are added to the second."""
    title, rows = "Faint spots added to real footage", []
    for name, file, part, fps in (
        ("Thin wall", "thin-wall/frames.npz", np.s_[66:], WALL_FPS),
        ("Inconel 718", "in718/frames.npz", MIDDLE, 6),
        ("Arc weld", "welds/TF033.npz", np.s_[100:700], 25),
        ("Another arc weld", "welds/TF035.npz", np.s_[100:700], 25),
    ):
        if not (path := bench.real(file, title)):
            return
        first, second = (Recording.of(name, fps, each) for each in np.array_split(np.load(path)["frames"][part], 2))
        bundles = [calibrated([first]), learnt([first]), calibrated([first], white_prior=True)]
        found = [each.get("spot") for each in smallest_faults(bundles, [second], {"spot": FAULTS["hot spot"]}, 9)]
        rows.append([name, *("–" if each is None else f"{each:.1%}" for each in found)])
    note = "The faintest spot that is caught within 1 s at most of nine places, as a share of the picture's range:"
    bench.page.section(title, note, table(("Footage", "DGMRF", "Measured spectrum", "White noise"), rows))


def track(bench: Bench) -> None:
    """No fault is known in it, nor its rate."""
    title = "A real LDED track, from the side"
    if not (path := bench.real("lded-track/tiff", title)):
        return
    frames = np.array([shot.pixels for shot in Recording.open(str(path), SourceOptions(), TRACK_FPS).play()])
    first, rest = (Recording.of("track", TRACK_FPS, each) for each in np.split(frames, [TRACK_TRAINED]))
    bench.page.enter_tallies(title, _played(bench, first, [Trial(rest)]))


def dim_weld(bench: Bench) -> None:
    title, lit_from, fps = "A real laser weld that is too dim", 542, 30
    if not (path := bench.real("laser-welds/steady.mp4", title)):
        return
    steady, dim = (Recording.open(str(each), SourceOptions(), fps) for each in (path, path.with_name("dim.mp4")))
    held = replace(steady, play=list(steady.play()).__iter__)
    played = _played(bench, held, [Trial(dim, True, lit_from)], roi=(0, 48, 640, 464))
    bench.page.enter_tallies(title, played)
    for tally in played.get(DEFAULT, ()):
        delay_s = math.inf if tally.delay_s is None else tally.delay_s
        said = f'{number(delay_s)} s after the laser comes on: "{tally.catch.cause}".' if tally.catch else "No alarm."
        bench.page.section(title, said)
        bench.page.target(
            "Dim weld: an alarm within 2 s", f"{number(delay_s)} s", delay_s <= 2 and not tally.false_alarms
        )
