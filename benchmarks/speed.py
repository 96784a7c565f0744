"""Speed and memory of the detector and of `fit`, each beside its peer in the same run. Prints Markdown.

    python -m benchmarks.speed [CASE ...]

Cases: paper, default, stages, native, long, replay, fit, service, sources; all by default.
Run it on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, deque
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.comparison import markdown
from blast_agent import Monitor
from blast_agent.model import features, intake, spots
from blast_agent.model.filter import ChangeFilter
from blast_agent.model.frames import freezes, prepare
from blast_training.export import write_bundle
from blast_training.fitting import fit
from blast_training.settings import TrainSettings
from blast_training.simulate.cell import FIXED_VIEW, PLAIN, WALL
from blast_training.simulate.paper import simulate_experiment
from blast_training.simulate.parts import simulate_part, simulate_wall
from tests.support.training import train

STEADY = {"gap_s": (0, 0), "shutter_every_s": None}
"""No idle or frozen frames, which cost next to nothing."""


def table(title, header, rows):
    print(f"### {title}\n\n{markdown.table(header, rows)}\n", flush=True)


def race(contenders, frames, rounds=15):
    """Seconds a frame for each (function, its frames or None): the median of rounds taken in turn."""
    times = {name: [] for name in contenders}
    with threadpool_limits(1):
        for _ in range(rounds + 1):
            for name, (function, own) in contenders.items():
                batch = frames if own is None else own
                start = time.perf_counter()
                for frame in batch:
                    function(frame)
                times[name].append((time.perf_counter() - start) / len(batch))
    return {name: float(np.median(each[1:])) for name, each in times.items()}


def monitors(bundle, folder):
    """Contenders that take a frame, or a frame and its context."""

    def watch(monitor):
        return lambda each: monitor.update(each[0], context=each[1]) if type(each) is tuple else monitor.update(each)

    for suffix, name in ((".npz", "NumPy"), (".onnx", "onnxruntime")):
        write_bundle(bundle, folder / f"bundle{suffix}")
        yield name, (watch(Monitor.load(folder / f"bundle{suffix}")), None)


def reading_time(size):
    """The quickest that `size` bytes can be read, again and again, so from whichever cache holds them."""
    block = np.ones(size // 4, np.float32)
    return race({"read": (lambda _: block.dot(block), None)}, range(20))["read"]


def footage(shape, seconds, seed, **changes):
    """12-bit counts."""
    return simulate_wall(seconds, seed, cell=WALL.but(shape=shape, **changes)).array().astype(np.uint16)


def paper(folder):
    reference, stream = simulate_experiment("melt-pool", 0)
    bundle, seq = (fit([reference.recording], TrainSettings(model="paper", filter=each)) for each in ("plus", "seq"))
    dense, means = bundle.arrays["P"].astype(float), np.ones((100, bundle.arrays["D"].size))
    contenders = {f"{name}, default filter": each for name, each in monitors(bundle, folder)}
    contenders |= {f"{name}, `--filter seq` (dense P)": each for name, each in monitors(seq, folder)}
    times = race({"the paper's O(Rp²) step": (lambda _: means @ dense, range(3)), **contenders}, stream.array())
    slow = times["the paper's O(Rp²) step"]
    rows = [[name, f"{t * 1e3:.2f}", f"{slow / t:.0f}×"] for name, t in times.items()]
    touched = bundle.arrays["P"].nbytes + 5 * 101 * bundle.arrays["D"].nbytes
    rows.append(
        [f"only reading the dense P and the state, {touched / 1e6:.0f} MB", f"{reading_time(touched) * 1e3:.2f}", ""]
    )
    table("`paper` at 42×46, R = 100", ["Step", "ms a frame", "Speed-up"], rows)


@cache
def part(fixed_camera):
    """A bundle from two parts with their logs, and a third's frames with their context."""
    cell = PLAIN.but(shutter_every_s=None, **FIXED_VIEW if fixed_camera else {})
    made = [simulate_part(40, n, shape, cell=cell).recording for n, shape in enumerate(("disc", "square"))]
    bundle = train(*(replace(each, play=list(each.play()).__iter__) for each in made))
    shots = simulate_part(12, 9, "hexagon", cell=cell).recording.play()
    return bundle, [(each.pixels.astype(np.uint16), each.context) for each in shots if each.laser_on]


