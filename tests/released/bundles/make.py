"""How these fixtures were made, with release a7e04a9 installed. They are never written again.

For each bundle there is a stream of frames, `NAME.frames.npz`, and what that release answered, `NAME.answers.npz`.
"""

import json
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
SIDE = 16


def answers(monitor, frames, laser_on, restarts):
    """All that a monitor says of a stream, as arrays. `laser_on` is -1 where the machine says nothing."""
    seen = []
    for number, (frame, on) in enumerate(zip(frames, laser_on, strict=True)):
        if number in restarts:
            monitor.finish("the next build")
        seen.append(monitor.update(frame, laser_on=None if on < 0 else bool(on)))
    kept = ("event", "kind", "frame", "change_frame", "probability", "region", "cause", "bundle_id")
    return {
        "state": np.array([each.state for each in seen]),
        "score": np.array([each.score for each in seen], np.float32),
        "p_change": np.array([each.p_change for each in seen], np.float32),
        "map_run_length": np.array([each.map_run_length for each in seen], np.int16),
        "measures": np.array(
            [[each.measures.get(k, -1) for k in seen[-1].measures] for each in seen[::10]], np.float32
        ),
        "events": np.array(json.dumps([{key: event[key] for key in kept} for each in seen for event in each.events])),
    }


def main():
    from blast_training.simulate.lded import Fault, Machine, simulate_build

    from blast_agent import Monitor
    from blast_agent.learning.recordings import Recording
    from blast_training.export import write_bundle
    from blast_training.fitting import fit
    from blast_training.settings import TrainSettings
    from blast_training.simulate.outdoor import simulate_foliage

    def build(seconds, seed, fault=None, **machine):
        made = simulate_build(seconds, seed, fault, Machine(shape=(SIDE, SIDE), fps=25, **machine))
        return (made.array() / 10).round().astype(np.uint8)

    def store(name, references, frames, laser_on=None, restarts=(), **settings):
        bundle = fit([Recording.of(f"good-{n}", 25, x) for n, x in enumerate(references)], TrainSettings(**settings))
        laser_on = np.full(len(frames), -1, np.int8) if laser_on is None else laser_on
        for suffix in (".npz", ".onnx"):
            write_bundle(bundle, HERE / f"{name}{suffix}")
        np.savez_compressed(HERE / f"{name}.frames.npz", frames=frames, laser_on=laser_on, restarts=restarts)
        said = answers(Monitor.load(HERE / f"{name}.npz"), frames, laser_on, restarts)
        np.savez_compressed(HERE / f"{name}.answers.npz", **said)

    faults = [("beam", 0.2), ("spot", 200), ("power", -0.12), ("base", 300), ("stubbing", 0.1), ("drift", -0.04)]
    parts = [build(14, 10 + n, Fault(*each, 3, 7), spatter_per_s=2) for n, each in enumerate(faults)]
    parts += [build(6, 20, Fault("power", -0.5, 1, 4), gap_s=(0, 0)), build(18, 21, Fault("power", 0.09, 0, 4))]
    parts += [build(6, 22, track_s=(2, 2), gap_s=(1, 1))]
    frames = np.concatenate(parts)
    frames[300:312] = frames[299]
    frames[312:350] += 6
    laser_on = np.full(len(frames), -1, np.int8)
    laser_on[-150:] = 1
    store("pool", [build(40, seed) for seed in (1, 2, 3)], frames, laser_on, np.cumsum([len(x) for x in parts]))

    leaves = simulate_foliage(330, 4, enters_at=300).array()[:, 30:90, :80].reshape(-1, 15, 4, 20, 4, 3)
    leaves = leaves.mean(axis=(2, 4)).round().astype(np.uint8)
    leaves[200:215] = np.roll(leaves[200:215], 2, axis=2)
    store("foliage", [leaves[:100]], leaves[100:], restarts=[130], basis="cosine")

    rng = np.random.default_rng(0)
    still = (rng.uniform(60, 160, (8, 10)) + rng.normal(0, 3, (500, 8, 10))).round().astype(np.uint8)
    still[150:200, 2:5, 3:6] += 25
    still[300:420] = still[299]
    for model in ("paper", "unstructured"):
        store(model, [still[:100]], still[100:], model=model, window=20)


if __name__ == "__main__":
    main()
