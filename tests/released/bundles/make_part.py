"""How the fixtures of bundle format 2 were made, with release 883b21b installed:

`part.npz`, a stream of frames with its log, and the answers to it. They are never written again.
"""

import json
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def answers(monitor, frames, log):
    """The states, scores and events for a stream. `log` holds power and speed, which are NaN where unknown."""
    rows = zip(frames, log.tolist(), strict=True)
    seen = [monitor.update(frame, context={"power": power, "speed": speed}) for frame, (power, speed) in rows]
    events = [event for each in seen for event in each.events]
    return {
        "state": np.array([each.state for each in seen]),
        "score": np.array([each.score for each in seen], np.float32),
        "events": np.array(json.dumps([[e["event"], e["kind"]] for e in events])),
        "event_frames": np.array([event["frame"] for event in events]),
    }


def main():
    from dataclasses import replace

    from blast_training.simulate.lded import Fault, Machine

    from blast_agent import Monitor
    from blast_training.export import write_bundle
    from blast_training.simulate.parts import Cell, simulate_part
    from tests.support.training import train

    def part(seconds, seed, shape, fault=None):
        recording = simulate_part(seconds, seed, shape, fault, Cell(Machine(shape=(16, 16), fps=25))).recording
        shots = [each._replace(pixels=(each.pixels / 10).round().astype(np.uint8)) for each in recording.play()]
        return replace(recording, play=shots.__iter__, unit="")

    write_bundle(train(*(part(60, n, ("disc", "square")[n % 2]) for n in range(3))), HERE / "part.npz")
    faults = [("power", -0.2), ("speed", 0.4), ("beam", 0.3), ("spot", 300), ("power", 0.25)]
    made = (part(12, 10 + n, "hexagon", Fault(*each, 3, 5.5)) for n, each in enumerate(faults))
    shots = [shot for each in made for shot in each.play()]
    frames = np.array([each.pixels for each in shots])
    log = np.array([[each.context["power"], each.context["speed"]] for each in shots], np.float32)
    log[-300:] = np.nan
    np.savez_compressed(HERE / "part.frames.npz", frames=frames, log=log)
    np.savez_compressed(HERE / "part.answers.npz", **answers(Monitor.load(HERE / "part.npz"), frames, log))


if __name__ == "__main__":
    main()
