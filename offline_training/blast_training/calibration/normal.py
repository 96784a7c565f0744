"""The normal variation Σ of good pictures, and the directions in which a fault shows best against it.

Σ = W⁻¹(UΛUᵀ + I)W⁻¹: a few components U, such as flicker, jitter, direction and warm-up, over independent noise
of a size 1/W of its own in each cell. That shape is the shrinkage: it can be estimated from 30 frames.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter, uniform_filter1d

from blast_agent.detection.parameters import Scene
from blast_training.calibration.scene import TOLERANCE
from blast_training.prior.dgmrf import Dgmrf, cosine_waves
from blast_training.sample import Stretch, spaced_rows

MAX_COMPONENTS, DENSE_MODES, COSINE_SIDE = 40, 80, 20
COMPONENT_CELLS = 2_500_000
"""Components × cells: what a step may cost on a fine grid."""
OFFSET, GAIN, SHIFT = 0.005, 0.005, 0.1
"""What any two good recordings may differ by, seen or not: shares of the range, and of a cell."""
FLICKER_STEPS = 21


class Prior(NamedTuple):
    dgmrf: Dgmrf | None
    """None for a white prior."""
    cosine: bool


def leading(
    times: Callable[[np.ndarray], np.ndarray], size: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues and their vectors, by subspace iteration, of the matrix that `times` applies."""
    basis = np.random.default_rng(0).standard_normal((size, min(count + 8, size)), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(times(basis))[0]
    values, vectors = np.linalg.eigh(basis.T @ times(basis))
    return np.maximum(values[::-1][:count], 1e-12 * values[-1]), basis @ vectors[:, ::-1][:, :count]


def nuisances(typical: np.ndarray, grid: tuple[int, int], scene: Scene) -> np.ndarray:
    """One standard deviation each of offset, gain and shift, a row each."""
    slopes = [SHIFT * slope.ravel() for slope in np.gradient(typical.reshape(grid))]
    return np.array(
        [np.full(typical.size, OFFSET * scene.span), GAIN * (typical - scene.floor), *slopes], np.float32
    )


def _factor(
    centred: np.ndarray, allowed: np.ndarray, grid: tuple[int, int], scene: Scene
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """W, Λ and U: principal components, then again with each cell weighted by what those left in it."""
    count, size = centred.shape
    rank = max(1, min(MAX_COMPONENTS, count // 8, size // 8, max(COMPONENT_CELLS // size, 6)))
    weight = np.full(size, 1 / scene.span, np.float32)
    for weighted in (False, True):

        def times(vectors: np.ndarray, weight: np.ndarray = weight) -> np.ndarray:
            scaled = weight[:, None] * vectors
            return weight[:, None] * (centred.T @ (centred @ scaled) / count + allowed.T @ (allowed @ scaled))

        values, vectors = leading(times, size, rank)
        if weighted:
            # Pure noise reaches the Marchenko-Pastur edge; what stays under it is no component.
            rank = max(1, int((values > 1.3 * (1 + np.sqrt(size / count)) ** 2).sum()))
            return weight, values[:rank], vectors[:, :rank]
        residual = (centred @ vectors) @ vectors.T
        residual -= centred
        variance = np.einsum("ij,ij->j", residual, residual) / max(count - rank - 1, 1)
        # A cell that was quiet by chance, or clipped throughout, is trusted no more than its neighbours.
        variance = np.maximum(variance, uniform_filter(variance.reshape(grid), 3).ravel())
        variance = np.maximum(variance, np.median(variance))
        weight = 1 / np.sqrt(variance + np.float32(TOLERANCE * scene.span) ** 2)
    raise AssertionError


def _brightness(
    scores: list[np.ndarray], levels: list[np.ndarray], allowed: np.ndarray, height: float
) -> np.ndarray:
    """Weights on the components that estimate a lasting change of the kind that flicker makes briefly.

    That is how a change of power looks. The weights cancel slow variation with another pattern, such as warm-up.
    """
    slow = np.concatenate([uniform_filter1d(each, FLICKER_STEPS, axis=0) for each in scores]).astype(float)
    quick_level = np.concatenate([each - uniform_filter1d(each, FLICKER_STEPS) for each in levels]).astype(
        float
    )
    pattern = (
        (np.concatenate(scores) - slow).T @ quick_level / max(quick_level @ quick_level, 1e-300) * height
    )
    if not pattern.any():
        return np.ones(len(pattern))
    covariance = slow.T @ slow / len(slow) + allowed.T @ allowed
    ridge = 0.02 * pattern @ covariance @ pattern / (pattern @ pattern)
    weights = np.linalg.solve(covariance + ridge * np.eye(len(pattern)), pattern)
    return weights / (weights @ pattern)


def _dense_modes(
    dgmrf: Dgmrf | None, weight: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """P and D of the generalised problem Q₀⁻¹·p = (1/d)·Σ·p with the smallest d, scaled so that PᵀΣP = I."""
    shrink, weights = (1 - 1 / np.sqrt(1 + values))[:, None], weight[:, None].astype(float)

    def whiten(right: np.ndarray) -> np.ndarray:
        return right - vectors @ (shrink * (vectors.T @ right))

    def times(right: np.ndarray) -> np.ndarray:
        pictures = weights * whiten(right)
        return whiten(weights * (dgmrf.covariance_times(pictures) if dgmrf else pictures))

    variances, directions = leading(times, len(weight), min(DENSE_MODES, len(weight)))
    return weights * whiten(directions), variances[0] / variances


def learn_normal(
    stretches: list[Stretch], grid: tuple[int, int], scene: Scene, prior: Prior
) -> dict[str, np.ndarray]:
    """The arrays of a bundle that turn a step into features."""
    size = grid[0] * grid[1]
    centred = spaced_rows(stretches, 4000)[:, :size]
    mu0 = centred.mean(axis=0, dtype=float).astype(np.float32)
    centred -= mu0
    allowed = nuisances(mu0, grid, scene)
    weight, values, vectors = _factor(centred, allowed, grid, scene)
    del centred

    to_scores = weight[:, None] * vectors
    scores = [(each.rows[:, :size] - mu0) @ to_scores for each in stretches]
    levels = [each.rows[:, :size].mean(axis=1, dtype=float) for each in stretches]
    height = max(float(mu0.mean()) - scene.floor, 0.01 * scene.span)
    columns = [to_scores @ _brightness(scores, levels, allowed @ to_scores, height)[:, None], to_scores]
    arrays = {"mu0": mu0, "cell_weight": weight, "components": vectors.T}
    if prior.cosine:
        down, across = (cosine_waves(min(COSINE_SIDE, n), n) for n in grid)
        spectrum = (prior.dgmrf.cosine_spectrum() if prior.dgmrf else np.ones(grid))[
            : len(down), : len(across)
        ]
        leak = down @ (vectors.T / weight).reshape(-1, *grid) @ across.T
        arrays |= {
            "cosine_rows": down,
            "cosine_columns": across.T,
            "cosine_leak": leak.reshape(len(leak), -1),
        }
        arrays["D"] = spectrum.ravel() / spectrum.min()
    else:
        modes, arrays["D"] = _dense_modes(prior.dgmrf, weight, values, vectors)
        columns.append(modes)
    arrays["P"] = np.hstack(columns)
    return {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
