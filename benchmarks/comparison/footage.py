"""Real welds, a real street, simulated foliage, and a slow change after a drifting reference."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.ndimage import gaussian_filter, shift

from blast_agent.learning.recordings import Recording
from blast_agent.sources import SourceOptions
from blast_training.evaluation.runner import run_trial
from blast_training.evaluation.tally import Tally
from blast_training.evaluation.trials import Trial
from blast_training.simulate.outdoor import simulate_foliage
from comparison.bench import REFITTED, Bench, only_default, play
from comparison.markdown import table
from comparison.page import DEFAULT, Score, in_false_alarm, number

WELD_FPS, WARM_UP, BEFORE_ARC_OFF = 25, 100, 10


def _part(recording: Recording, start: int, stop: int | None = None) -> Recording:
    """Frames keep their numbers."""
    return replace(recording, play=lambda: islice(recording.play(), start, stop), length=None)


def _report(bench: Bench, title: str, note: str, played: Mapping[str, Sequence[Tally]]) -> Score | None:
    """Adds the case's table, and returns the default model's score."""
    scores = {name: Score.of(tallies, "frames") for name, tallies in played.items()}
    rows = (
        [name, s.false_alarms, in_false_alarm(played[name]), f"{s.caught}/{len(s.delays)}", number(s.median)]
        for name, s in scores.items()
    )
    header = ("Method", "False alarms", "Time in false alarm", "Caught", "Median delay, frames")
    bench.page.section(title, note, table(header, rows))
    bench.page.compare(title, scores)
    bench.page.enter_tallies(title, played)
    return scores.get(DEFAULT)


def welds(bench: Bench) -> None:
    title = "Real arc welds"
    if not (labels := bench.real("welds/labels.csv", title)):
        return
    runs = []
    for row in csv.DictReader(labels.read_text().splitlines()):
        with np.load(labels.with_name(f"{row['run']}.npz")) as file:
            runs.append((Recording.of(row["run"], WELD_FPS, file["frames"]), int(row["arc_off_frame"])))
    played: dict[str, list[Tally]] = {}
    whole = f"{DEFAULT}, from frame 0"
    for index, (weld, arc_off) in enumerate(runs):
        methods = [name for name in bench.methods if index < bench.scale.shared_welds or name not in REFITTED]
        others = [_part(r, WARM_UP, off - BEFORE_ARC_OFF) for r, off in runs if r is not weld]
        detectors = bench.train(others, methods)
        results = run_trial(Trial(_part(weld, WARM_UP), True, arc_off), detectors, Tally)
        if DEFAULT in results:
            results[whole] = run_trial(Trial(weld, True, arc_off), only_default(detectors), Tally)[DEFAULT]
        for name, tally in results.items():
            played.setdefault(name, []).append(tally)

    def cried_wolf(name: str) -> int:
        return sum(any(a.frame >= WARM_UP and t.is_good(a.frame) for a in t.alarms) for t in played[name])

    scores = {name: Score.of(t, "s")._replace(false_alarms=cried_wolf(name)) for name, t in played.items()}
    header = (
        "Method",
        "Welds with a false alarm",
        "Time in false alarm",
        "Within 1 s",
        "Within 3 s",
        "Median delay, s",
    )
    rows = (
        [name, s.false_alarms, in_false_alarm(played[name]), s.share(1), s.share(3), number(s.median)]
        for name, s in scores.items()
    )
    count = len(runs)
    bench.page.section(title, f"Each of the {count} welds is left out in turn:", table(header, rows))
    bench.page.enter_tallies(title, {name: each for name, each in played.items() if name != whole})
    bench.page.compare(title, {name: score for name, score in scores.items() if name not in (whole, *REFITTED)})
    for name, start in ((DEFAULT, WARM_UP), (whole, 0)):
        if score := scores.get(name):
            bench.page.target(
                f"Welds, played from frame {start}: 10 of 11 within 3 s, at most 1 with a false alarm",
                f"{score.share(3)} ({score.share(1)} within 1 s), {score.false_alarms} false",
                count - score.within(3) <= 1 and score.false_alarms <= 1,
            )


def street(bench: Bench) -> None:
    title = "A real street"
    if not (path := bench.real("road/video.avi", title)):
        return
    video = Recording.open(str(path), SourceOptions(fps=30), 30)
    played = play([(Trial(_part(video, 40, 100), True, 58), bench.train([_part(video, 0, 40)]))], Tally)
    note = "Trained on frames 0 to 39 and played from 40 to 99. A car enters at frame 58 (model-labelled)."
    if score := _report(bench, title, note, played):
        met = score.within(6) == 1 and not score.false_alarms
        aim = "Street: nothing before frame 58, an alarm by frame 64"
        bench.page.target(aim, f"frame {number(58 + score.median)}, {score.false_alarms} before", met)


def foliage(bench: Bench) -> None:
    reference, enters, count = 100, 500, bench.scale.scene_seeds
    clips = (simulate_foliage(enters + 25, bench.seed + n, enters).recording for n in range(count))
    rounds = ((Trial(_part(c, reference), True, enters), bench.train([_part(c, 0, reference)])) for c in clips)
    note = f"{reference} frames of reference, {enters - reference} quiet ones, then something enters."
    if score := _report(bench, "Simulated foliage", note, play(rounds, Tally)):
        met = score.within(5) == count and not score.false_alarms
        aim = "Foliage: quiet, and an alarm within 5 frames"
        bench.page.target(aim, f"{score.share(5)}, {score.false_alarms} before", met)


def _drifting(seed: int) -> Recording:
    """For 100 frames a texture slides a pixel and brightens by 20%; for 50 it drifts back; then it flares."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((48, 48))
    texture = gaussian_filter(rng.normal(size=y.shape), 2)
    texture = 100 + 15 * texture / texture.std()
    flare = np.exp(-((y - rng.uniform(12, 36)) ** 2 + (x - rng.uniform(12, 36)) ** 2) / (2 * 6**2))
    frames = []
    for t in range(250):
        drifted = np.interp(t, (0, 100, 150), (0, 1, 0.5))
        picture = shift(texture, (0, drifted), mode="nearest") * (1 + 0.2 * drifted)
        frames.append(picture + max(t - 149, 0) * flare + rng.normal(0, 2, y.shape))
    return Recording.of(f"simulated drift {seed}", 10, np.array(frames, np.float32))


def drift(bench: Bench) -> None:
    count = bench.scale.scene_seeds
    clips = (_drifting(bench.seed + n) for n in range(count))
    rounds = ((Trial(_part(c, 100), True, 150), bench.train([_part(c, 0, 100)])) for c in clips)
    note = "The change grows by half the noise's standard deviation each frame, for 100 frames."
    if score := _report(bench, "A simulated slow change after a drifting reference", note, play(rounds, Tally)):
        aim = "A slow, large change alarms although the reference drifted"
        bench.page.target(aim, f"{score.caught}/{count}, {score.false_alarms} before", score.caught == count)
