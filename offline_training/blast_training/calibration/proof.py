"""Proof that a bundle can alarm: add faults to reference steps, and find the smallest that are caught."""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blast_agent.detection.parameters import AlarmRule, Arrays
from blast_agent.detection.v1.model import CalibratedModel
from blast_agent.detection.v1.policy import AlarmPolicy
from blast_training.calibration.steps import Setting, projected
from blast_training.sample import Stretch

TRIALS, STEPS = 5, 24
SPOT_CELLS = 2


class Sensitivity(NamedTuple):
    """Each is the smallest that most trials caught within `steps`, or None if no possible size was."""

    spot: float | None
    """Added to `SPOT_CELLS` × `SPOT_CELLS` cells."""
    gain: float | None
    """A share of the picture's height above its floor."""
    blackout: bool
    """Whether going dark is caught, where no gate takes it for a pause."""
    steps: int


def prove(stretches: list[Stretch], arrays: Arrays, setting: Setting, rule: AlarmRule, ceiling: float) -> Sensitivity:
    (rows, columns), size, scene = setting.grid, arrays["mu0"].size, setting.scene
    steps, rng = (
        min(STEPS, int(arrays["ladder"][-1])) + max(rule.hold_steps, int(arrays["flash_patience"]) // 2),
        np.random.default_rng(0),
    )
    trials = []
    for _ in range(TRIALS if size < 100_000 else 1):
        good = stretches[rng.integers(len(stretches))].rows
        spot = np.zeros(setting.grid, np.float32)
        top, left = (rng.integers(n // 4, max(3 * n // 4 - 1, n // 4 + 1)) for n in (rows, columns))
        spot[top : top + SPOT_CELLS, left : left + SPOT_CELLS] = 1
        trials.append((good[(rng.integers(len(good)) + np.arange(steps)) % len(good)], spot.ravel()))

    def caught(good: np.ndarray, fault: np.ndarray) -> bool:
        faulty = good.copy()
        faulty[:, :size] = np.minimum(good[:, :size] + fault, ceiling)
        model, policy = (
            CalibratedModel(arrays, setting.grid, scene.pool, float(arrays["hazard"][0])),
            AlarmPolicy(rule),
        )
        beliefs = (model.update(*each) for each in projected(setting.remeasure(faulty), arrays))
        return any(policy.update(belief, 0.0) for belief in beliefs if belief)

    def smallest(fault: Callable[[np.ndarray, np.ndarray], np.ndarray], largest: float) -> float | None:
        sizes = largest * 2 ** (np.arange(-63, 1) / 4)

        def enough(amount: float) -> bool:
            return 2 * sum(caught(good, amount * fault(good, spot)) for good, spot in trials) > len(trials)

        index = bisect.bisect_left(sizes, True, key=enough)
        return float(sizes[index]) if index < len(sizes) else None

    headroom = ceiling - scene.floor
    return Sensitivity(
        smallest(lambda good, spot: spot, headroom),
        smallest(lambda good, spot: good[:, :size] - scene.floor, max(headroom / scene.span, 1)),
        2 * sum(caught(good, setting.preparation.low - good[:, :size]) for good, _ in trials) > len(trials),
        steps,
    )
