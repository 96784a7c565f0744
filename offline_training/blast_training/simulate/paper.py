"""The experiments of Zheng and Mak's BLAST paper: one fixed image in white noise, which changes once.

The paper gives its images only as figures, so the panels' places and contrast, and the melt pools, are reconstructed.
"""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from blast_agent.learning.recordings import Recording
from blast_training.simulate.cell import Material
from blast_training.simulate.eagar_tsai import Ages
from blast_training.simulate.truth import Simulated, Truth
from blast_training.simulate.viewport import Viewport

SCENARIOS = ("correlation", "edge", "intensity", "melt-pool")
SIDE = 25
CONTRAST = 5.0
_PANELS = (np.s_[3:11, 3:11], np.s_[3:11, 14:22], np.s_[14:22, 3:22])


def _matern(kappa: float, rng: np.random.Generator) -> np.ndarray:
    """A random Matérn field: a draw with precision (κ²I + G)ᵀ(κ²I + G), G being the lattice's Laplacian."""
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(SIDE, SIDE))
    operator = kappa**2 * scipy.sparse.identity(SIDE**2) + scipy.sparse.kronsum(line, line)
    return scipy.sparse.linalg.spsolve(operator.tocsc(), rng.normal(size=SIDE**2)).reshape(SIDE, SIDE)


def _images(scenario: str, size: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The noise-free image before the change, and after it."""
    if scenario == "melt-pool":
        view = Viewport((42, 46), 4.5 / 46)
        before, after = (Ages(Material()).steady(view, 0j, 0j, speed, 1.0, 0.5) for speed in (10, 13))
        return 20 * before / before.max(), 20 * after / before.max()
    panels = np.full((SIDE, SIDE), CONTRAST)
    for panel in _PANELS:
        panels[panel] = 0
    before = panels + _matern(math.sqrt(8) / 20, rng)
    after = before.copy()
    if scenario == "correlation":
        after = panels + _matern(math.sqrt(8) / 30, rng)
    elif scenario == "edge":
        after[3:11, 17:19] += CONTRAST
    else:
        after[_PANELS[1]] += size
    return before, after


def simulate_experiment(scenario: str, seed: int, size: float = 2.0) -> tuple[Simulated, Simulated]:
    """Simulate one of `SCENARIOS` at 1 frame/s. Returns the good reference, and the recording with the change.

    `size` is the change of the scenario `intensity`, in standard deviations of the noise.
    """
    rng = np.random.default_rng(seed)
    before, after = _images(scenario, size, rng)
    noise, references, change, frames = (1.1, 50, 30, 60) if scenario == "melt-pool" else (1.0, 30, 50, 100)

    def recording(good: int, faulty: int) -> Simulated:
        pictures = np.array([before] * good + [after] * faulty)
        pictures = (pictures + rng.normal(0, noise, pictures.shape)).astype(np.float32)
        truth = Truth(scenario=scenario, seed=seed, fps=1, frames=len(pictures))
        if faulty:
            truth = truth.model_copy(update={"fault": scenario, "change_frame": good})
        return Simulated(Recording.of(f"simulated {scenario} {seed}", 1, pictures), truth)

    return recording(references, 0), recording(change, frames - change)
