"""The BLAST paper's un-BLAST: its run-length recursion under a prior with independent pixels.

The recursion is the agent's `PaperModel`. Unlike a bundle of `--model unstructured`, this baseline gets the default
model's laser gate and a threshold from held-out footage.
"""

from collections.abc import Sequence

import numpy as np

from blast_agent.model.paper import PaperModel
from blast_training.baselines.base import Layout, Statistic, Stream, sample

WINDOW = 30
HAZARD = 1 / 20


class UnBlast(Statistic):
    """One channel: the log odds of a recent change."""

    def __init__(self, pieces: Sequence[np.ndarray], layout: Layout) -> None:
        steps = sample(pieces, 2000)
        jumps = sample([np.diff(piece[:500], axis=0) for piece in pieces], 2000)
        sigma2 = float(np.mean(jumps**2)) / 2 + 1e-12
        # The prior variance is a cell's total variance less the noise, but at least σ²/N, that of its estimated mean.
        prior_variance = np.maximum(steps.var(axis=0) - sigma2, sigma2 / len(steps))
        self._arrays = {"mu0": steps.mean(axis=0), "D": 1 / prior_variance, "sigma2": np.array(sigma2)}

    def start(self) -> Stream:
        model, begun = PaperModel(self._arrays, np.full(WINDOW, HAZARD)), False

        def update(steps: np.ndarray) -> np.ndarray:
            nonlocal begun
            odds = np.array([[model.update(row, row, []).score] for row in steps - self._arrays["mu0"]])
            if not begun:
                odds[0], begun = np.nan, True  # No change is possible at the first step.
            return odds

        return update
