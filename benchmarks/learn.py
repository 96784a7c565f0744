"""What `blast-agent learn` takes for four builds of 70 s, and what that costs an agent that is watching.

    python -m benchmarks.learn [--side 64] [--beside]

The builds are simulated parts with their log, at 50 frames/s. With `--beside`, an agent watches a camera of that rate
meanwhile, and both are held to one core.
"""

import argparse
import json
import os
import resource
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.records_live import agent, camera
from benchmarks.service import play
from blast_agent.views.records import Records
from blast_training.simulate.cell import PLAIN
from blast_training.simulate.parts import simulate_part
from tests.records.filmed import film
from tests.records.scripted import Script
from tests.support.commands import run

SHAPES, BUILD_S, BESIDE_S = ("disc", "square", "disc", "square"), 70, 30


def record(folder: Path, side: int) -> np.ndarray:
    """Returns the last build's frames."""
    cell = replace(PLAIN, camera=replace(PLAIN.camera, shape=(side, side)))
    script = Script(folder / "state", time.time() - 3600)
    for seed, shape in enumerate(SHAPES):
        shots = list(simulate_part(BUILD_S, seed, shape, cell=cell).recording.play())
        film(script, f"B-{seed}", shots)
    script.stop()
    (folder / "agent.yaml").write_text(json.dumps({"device_id": "bench", "source": {"uri": "camera"}}))
    return np.array([shot.pixels for shot in shots])


def learn(folder: Path, *options: str) -> None:
    builds = (f"--build=B-{seed}" for seed in range(len(SHAPES)))
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    print(run("blast-agent", "learn", "--config", "agent.yaml", *options, *builds, cwd=folder).stdout)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = sum(after[:2]) - sum(before[:2])
    print(f"learn took {time.monotonic() - began:.1f} s, of which {cpu_s:.1f} s were CPU time")


def beside(folder: Path, frames: np.ndarray) -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    pipe = camera(folder)
    with agent(folder, frames, bundle="learnt.npz", blind_after_s=60), ThreadPoolExecutor(1) as thread:
        learning = thread.submit(learn, folder)
        written, lost = play(pipe, frames, 50, BESIDE_S)
        time.sleep(0.3)
    learning.result()
    with Records(folder / "state") as records:
        gaps = [(gap["cause"], gap["duration_s"]) for gap in records.gaps(records.builds(1)[0]["id"])]
    print(f"Beside it the agent was sent {len(written) + lost:,} frames, and took {len(written):,}. Its gaps: {gaps}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=64)
    parser.add_argument("--beside", action="store_true")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        frames = record(Path(name), asked.side)
        learn(Path(name), "-o", "learnt.npz")
        if asked.beside:
            beside(Path(name), frames)


if __name__ == "__main__":
    main()
