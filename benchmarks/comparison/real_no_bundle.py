"""What a monitor with no bundle finds in each real recording, played whole."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blast_agent import Monitor, Reading
from blast_agent.learning.recordings import Recording
from blast_agent.sources import SourceOptions
from comparison.bench import Bench
from comparison.footage import WELD_FPS
from comparison.markdown import table
from comparison.real_lded import TRACK_FPS, WALL_FPS

CAUGHT_S = 3
HEADER = ("Recording", "Frames", "Watched from frame", "Alarms, by their frames", "In alarm", "Indications")


def _played(recording: Recording) -> tuple[list[Reading], list[tuple[int, str]]]:
    seen = list(Monitor(fps=recording.fps).update_many(recording.play()))
    return seen, [(e["frame"], e["cause"]) for each in seen for e in each.events if e["event"] == "raised"]


def _others(data: Path) -> Iterator[Recording]:
    yield Recording.of("Thin wall", WALL_FPS, np.load(data / "thin-wall/frames.npz")["frames"])
    for fps in (3, 30):
        yield Recording.of(f"Inconel 718, at {fps} frames/s", fps, np.load(data / "in718/frames.npz")["frames"])
    for name, file, fps in (
        ("LDED track", "lded-track/tiff", TRACK_FPS),
        ("Steady laser weld", "laser-welds/steady.mp4", 30),
        ("Dim laser weld", "laser-welds/dim.mp4", 30),
        ("Street", "road/video.avi", 30),
    ):
        yield Recording(name, fps, Recording.open(str(data / file), SourceOptions(), fps).play)


def footage(bench: Bench) -> None:
    title = "Real footage with no bundle"
    if not (labels := bench.real("welds/labels.csv", title)):
        return
    delays, false, ready = [], 0, []
    for row in csv.DictReader(labels.read_text().splitlines()):
        frames, off = np.load(labels.with_name(f"{row['run']}.npz"))["frames"], int(row["arc_off_frame"])
        seen, alarms = _played(Recording.of(row["run"], WELD_FPS, frames))
        delays.append(min((at - off for at, _ in alarms if at >= off), default=np.inf) / WELD_FPS)
        false += sum(at < off for at, _ in alarms)
        ready.append(next(each.time_s for each in seen if each.watched))
    caught = sum(each <= CAUGHT_S for each in delays)
    found = f"{caught} of {len(delays)} within {CAUGHT_S} s, {np.median(delays):.2g} s in the median; {false} false"
    aim = "No bundle: the loss of the arc in 9 of 11 welds, with at most 1 false alarm"
    bench.page.target(aim, found, caught >= 9 and false <= 1)

    rows = []
    for recording in _others(labels.parents[1]):
        seen, alarms = _played(recording)
        first = next((each.frame for each in seen if each.watched), None)
        began = f"too short: {seen[-1].progress:.0%} learnt" if first is None else first
        told = "; ".join(f"{at}: {cause}" for at, cause in alarms) or "–"
        in_alarm = sum(each.state == "alarm" for each in seen)
        rows.append([recording.name, len(seen), began, told, in_alarm, sum(each.indication for each in seen)])
        if recording.name == "Thin wall":
            pores = csv.DictReader((labels.parents[1] / "thin-wall/pores.csv").read_text().splitlines())
            porous = [seen[int(row["frame"])] for row in pores if int(row["frame"]) >= (first or len(seen))]
            rows[-1][-1] = f"{rows[-1][-1]}, with {sum(each.indication for each in porous)} of {len(porous)} pores"
    note = f"The welds are watched from {min(ready):.0f} to {max(ready):.0f} s on. The loss of the arc: {found}."
    bench.page.section(title, note, table(HEADER, rows))