def mog2_on(frames):
    pictures = [each[0] if type(each) is tuple else each for each in frames]
    return cv2.createBackgroundSubtractorMOG2().apply, [(each // 10).astype(np.uint8) for each in pictures]


def against_mog2(name, bundle, frames, folder):
    assert len(frames) > freezes.BUFFERS, "a shorter loop passes for a frozen camera, which costs next to nothing"
    times = race({"MOG2": mog2_on(frames), **dict(monitors(bundle, folder))}, frames, 9)
    cells = [f"{times[each] * 1e3:.3g} ({times[each] / times['MOG2']:.2f}×)" for each in ("NumPy", "onnxruntime")]
    return [name, f"{times['MOG2'] * 1e3:.3g}", *cells, f"{(folder / 'bundle.npz').stat().st_size / 1e6:.1f}"]


MOG2_HEADER = ["Frames", "MOG2, ms", "NumPy, ms", "onnxruntime, ms", "Bundle, MB"]
LARGE = (480, 640)


def default(folder):
    large = train(*(footage(LARGE, 3, seed) for seed in range(3)))
    rows = [
        against_mog2("64×64, with context", *part(False), folder),
        against_mog2("A moving pool in 128×128, with context", *part(True), folder),
        against_mog2("640×480, default grid", large, footage(LARGE, 1, 9, **STEADY), folder),
    ]
    table("The default model", MOG2_HEADER, rows)
    in_blocks()


def in_blocks():
    """`Monitor.update_many`, as `evaluate` and `fit` call it, with a reading for each frame."""
    bundle, frames = part(False)
    monitor = Monitor(bundle)

    def judge(block):
        deque(monitor.update_many((pixels, None, None, None, context) for pixels, context in block), 0)

    blocks = [frames[at : at + 100] for at in range(0, len(frames) - 99, 100)]
    times = race({"MOG2": mog2_on(frames), "blocks": (judge, blocks)}, frames, 9)
    print(f"In blocks at 64×64: {times['blocks'] * 10:.3g} ms a frame, {times['blocks'] / 100 / times['MOG2']:.2f}×.\n")


STAGES = {
    "Check, bin, and look for a freeze": [(prepare.Preparer, "take")],
    "Average, gate, and follow the log": [(intake.Intake, "take")],
    "Features": [(features.Features, "__call__")],
    "Tests of the whole picture": [(ChangeFilter, "weigh")],
    "Tests for spots": [(spots.SpotFilter, "weigh")],
    "Learning": [(ChangeFilter, "keep"), (spots.SpotFilter, "keep")],
}


def stages(_):
    """Where the time of a 64×64 frame goes."""
    bundle, frames = part(False)
    spent, monitor, rounds = Counter(), Monitor(bundle), 10

    def timed(name, function):
        def wrapper(*arguments, **options):
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent[name] += time.perf_counter() - start
            return result

        return wrapper

    with ExitStack() as stack, threadpool_limits(1):
        for name, places in (STAGES | {"All": [(Monitor, "update")]}).items():
            for owner, method in places:
                stack.enter_context(mock.patch.object(owner, method, timed(name, getattr(owner, method))))
        for pixels, context in frames * rounds:
            monitor.update(pixels, context=context)
    whole = spent.pop("All")
    spent["The rest: clocks, context, the range, the posterior and incidents"] = whole - spent.total()
    mog2 = race({"MOG2": mog2_on(frames)}, frames)["MOG2"] * len(frames) * rounds
    rows = [[name, f"{each / whole:.0%}", f"{each / mog2:.2f}×"] for name, each in spent.items()]
    table("Where the time goes at 64×64", ["Stage", "Share", "Over MOG2's whole time"], rows)


def native(folder):
    shape = LARGE
    references = [footage(shape, 1, seed, **STEADY) for seed in range(3)]
    fine = train(*references, grid="native")
    table(
        "`--grid native`",
        MOG2_HEADER,
        [against_mog2("640×480, native", fine, footage(shape, 0.8, 9, **STEADY), folder)],
    )

    coarse, rows = train(*references), []
    for kelvin in (0, 100, 200, 400):
        frames = footage(shape, 1.4, 9, **STEADY)
        frames[20:, 99:102, 299:302] += kelvin
        raised = [[r.frame for r in map(Monitor(b).update, frames) if r.events][:1] for b in (coarse, fine)]
        rows.append([kelvin, *(f"alarm {each[0] - 20} frames later" if each else "no alarm" for each in raised)])
    table("3×3 pixels of 640×480 turn hotter for one second", ["Kelvin", "Default grid", "Native"], rows)


def long(folder, frames=200_000):
    """Time, memory and score must stay flat."""
    bundle = train(*(footage((64, 64), 30, seed) for seed in range(3)))
    good, monitor, me, rows = footage((64, 64), 100, 9, **STEADY), Monitor(bundle), psutil.Process(), []
    with threadpool_limits(1):
        for tenth in range(1, 11):
            start = time.thread_time()
            for _ in range(frames // 10 // len(good)):
                for frame in good:
                    last = monitor.update(frame)
            took = (time.thread_time() - start) / (frames / 10)
            row = [f"{tenth * frames // 10:,}", f"{took * 1e6:.0f}", f"{me.memory_info().rss / 1e6:.1f}", me.num_fds()]
            rows.append([*row, f"{last.score:.1f}"])
    header = ["Frames", "µs a frame", "RSS, MB", "Descriptors", "Score"]
    table("A long run at 64×64", header, [rows[0], rows[4], rows[9]])


def command(name, *words):
    """Run one of the two programs, and return its seconds and its peak memory in MB."""
    # Through a small launcher: a child's peak memory would otherwise start from this process's.
    launcher = (
        "import subprocess, sys, resource; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    threads = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    words, start = [Path(sys.executable).with_name(name), *map(str, words)], time.perf_counter()
    peak = subprocess.run([sys.executable, "-c", launcher, *words], check=True, capture_output=True, env=threads)
    return time.perf_counter() - start, int(peak.stdout) / 1e3


def simulated(folder, seconds, seed, shape):
    """Write a part and its log, and return the name that gives both."""
    path = folder / f"{shape}-{seed}.npy"
    command("blast-train", "simulate", "part", "--shape", shape, "--seconds", seconds, "--seed", seed, "-o", path)
    return f"{path}#fps=50&context={path.with_suffix('.log.csv')}"


def replay(folder):
    write_bundle(part(False)[0], folder / "bundle.npz")
    source = simulated(folder, 200, 9, "hexagon")
    short, whole = (
        command("blast-agent", "replay", folder / "bundle.npz", f"{source}&frames=0:{n}")[0] for n in (100, 10_000)
    )
    table("`replay` at 64×64, with a log", ["Frames a second, past start-up"], [[f"{9900 / (whole - short):,.0f}"]])


def fit_time(folder):
    """The larger set is ten links to each build, which `fit` takes for as many builds."""
    four, rows = [simulated(folder, 70, seed, ("disc", "square")[seed % 2]) for seed in range(4)], []
    forty = []
    for n, (path, _, options) in enumerate(each.partition("#") for each in four * 10):
        os.link(path, folder / f"{n}.npy")
        forty.append(f"{folder / f'{n}.npy'}#{options}")
    for references in (four, forty):
        seconds, peak = command("blast-train", "fit", *references, "-o", folder / "bundle.npz")
        rows.append([f"{len(references)} of 70 s", f"{seconds:.0f}", f"{peak:.0f}"])
    table("`fit` at 64×64, with logs", ["Builds", "Seconds", "Peak memory, MB"], rows)


def other(*module):
    return lambda _: subprocess.run([sys.executable, "-m", *module], check=True)


CASES = {
    "paper": paper,
    "default": default,
    "stages": stages,
    "native": native,
    "long": long,
    "replay": replay,
    "fit": fit_time,
    "service": other("benchmarks.service", "--seconds", "600", "--viewers", "5"),
    "sources": other("benchmarks.sources"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE")
    cases = parser.parse_args().cases or list(CASES)
    if unknown := set(cases) - set(CASES):
        parser.error(f"unknown case {', '.join(unknown)}")
    cv2.setNumThreads(1)
    for case in cases:
        with tempfile.TemporaryDirectory() as scratch:
            CASES[case](Path(scratch))
