"""P and D for the search for spots, from pictures of the noise that it meets."""

import math
from collections.abc import Callable

import cv2
import numpy as np

Precision = Callable[[np.ndarray], dict[str, np.ndarray]]
"""From pictures of noise to the bundle's arrays for Q = P·diag(D)·Pᵀ."""


def cosine_waves(count: int, size: int) -> np.ndarray:
    """The first `count` rows of the orthonormal DCT-II matrix."""
    waves = np.sqrt(2 / size) * np.cos(np.pi * np.arange(count)[:, None] * (np.arange(size) + 0.5) / size)
    waves[0] /= np.sqrt(2)
    return waves


def in_cosines(d: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays for a precision that has the eigenvalue `d` at each pair of frequencies."""
    down, across = (cosine_waves(n, n) for n in d.shape)
    return {"cosine_rows": down, "cosine_columns": across.T, "D": in_noise_units(d.ravel())}


def in_noise_units(d: np.ndarray) -> np.ndarray:
    """Scaled so that the matched filter's noise is about 1."""
    return np.asarray(d / math.sqrt(d.mean()))


def measured_precision(noise: np.ndarray) -> dict[str, np.ndarray]:
    """With no DGMRF: one over the noise's cosine spectrum, which is smoothed since few pictures show it roughly."""
    down, across = (cosine_waves(n, n) for n in noise.shape[1:])
    power = cv2.blur(np.square(down @ noise @ across.T).mean(axis=0), (3, 3))
    return in_cosines(1 / (power + 1e-3 * power.mean() + 1e-12))
