"""Describing an alarm: the region of the picture that changed, and a phrase for the operator."""

import numpy as np

from blast_agent.model.belief import Departure
from blast_agent.model.frames.binning import box_round
from blast_agent.model.parameters import Preparation, Scene

TELLING = 2.0
"""The least change of a measure, in standard deviations, for which the phrase names it."""
SPOT_SHARE = 0.25
"""A local change up to this share of the watched area is named by its place."""
_PLAIN = {
    "activity": "frame-to-frame change",
    "noise": "noise",
    "sharpness": "sharpness",
    "detail": "fine detail",
    "crest": "the peak's lead over its surroundings",
}
_FOR_POOL = {"area": "pool area", "width": "pool width", "length": "pool length", "peak": "peak level"}
_FOR_SCENE = {"mean": "mean level", "peak": "peak level"}
"""The words for each measure, in order of preference: the first that has clearly changed is named."""


def _strongest_cells(change: np.ndarray) -> np.ndarray:
    """A mask of the cells with the largest change, after smoothing so that single noisy cells do not count."""
    padded = np.pad(change, 1)
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    strength = np.abs(rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:])
    return strength >= 0.5 * strength.max()


def explain(departure: Departure, preparation: Preparation, scene: Scene, unit: str) -> tuple[list[int], str]:
    """The changed region as [x, y, width, height] in source pixels, and a phrase such as "pool area down 19%"."""
    change = (departure.z if departure.local else departure.levels).reshape(preparation.grid)
    cells = _strongest_cells(change)
    x, y, width, height = region = box_round(cells, preparation)
    level = float(departure.levels[np.argmax(np.abs(change) * cells)])
    words = ("hotter", "cooler") if unit == "°C" else ("brighter", "darker")
    amount = f"{float(f'{abs(level):.2g}'):g} {unit}".strip() + f" {words[level < 0]}"
    if departure.local and width * height <= SPOT_SHARE * preparation.roi[2] * preparation.roi[3]:
        return region, f"a patch near x={x + width // 2}, y={y + height // 2} is up to {amount}"

    strongest = max((abs(z) for z, _ in departure.measures.values()), default=0.0)
    for name, label in (_FOR_POOL | _FOR_SCENE | _PLAIN if scene.pool else _FOR_SCENE | _PLAIN).items():
        z, share = departure.measures.get(name, (0.0, 0.0))
        if abs(z) >= max(TELLING, min(0.4 * strongest, 2 * TELLING)) and 0.01 <= abs(share) < 100:
            return region, f"{label} {'up' if z > 0 else 'down'} {abs(share):.0%}"
    return region, f"{'pool shape' if scene.pool else 'picture'} changed, in places {amount}"
