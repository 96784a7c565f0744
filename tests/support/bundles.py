"""A small synthetic scene, and a calibrated bundle for it whose arrays are set directly, with no training."""

import math

import numpy as np

from blast_agent.bundle import Bundle
from blast_agent.bundle.format1 import measures
from blast_agent.bundle.format1.features import CHANNELS, Features
from blast_agent.bundle.manifest import ManifestV1
from blast_agent.bundle.npz import write_npz
from blast_agent.model.parameters import AlarmRule, Preparation, Scene

NOISE = 4.0


def blob(shape):
    """The scene's noise-free picture: a Gaussian spot on a flat background."""
    y, x = np.indices(shape)
    return 500 + 1000 * np.exp(-(((x / shape[1] - 0.5) ** 2 + (y / shape[0] - 0.5) ** 2) / 0.04))


def scene(n, shape=(24, 32), faults=(), seed=1):
    """`n` uint16 frames of a bright blob in noise. In each (start, stop) of `faults`, a top-left patch is brighter."""
    frames = blob(shape) + np.random.default_rng(seed).normal(0, NOISE, (n, *shape))
    for start, stop in faults:
        frames[start:stop, 2:8, 3:9] += 200
    return frames.round().astype(np.uint16)


def small_bundle(path, shape=(24, 32), fps=50, seed=0, clear_s=2.0, rate_assumed=False):
    """Write a bundle of format 1 that takes `scene` as good, and return `path`. Another `seed` gives another id."""
    size, rng = shape[0] * shape[1], np.random.default_rng(seed)
    directions = np.linalg.qr(rng.normal(size=(size, 10)))[0]
    ladder = np.array([1, 2, 4, 8, 16])
    arrays = {
        "mu0": blob(shape).ravel(),
        "typical": blob(shape).ravel(),
        "P": directions / NOISE,
        "D": np.arange(1.0, 10.0),
        "components": directions[:, :1].T,
        "cell_weight": np.full(size, 1 / NOISE),
        "jitter_weight": np.full(size, 1 / NOISE),
        "measure_centre": np.zeros(measures.COUNT),
        "measure_blend": np.zeros((2 * len(CHANNELS) + 1, measures.COUNT)),  # Turns the physical channels off.
    }
    arrays = {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
    arrays |= {"flash_level": np.array(6.0), "flash_patience": np.array(round(0.1 * fps))}
    features = Features(arrays, shape)
    features.values[:] = 1
    features.pool()
    arrays |= {
        "ladder": ladder,
        "variance": (features.values / ladder[:, None]).astype(np.float32),
        "temper": np.full((len(ladder), len(features.families) + 3), 2.0),
        "hazard": np.array([1 / (600 * fps)]),
    }
    manifest = ManifestV1(
        model="calibrated",
        fps=fps,
        preparation=Preparation(shape, (0, 0, shape[1], shape[0]), shape, 480.0, 1520.0),
        scene=Scene(500.0, 1000.0, True),
        alarm=AlarmRule(math.log(8 * 3600 * fps), round(0.1 * fps) + 1, clear_s),
        created="2026-01-01T00:00:00Z",
        provenance={"findings": {"warnings": [f"{fps} frames/s was assumed."]}} if rate_assumed else {},
    )
    with path.open("wb") as file:
        write_npz(Bundle.of(manifest, arrays), file)
    return path
