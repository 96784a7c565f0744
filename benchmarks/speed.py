"""Speed and memory of the detector and of `fit`, each beside its peer in the same run. Prints Markdown.

    python -m benchmarks.speed [CASE ...]

Cases: paper, default, native, long, fit, service, sources; all by default. Run it on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.comparison import page
from blast_agent import Monitor
from blast_training.export import write_bundle
from blast_training.fitting import fit
from blast_training.settings import TrainSettings
from blast_training.simulate.lded import Machine, simulate_build
from blast_training.simulate.paper import simulate_experiment
from tests.support.training import train

STEADY = {"gap_s": (0, 0), "shutter_every_s": 1e5}
"""No idle or frozen frames, which cost next to nothing."""


def table(title, header, rows):
    print(f"### {title}\n\n{page.table(header, rows)}\n", flush=True)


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
    for suffix, name in ((".npz", "NumPy"), (".onnx", "onnxruntime")):
        write_bundle(bundle, folder / f"bundle{suffix}")
        yield name, (Monitor.load(folder / f"bundle{suffix}").update, None)


def reading_time(size):
    """The quickest that this machine reads `size` bytes, again and again, so from whichever cache holds them."""
    block = np.ones(size // 4, np.float32)
    return race({"read": (lambda _: block.dot(block), None)}, range(20))["read"]


def footage(shape, seconds, seed, **machine):
    """12-bit counts."""
    return simulate_build(seconds, seed, None, Machine(shape, **machine)).array().astype(np.uint16)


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


def against_mog2(shape, grid, references, folder):
    bundle = train(*references, grid=grid)
    frames = footage(shape, 6 if shape[0] < 100 else 1, 9, **STEADY)
    eight_bit = (frames // 10).astype(np.uint8)
    mog2 = cv2.createBackgroundSubtractorMOG2()
    times = race({"MOG2": (mog2.apply, eight_bit), **dict(monitors(bundle, folder))}, frames)
    size = (folder / "bundle.npz").stat().st_size
    cells = [f"{times[name] * 1e3:.3g} ({times[name] / times['MOG2']:.2f}×)" for name in ("NumPy", "onnxruntime")]
    floor = reading_time(size + frames[0].nbytes)
    row = [f"{shape[1]}×{shape[0]}", "{1}×{0}".format(*bundle.manifest.preparation.grid), f"{times['MOG2'] * 1e3:.3g}"]
    return bundle, [*row, *cells, f"{floor * 1e3:.2g}", f"{size / 1e6:.1f}"]


MOG2_HEADER = ["Frame", "Grid", "MOG2, ms", "NumPy, ms", "onnxruntime, ms", "Only reading, ms", "Bundle, MB"]


def default(folder):
    rows = []
    for shape, seconds in (((64, 64), 60), ((480, 640), 6)):
        references = [footage(shape, seconds, seed) for seed in range(3)]
        rows.append(against_mog2(shape, "auto", references, folder)[1])
    table("The default model", MOG2_HEADER, rows)


def native(folder):
    shape = (480, 640)
    references = [footage(shape, 2, seed, **STEADY) for seed in range(3)]
    fine, row = against_mog2(shape, "native", references, folder)
    table("`--grid native`", MOG2_HEADER, [row])

    coarse, rows = train(*references), []
    for kelvin in (0, 50, 100, 200, 400):
        frames = footage(shape, 1.4, 9, **STEADY)
        frames[20:, 99:102, 299:302] += kelvin
        raised = [[r.frame for r in map(Monitor(b).update, frames) if r.events][:1] for b in (coarse, fine)]
        rows.append([kelvin, *(f"alarm {each[0] - 20} frames later" if each else "no alarm" for each in raised)])
    table("3×3 pixels of 640×480 turn hotter for one second", ["Kelvin", "Default grid", "Native"], rows)


def long(folder, frames=10**6):
    """Time, memory and score must stay flat."""
    bundle = train(*(footage((64, 64), 60, seed) for seed in range(3)))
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


def fit_time(folder):
    rows = []
    for builds in (3, 30):
        paths = [folder / f"good-{seed}.npy" for seed in range(builds)]
        for seed, path in enumerate(paths):
            if not path.exists():
                np.save(path, footage((64, 64), 100, seed))
        # Through a small launcher: a child's peak memory would otherwise start from this process's.
        launcher = (
            "import subprocess, sys, resource; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        command = [Path(sys.executable).with_name("blast-train"), "fit", *paths, "--fps", "50", "-o", folder / "b.npz"]
        threads = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
        start = time.perf_counter()
        peak = subprocess.run([sys.executable, "-c", launcher, *command], check=True, capture_output=True, env=threads)
        rows.append([f"{builds * 5000:,}", f"{time.perf_counter() - start:.0f}", f"{int(peak.stdout) / 1e3:.0f}"])
    table("`fit` at 64×64", ["Frames", "Seconds", "Peak memory, MB"], rows)


def other(*command):
    return lambda _: subprocess.run([sys.executable, "-m", *command], check=True)


CASES = {
    "paper": paper,
    "default": default,
    "native": native,
    "long": long,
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
