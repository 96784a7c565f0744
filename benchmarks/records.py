"""What the record of a build costs: disk, time for each frame, its reports, and opening a year of builds.

The builds are scripted, with noisy measures and a position that changes with every frame.

    python -m benchmarks.records [--hours 8 80]
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from blast_agent.pool.gauge import gauge
from blast_agent.report import SUFFIXES, render
from blast_agent.sources import Frame
from blast_agent.store.database import FILE_NAME
from blast_agent.store.writer import Store
from blast_agent.views.records import Records
from blast_agent.watch.builds import Past
from blast_agent.watch.sampler import Seen
from blast_agent.watch.watch import Watch
from tests.records.scripted import START, Script
from tests.support.bundles import scene

LAYER_S = 28.8
"""So that 8 hours are 1,000 layers."""


def long_build(folder: Path, hours: float, fps: int) -> None:
    script = Script(folder, build="long", fps=fps)
    for layer in range(round(hours * 3600 / LAYER_S)):
        script.run(LAYER_S / 2 - 0.1, layer=layer).run(0.1, indication=layer % 7 == 0)
        if layer % 50 == 25:
            alarm = script.raise_()
            script.run(2, "alarm").clear(alarm)
        script.run(LAYER_S / 2 - 2 * (layer % 50 == 25))
        script.save()
    script.stop()
    print(f"{hours:g} hours at {fps} frames/s: {(folder / FILE_NAME).stat().st_size / 1e6:.1f} MB")
    with Records(folder) as records:
        print(f"  its summary takes {1000 * best(lambda: records.builds(1), 3):.0f} ms")
    for suffix in SUFFIXES:
        started = time.process_time()
        with Records(folder) as records:
            size = len(render(records, "long", suffix))
        print(f"  {suffix:5} {time.process_time() - started:5.1f} s of CPU, {size / 1e6:5.1f} MB")
    print(f"  peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


def many_builds(folder: Path, count: int) -> None:
    script = Script(folder, fps=2)
    for build in range(count):
        for layer in range(20):
            script.run(1, build=f"B-{build}", layer=layer)
        script.clear(script.raise_())
    script.stop()

    def start() -> None:
        Store(folder).close()

    def listing() -> None:
        with Records(folder) as records:
            records.builds(20)

    def report() -> None:
        with Records(folder) as records:
            render(records, f"B-{count - 1}", ".json")

    times = ", ".join(f"{task.__name__} {1000 * best(task, 20):.1f} ms" for task in (start, listing, report))
    print(f"{count:,} builds: {times}")


def each_frame(fps: int) -> None:
    count, measures = 20 * fps, dict.fromkeys(("peak", "mean", "area", "width", "length"), 1.0)
    frames = [(Frame(n, n / fps, None, {"layer": 1, "x": n / fps}), dict(measures)) for n in range(count)]
    reading = SimpleNamespace(
        usable=True, notices=[], watched=True, score=1.0, threshold=14.0, indication=False, deviations={}, offset=None
    )
    supervisor = SimpleNamespace(context={}, open={}, misfit=None, see=lambda *_: [])
    supervisor.seen = lambda: Seen(("watching_s",), "", True, reading, supervisor.measures)

    def run() -> None:
        watch = Watch(supervisor, dict, Past(), START, 0.0, fps=fps, pause_s=600)
        for frame, supervisor.measures in frames:
            watch.see(frame, START + frame.time_s)

    print(f"Sampling at {fps:,} frames/s: {1e6 * best(run, 3) / count:.1f} µs a frame")


def each_save(folder: Path) -> None:
    script, spent = Script(folder, build="B", layer=1), 0.0
    for _ in range(200):
        script.run(0.4)
        spent += best(script.save, 1)
    script.stop()
    print(f"Saving the record: {1000 * spent / 200:.1f} ms")


def best(task, tries: int) -> float:
    times = []
    for _ in range(tries):
        started = time.process_time()
        task()
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, nargs="*", default=[8, 80])
    parser.add_argument("--fps", type=int, default=50)
    arguments = parser.parse_args()
    for fps in (50, 5000):
        each_frame(fps)
    for shape in ((64, 64), (480, 640)):
        pixels = np.ascontiguousarray(scene(1, shape)[0])
        print(f"The gauge at {shape[0]}×{shape[1]}: {1e6 * best(lambda p=pixels: gauge(p, None, None), 200):.0f} µs")
    with tempfile.TemporaryDirectory() as folder:
        each_save(Path(folder))
    for count in (21, 1100):
        with tempfile.TemporaryDirectory() as folder:
            many_builds(Path(folder), count)
    for hours in arguments.hours:
        with tempfile.TemporaryDirectory() as folder:
            long_build(Path(folder), hours, arguments.fps)


if __name__ == "__main__":
    main()
