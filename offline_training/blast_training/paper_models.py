"""Fitting the paper's two models: BLAST, with its DGMRF prior, and un-BLAST, with independent pixels."""

import math

import numpy as np
from scipy.optimize import brentq

from blast_agent.bundle import Bundle
from blast_agent.bundle.manifest import ManifestV1
from blast_agent.events import utc_now
from blast_agent.learning.noise import cosine_waves
from blast_agent.learning.recordings import Recording
from blast_agent.learning.sample import spaced_rows
from blast_agent.learning.scene import describe_scene, jitter
from blast_agent.learning.survey import Survey
from blast_agent.model.hazard import hazard_table
from blast_agent.model.parameters import AlarmRule
from blast_training.prior.basis import choose_basis
from blast_training.prior.elbo import fit_dgmrf
from blast_training.settings import TrainSettings

HAZARD = 1 / 20
"""The default prior probability of a change at each frame."""
ALARM_PROBABILITY = 0.99
"""The posterior probability of a recent change above which these models alarm."""
FLOAT64_CELLS = 1024
"""The largest grid whose arrays are stored as float64. Up to this size the extra time is negligible."""
RESTART_NATS, RESTART_NATS_A_CELL = 60.0, 1.0
"""The target of `_balance`, in nats: in all, and for each cell. The smaller applies."""


def _balance(precision: np.ndarray, sigma2: float) -> np.ndarray:
    """Rescale the prior's eigenvalues d so that an unchanged frame gives a set log Bayes factor against a restart.

    A restart is a run length of 0. It must relearn the image from the prior, which costs ½·Σ(log(1 + ρ) − ρ/(1 + ρ))
    nats on average, with ρ = 1/(dσ²). If that cost is too low, noise restarts the run; if too high, a real change takes
    many frames to outweigh it.
    """

    def surplus(log_factor: float) -> float:
        rho = math.exp(-log_factor) / (precision * sigma2)
        return float((np.log1p(rho) - rho / (1 + rho)).sum() / 2 - min(RESTART_NATS, RESTART_NATS_A_CELL * rho.size))

    return precision * math.exp(brentq(surplus, -80, 80))


def fit_paper_model(recordings: list[Recording], survey: Survey, settings: TrainSettings) -> Bundle:
    """Fit the `paper` or the `unstructured` model to the survey's sample. The bundle has format 1."""
    grid, rows = survey.preparation.grid, spaced_rows(survey.sample, 6000)
    scene = describe_scene(rows, grid)
    mean = rows.mean(axis=0, dtype=float)
    variances = rows.var(axis=0, dtype=float) + (1e-6 * scene.span) ** 2
    if settings.model == "paper":
        cosine = choose_basis(grid, settings) == "cosine"
        dgmrf = fit_dgmrf(
            mean.reshape(grid), float(variances.mean()), "mirrored" if cosine else settings.filter, settings
        )
        sigma2, centred = dgmrf.noise_variance, settings.intercept == "centred"
        if centred:
            # Re-estimate σ² about the mean: the ELBO's includes the variational variance, and overstates the noise.
            sigma2 = float(variances.mean()) * (len(rows) + 1) / (len(rows) - 1)
        if cosine:
            down, across = (cosine_waves(n, n) for n in grid)
            d, arrays = dgmrf.cosine_spectrum().ravel(), {"cosine_rows": down, "cosine_columns": across.T}
            arrays["P"] = np.kron(down, across).T
        else:
            d, p = dgmrf.eigenpairs()
            arrays = {"P": p}
        arrays |= {"mu0": mean if centred else dgmrf.mean(), "D": _balance(d, sigma2) if centred else d}
    else:
        # Only each pixel's total variance, σ² + 1/d, can be identified. Take σ² as the average over pixels, and the
        # prior variance 1/d as the pixel's excess, but no less than the variance of its estimated mean.
        sigma2 = float(variances.mean())
        arrays = {"mu0": mean, "D": 1 / np.maximum(variances - sigma2, sigma2 / len(rows))}
    arrays |= {"typical": mean, "jitter_weight": 1 / jitter(survey.sample, scene)}
    arrays = {name: array.astype(float if mean.size <= FLOAT64_CELLS else np.float32) for name, array in arrays.items()}
    arrays["sigma2"] = np.array(sigma2)
    arrays["hazard"] = hazard_table(HAZARD if settings.hazard is None else settings.hazard, settings.window + 1)
    if survey.mask is not None:
        arrays["mask"] = survey.mask
    manifest = ManifestV1(
        model=settings.model,
        fps=recordings[0].fps,
        unit=recordings[0].unit,
        preparation=survey.preparation,
        scene=scene,
        alarm=AlarmRule(math.log(ALARM_PROBABILITY / (1 - ALARM_PROBABILITY)), 1, settings.clear_s),
        created=utc_now(),
    )
    return Bundle.of(manifest, arrays)
