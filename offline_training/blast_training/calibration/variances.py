"""The variance of each feature's n-step mean, measured rather than taken as σ²/n."""

import numpy as np

from blast_agent.detection.parameters import Arrays
from blast_agent.detection.v1.features import Features
from blast_agent.detection.v1.windows import WindowSums
from blast_training.calibration.steps import Disturbed, Setting, projected
from blast_training.calibration.tolerances import CELL, FEW_BUILDS_TIMES, MANY_BUILDS
from blast_training.sample import Stretch

LEAST_SIDE = 0.8
"""The quieter side of a channel keeps this share of the variance of both."""


def _allowance(disturbed: Disturbed, arrays: Arrays, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """The variance that the tolerances add to each feature, however long the window, and the least that it has."""
    features = Features({**arrays, "flash_level": np.array(np.inf)}, setting.grid)

    def values(rows: np.ndarray) -> np.ndarray:
        return np.array([features.values.copy() for each in projected(rows, arrays) if features.compute(*each)])

    unmoved = values(disturbed.rows)
    together, physical = (
        np.square(values(moved) - unmoved).mean(axis=0, dtype=float) for moved in (disturbed.pixels, disturbed.measures)
    )
    together[features.physical] = physical[features.physical]
    least = np.zeros_like(together)
    if setting.scene.pool and setting.builds < MANY_BUILDS:
        least[features.physical] = FEW_BUILDS_TIMES**2 * physical[features.physical]

    cell, rank = (CELL * setting.scene.span) ** 2, len(arrays["components"])
    features.values[features.patches[0]] = cell * arrays["cell_weight"] ** 2
    features.pool()
    apart = features.values.astype(float)
    columns = cell * np.einsum("ij,ij->j", arrays["P"], arrays["P"], dtype=float)
    apart[features.components] = columns[:rank]
    apart[features.modes] = columns[rank:] if len(columns) > rank else cell
    tolerances = setting.tolerances(arrays["measure_centre"])
    apart[features.physical] = arrays["measure_blend"] ** 2 @ tolerances**2
    return together + apart, least


def measure_variances(
    stretches: list[Stretch], disturbed: Disturbed, arrays: Arrays, setting: Setting, measurable: int
) -> np.ndarray:
    """A row a rung. Rungs past the first `measurable` are credited with no more averaging than was seen."""
    ladder = arrays["ladder"]
    features, rungs = Features(arrays, setting.grid), ladder[:measurable]
    squares, counts = np.zeros((measurable, features.values.size)), np.zeros(measurable)
    for stretch in stretches:
        windows, every = WindowSums(rungs, features.values.size), 1 if len(stretch.rows) < 400 else 3
        admitted = (each for each in projected(stretch.rows, arrays) if features.compute(*each))
        for age, _ in enumerate(admitted, 1):
            sums = windows.add(features.values)
            if not age % every:
                full = int(np.searchsorted(rungs, age, side="right"))
                # Each side of a channel has the variance of its own half: dips must not dull it to a rise.
                sums[:, features.channels] = np.sqrt(2) * np.maximum(sums[:, features.channels], 0)
                squares[:full] += np.square(sums[:full], dtype=float)
                counts[:full] += 1
    variance = squares / (np.maximum(counts, 1) * rungs**2)[:, None]
    for rung in range(1, measurable):
        # No mean averages better than that of independent steps; one that seems to was measured too briefly.
        least = variance[rung - 1] * (rungs[rung - 1] / rungs[rung] if counts[rung] else 1)
        variance[rung] = np.maximum(variance[rung], least)
    sides = variance[:, features.channels].reshape(measurable, 2, -1)
    variance[:, features.channels] = np.maximum(sides, LEAST_SIDE * sides.mean(axis=1, keepdims=True)).reshape(
        measurable, -1
    )
    # Among thousands of like features, some look quiet by chance.
    for part in (*features.patches, features.modes):
        variance[:, part] = np.maximum(variance[:, part], np.median(variance[:, part], axis=1, keepdims=True))
    allowance, least = _allowance(disturbed, arrays, setting)
    variance = np.maximum(variance + allowance, least)
    return np.pad(variance, ((0, len(ladder) - measurable), (0, 0)), mode="edge").astype(np.float32)
