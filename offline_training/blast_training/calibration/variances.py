"""The variance of each feature's n-step mean, measured rather than taken as σ²/n."""

import numpy as np

from blast_agent.detection import measures
from blast_agent.detection.features import CHANNELS, Features
from blast_agent.detection.parameters import Arrays
from blast_agent.detection.windows import WindowSums
from blast_training.calibration.normal import nuisances
from blast_training.calibration.scene import TOLERANCE
from blast_training.calibration.steps import Setting, projected
from blast_training.sample import Stretch, spaced_rows

LEAST_LOG_CHANGE = 0.03
"""The tolerance of the logarithmic measures: a camera's noise and focus wander by a few per cent."""


def measure_centre(stretches: list[Stretch], setting: Setting) -> np.ndarray:
    values = np.array(list(map(setting.measurer().measure, spaced_rows(stretches, 4000))))
    logarithmic = [measures.NAMES.index(name) for name in measures.LOGARITHMIC]
    values[:, logarithmic] = np.log(values[:, logarithmic])
    return np.ma.masked_invalid(values).mean(axis=0).filled(0.0)


def _allowance(stretches: list[Stretch], arrays: Arrays, setting: Setting) -> np.ndarray:
    """The variance that the tolerances add to each feature, however long the window."""
    features, mu0, scene = Features(arrays, setting.grid), arrays["mu0"], setting.scene

    def values(rows: np.ndarray) -> np.ndarray:
        return np.array([features.compute(*each).copy() for each in projected(rows, arrays, setting)])

    rows = spaced_rows(stretches, 8)
    unmoved, total = values(rows), np.zeros(features.values.size)
    for nuisance in nuisances(mu0, setting.grid, scene):
        moved = rows.copy()
        moved[:, : mu0.size] += nuisance
        total += (values(moved) - unmoved).mean(axis=0) ** 2

    # Each cell's own tolerance, independent of the others'.
    tolerance = (TOLERANCE * scene.span) ** 2
    columns = tolerance * np.einsum("ij,ij->j", arrays["P"], arrays["P"], dtype=float)
    rank = len(arrays["components"])
    features.values[features.patches[0]] = tolerance * arrays["cell_weight"] ** 2
    features.pool()
    least = features.values.astype(float)
    least[features.components] = columns[1 : 1 + rank]
    least[features.modes] = columns[1 + rank :] if len(columns) > 1 + rank else tolerance
    cell = setting.preparation.roi[2] * setting.preparation.roi[3] / mu0.size
    by_name = {
        "brightness": columns[0],
        "peak": tolerance,
        "mean": tolerance / mu0.size,
        "area": (cell / 4) ** 2,
    }
    by_name |= dict.fromkeys(("width", "length"), cell / 100) | dict.fromkeys(
        measures.LOGARITHMIC, LEAST_LOG_CHANGE**2
    )
    least[features.channels] = 2 * [by_name[name] for name in CHANNELS]
    return total + least


def measure_variances(
    stretches: list[Stretch], arrays: Arrays, setting: Setting, ladder: np.ndarray, measurable: int
) -> np.ndarray:
    """A row a rung. Rungs past the first `measurable` are credited with no more averaging than was seen."""
    features, rungs = Features(arrays, setting.grid), ladder[:measurable]
    squares, counts = np.zeros((measurable, features.values.size)), np.zeros(measurable)
    for stretch in stretches:
        windows, every = WindowSums(rungs, features.values.size), 1 if len(stretch.rows) < 400 else 3
        for age, arguments in enumerate(projected(stretch.rows, arrays, setting), 1):
            sums = windows.add(features.compute(*arguments))
            if not age % every:
                full = int(np.searchsorted(rungs, age, side="right"))
                squares[:full] += np.square(sums[:full], dtype=float)
                counts[:full] += 1
    variance = squares / (np.maximum(counts, 1) * rungs**2)[:, None]
    for rung in range(1, measurable):
        # No mean averages better than that of independent steps; one that seems to was measured too briefly.
        least = variance[rung - 1] * (rungs[rung - 1] / rungs[rung] if counts[rung] else 1)
        variance[rung] = np.maximum(variance[rung], least)
    # Among thousands of like features, some look quiet by chance.
    for part in (*features.patches, features.modes):
        variance[:, part] = np.maximum(variance[:, part], np.median(variance[:, part], axis=1, keepdims=True))
    variance += _allowance(stretches, arrays, setting)
    return np.pad(variance, ((0, len(ladder) - measurable), (0, 0)), mode="edge").astype(np.float32)
