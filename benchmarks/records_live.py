"""The record as the real agent keeps it: where a fault is placed, what a kill costs, and footage at speed.

    python -m benchmarks.records_live part [--bundle part.npz]
    python -m benchmarks.records_live footage [--fps 1000]

`part` plays a simulated part through a named pipe, and its log through a real Mosquitto. After the fault it kills
the agent and starts it again. `footage` feeds 64×64 frames for 20 s, without and with footage.
"""

import argparse
import json
import math
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil

from benchmarks.service import play
from blast_agent import open_source
from blast_agent.views.records import Records
from blast_agent.watch.spans import TIMES
from tests.support.broker import Broker, Subscriber, wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import BIN, run

FAULT_S, KILL_S, END_S = 24.0, 32.0, 44.0


@contextmanager
def agent(folder: Path, frames: np.ndarray, **settings: object) -> Iterator[psutil.Popen]:
    source = {"uri": "camera", "shape": frames.shape[1:], "dtype": frames.dtype.name}
    (folder / "agent.yaml").write_text(json.dumps({"device_id": "bench", "source": source} | settings))
    with (folder / "log").open("w") as log:
        process = psutil.Popen(
            [BIN / "blast-agent", "run", "--config", "agent.yaml"], cwd=folder, stdout=log, stderr=log
        )
    try:
        wait_for(lambda: "Watching" in (folder / "log").read_text())
        time.sleep(2)  # For the capture process to open the pipe.
        yield process
    finally:
        if process.poll() is None:
            process.terminate()
        process.wait()


def camera(folder: Path) -> int:
    os.mkfifo(folder / "camera")
    return os.open(folder / "camera", os.O_RDWR)


def describe(name: str, report: dict, truth: list[float]) -> None:
    alarms = [each for each in report["incidents"] if each["kind"] == "process"]
    errors = [round(math.dist(each["position"], truth), 2) for each in alarms if each["position"]]
    layers = [row for row in report["layers"] if row["layer"] is not None]
    slack = max(abs(sum(row[key] for key in TIMES) - (row["end_s"] - row["start_s"])) for row in layers)
    print(
        f"{name}: alarms at {errors} mm from the fault's start; a layer's times are within {slack:.3f} s of its length"
    )


def part(folder: Path, bundle: Path | None, seed: int) -> None:
    def train(*words: object) -> None:
        subprocess.run([BIN / "blast-train", *map(str, words)], cwd=folder, check=True, stdout=subprocess.DEVNULL)

    if bundle is None:
        train("simulate", "part", "--seconds", 120, "--seed", 1, "-o", "good.npy")
        train("fit", "good.npy#context=good.log.csv", "--fps", 50, "-o", bundle := folder / "part.npz")
    fault = "--fault", "power", "--size", -0.2, "--at", FAULT_S
    train("simulate", "part", "--seconds", END_S, "--seed", seed, *fault, "-o", "part.npy")
    address = f"{folder}/part.npy#fps=50&context=part.log.csv"
    with open_source(address) as source:
        contexts = [dict(frame.context) | {"build": "P-1"} for frame in source]
    truth = [contexts[round(50 * FAULT_S)][axis] for axis in "xyz"]
    run("blast-agent", "replay", bundle, address, "--report", folder / "replay.json")
    describe("Replay", json.loads((folder / "replay.json").read_text()), truth)

    frames, pipe = np.load(folder / "part.npy"), camera(folder)
    with Broker(folder) as broker, Subscriber(broker.port, "none") as machine:
        settings = {"bundle": str(bundle), "mqtt": {"host": "127.0.0.1", "port": broker.port}}
        running = threading.Event()

        def build() -> None:
            start = time.monotonic()
            for number, (pixels, context) in enumerate(zip(frames, contexts, strict=True)):
                time.sleep(max(0.0, start + number / 50 - time.monotonic()))
                if not number % 2:
                    machine.publish("blast/bench/context", json.dumps(context))
                if running.is_set():
                    os.write(pipe, pixels.tobytes())

        builder = threading.Thread(target=build)
        with agent(folder, frames, **settings) as process:
            running.set()
            builder.start()
            time.sleep(KILL_S)
            running.clear()
            process.kill()
            killed = time.time()
        with agent(folder, frames, **settings):
            running.set()
            builder.join()
    run("blast-agent", "report", "--config", "agent.yaml", "--build", "P-1", "-o", "live.json", cwd=folder)
    report = json.loads((folder / "live.json").read_text())
    describe("Live", report, truth)
    gap = next(gap for gap in report["gaps"] if gap["cause"] == "agent not running")
    lost_s = killed - datetime.fromisoformat(gap["start"]).timestamp()
    print(f"The kill lost the last {lost_s:.1f} s of the record, which shows a gap of {gap['duration_s']:.1f} s")


def footage(folder: Path, fps: int, footage_mb: int) -> None:
    frames, pipe = scene(500, (64, 64)), camera(folder)
    small_bundle(folder / "bundle.npz", (64, 64), fps)
    with agent(folder, frames, bundle="bundle.npz", records={"footage_mb": footage_mb}, blind_after_s=60) as process:
        before = sum(process.cpu_times()[:2])
        written, lost = play(pipe, frames, fps, 20)
        time.sleep(0.5)
        cpu_us, memory = 1e6 * (sum(process.cpu_times()[:2]) - before) / len(written), process.memory_info().rss
    with Records(folder / "state") as records:
        build = records.builds(1)[0]["id"]
        judged, files = int(records.samples(build)["measured"].sum()), list(records.footage(build).glob("*.blast"))
    kept = 0
    for file in files:
        with open_source(str(file)) as source:
            kept += sum(1 for _ in source)
    share = sum(file.stat().st_size for file in files) / max(kept * frames[0].nbytes, 1)
    print(
        f"footage_mb {footage_mb}: {len(written) + lost:,} frames sent, {judged:,} measured, {kept:,} in the footage "
        f"at {share:.0%} of their size; the main process took {cpu_us:.0f} µs a frame and {memory / 1e6:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["part", "footage"])
    parser.add_argument("--bundle", type=lambda name: Path(name).absolute(), help="default: simulate and fit one")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--fps", type=int, default=1000)
    asked = parser.parse_args()
    for footage_mb in (0, 1000) if asked.what == "footage" else [None]:
        with tempfile.TemporaryDirectory() as name:
            if footage_mb is None:
                part(Path(name), asked.bundle, asked.seed)
            else:
                footage(Path(name), asked.fps, footage_mb)


if __name__ == "__main__":
    main()
