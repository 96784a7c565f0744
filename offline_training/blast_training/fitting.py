"""From good recordings to a bundle with a DGMRF, for any of the three models."""

from functools import partial

import numpy as np

from blast_agent.bundle import Bundle
from blast_agent.learning import fitting
from blast_agent.learning.noise import in_cosines, in_noise_units
from blast_agent.learning.recordings import Recording
from blast_training.paper_models import fit_paper_model
from blast_training.prior.basis import choose_basis
from blast_training.prior.elbo import fit_noise
from blast_training.settings import TrainSettings


def dgmrf_precision(noise: np.ndarray, settings: TrainSettings) -> dict[str, np.ndarray]:
    """P and D of the DGMRF of some pictures of noise."""
    if choose_basis((noise.shape[1], noise.shape[2]), settings) == "cosine":
        return in_cosines(fit_noise(noise, "mirrored", settings).cosine_spectrum())
    d, p = fit_noise(noise, settings.filter, settings).eigenpairs()
    return {"D": in_noise_units(d), "P": p}


def fit(recordings: list[Recording], settings: TrainSettings) -> Bundle:
    """Train the model that `settings` names, and return a bundle that records its references, settings and findings."""
    if settings.model == "calibrated":
        return fitting.fit(recordings, settings, partial(dgmrf_precision, settings=settings))
    survey = fitting.survey_of(recordings, settings)
    findings = {"warnings": ["This model takes the picture to be fixed, and will cry wolf on real footage."]}
    bundle = fit_paper_model(recordings, survey, settings)
    return fitting.with_provenance(bundle, recordings, survey, settings, findings)
