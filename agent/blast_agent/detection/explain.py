"""Where an alarm is, and what to tell the person who is called."""

import math

import numpy as np

from blast_agent.detection.parameters import Preparation, Scene
from blast_agent.detection.verdict import Model

TELLING = 2.0
"""Standard deviations from which a measure is worth naming."""
LOCAL_SHARE = 0.08
"""A region up to this share of the watched area is a spot."""
_PLAIN = {
    "area": ("pool area", "bright area"),
    "width": ("pool width", "bright area's width"),
    "length": ("pool length", "bright area's length"),
    "peak": ("peak level", "peak level"),
    "mean": ("mean level", "mean level"),
    "activity": ("flicker", "movement"),
    "noise": ("frame-to-frame noise", "frame-to-frame noise"),
    "sharpness": ("sharpness", "sharpness"),
    "detail": ("fine detail", "fine detail"),
    "crest": ("the hottest point's lead over the pool", "the brightest point's lead"),
}


def _strongest_cells(change: np.ndarray) -> np.ndarray:
    """Cells that stand out, judged with their neighbours so that lone noisy ones do not."""
    padded = np.pad(change, 1)
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    strength = np.abs(rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:])
    return strength >= 0.5 * strength.max()


def _region(cells: np.ndarray, preparation: Preparation) -> list[int]:
    """The box round `cells`, a cell wider on each side, in source pixels."""
    x, y, width, height = preparation.roi
    box = []
    for hits, origin, extent in ((cells.any(axis=0), x, width), (cells.any(axis=1), y, height)):
        found, size = np.flatnonzero(hits), extent / len(hits)
        margin = max(size, 2.0)
        start = max(math.floor(found[0] * size - margin), 0)
        box.append((origin + start, min(math.ceil((found[-1] + 1) * size + margin), extent) - start))
    return [box[0][0], box[1][0], box[0][1], box[1][1]]


def explain(model: Model, preparation: Preparation, scene: Scene, unit: str) -> tuple[list[int], str]:
    """The region, and a phrase such as "pool area down 19%"."""
    change = model.change_map().reshape(preparation.grid)
    cells = _strongest_cells(change)
    region = _region(cells, preparation)
    shifts = model.measure_shifts()
    strongest = max((abs(z) for z, _ in shifts.values()), default=0.0)
    level = float(model.departure()[np.argmax(np.abs(change) * cells)])
    words = ("hotter", "cooler") if unit == "°C" else ("brighter", "darker")
    amount = f"{float(f'{abs(level):.2g}'):g} {unit}".strip() + f" {words[level < 0]}"

    small = region[2] * region[3] <= LOCAL_SHARE * preparation.roi[2] * preparation.roi[3]
    if small and np.abs(change).max() > 2 * strongest:
        return (
            region,
            f"a spot near x={region[0] + region[2] // 2}, y={region[1] + region[3] // 2} is {amount}",
        )
    for name, labels in _PLAIN.items():
        z, share = shifts.get(name, (0.0, 0.0))
        if abs(z) >= max(TELLING, 0.4 * strongest) and 0.01 <= abs(share) < 100:
            return region, f"{labels[not scene.pool]} {'up' if z > 0 else 'down'} {abs(share):.0%}"
    return region, f"{'pool shape' if scene.pool else 'picture'} changed, in places {amount}"
