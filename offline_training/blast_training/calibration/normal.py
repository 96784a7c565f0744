"""The normal variation Σ of good pictures, and the directions in which a fault shows best against it.

Σ = W⁻¹(UΛUᵀ + I)W⁻¹: a few components U, such as flicker, jitter, direction and warm-up, over independent noise
of a size 1/W of its own in each cell. That shape is the shrinkage: it can be estimated from 30 frames.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, uniform_filter

from blast_training.calibration.spatter import extremes, flash_level
from blast_training.calibration.steps import Disturbed, Setting
from blast_training.calibration.tolerances import CELL
from blast_training.prior.dgmrf import Dgmrf, cosine_waves
from blast_training.sample import Stretch, spaced_rows

MAX_COMPONENTS, DENSE_MODES, COSINE_SIDE = 56, 48, 20
COMPONENT_CELLS = 2_500_000
"""Components × cells: what a step may cost on a fine grid."""
CORE_WEIGHT = 0.1


class Prior(NamedTuple):
    dgmrf: Dgmrf | None
    """None for a white prior."""
    cosine: bool


def leading(times: Callable[[np.ndarray], np.ndarray], size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues and their vectors, by subspace iteration, of the matrix that `times` applies."""
    basis = np.random.default_rng(0).standard_normal((size, min(count + 8, size)), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(times(basis))[0]
    values, vectors = np.linalg.eigh(basis.T @ times(basis))
    return np.maximum(values[::-1][:count], 1e-12 * values[-1]), basis @ vectors[:, ::-1][:, :count]


def _components(
    centred: np.ndarray, allowed: np.ndarray, weight: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    def times(vectors: np.ndarray) -> np.ndarray:
        scaled = weight[:, None] * vectors
        return weight[:, None] * sum(rows.T @ (rows @ scaled) / len(rows) for rows in (centred, allowed))

    return leading(times, len(weight), rank)


def _factor(rows: np.ndarray, allowed: np.ndarray, setting: Setting) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """μ₀, W and U, and Λ. Each round weights the cells by what the last one left in them, and drops the flashes."""
    (count, size), grid = rows.shape, setting.grid
    rank = max(1, min(MAX_COMPONENTS, count // 8, size // 8, max(COMPONENT_CELLS // size, 6)))
    weight = np.full(size, 1 / setting.scene.span, np.float32)
    clean = np.ones(count, bool)
    for last in (False, False, True):
        centred = rows[clean]
        mu0 = centred.mean(axis=0, dtype=float).astype(np.float32)
        centred -= mu0
        values, vectors = _components(centred, allowed, weight, rank)
        if last:
            # Pure noise reaches the Marchenko-Pastur edge; what stays under it is no component.
            rank = max(1, int((values > 1.3 * (1 + np.sqrt(size / count)) ** 2).sum()))
            break
        centred *= weight
        centred -= (centred @ vectors) @ vectors.T
        squares = np.square(centred, out=centred)
        if clean.all():  # Flashes are still among them.
            np.minimum(squares, 2 * np.quantile(squares, 0.97, axis=0, method="lower"), out=squares)
        variance = squares.sum(axis=0) / max(len(squares) - rank - 1, 1) / weight**2
        # A cell that was quiet by chance, or clipped throughout, is trusted no more than its neighbours.
        variance = np.maximum(variance, uniform_filter(variance.reshape(grid), 3).ravel())
        variance = np.maximum(variance, np.median(variance))
        renewed = 1 / np.sqrt(variance + np.float32(CELL * setting.scene.span) ** 2)
        vectors = np.linalg.qr(vectors * (renewed / weight)[:, None])[0]
        weight = renewed
        worst = extremes(rows, {"mu0": mu0, "cell_weight": weight, "components": vectors.T})
        clean = np.abs(worst) <= flash_level(worst)
    return {"mu0": mu0, "cell_weight": weight, "components": vectors[:, :rank].T}, values[:rank]


def dense_modes(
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


def _spare_core(
    rows: np.ndarray, setting: Setting, weight: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """W, Λ and U with more noise in and round a saturated core, whose edge moves in no linear way."""
    reached = np.quantile(rows, 0.99, axis=0) >= setting.clipped_at[1] - 0.02 * setting.scene.span
    factor = np.where(binary_dilation(reached.reshape(setting.grid), iterations=2).ravel(), CORE_WEIGHT, 1)
    vectors, sizes, _ = np.linalg.svd(factor[:, None] * vectors * np.sqrt(values), full_matrices=False)
    return weight * factor, sizes**2, vectors


def learn_normal(
    stretches: list[Stretch], disturbed: Disturbed, setting: Setting, prior: Prior
) -> dict[str, np.ndarray]:
    """The arrays of a bundle that turn a picture into coordinates and a residual."""
    grid = setting.grid
    cells = np.s_[:, : grid[0] * grid[1]]
    rows = spaced_rows(stretches, 3000)[cells]
    arrays, values = _factor(rows, disturbed.pixels[cells] - disturbed.rows[cells], setting)
    weight, vectors = arrays["cell_weight"], arrays["components"].T
    columns = [weight[:, None] * vectors]
    if prior.cosine:
        down, across = (cosine_waves(min(COSINE_SIDE, n), n) for n in grid)
        spectrum = (prior.dgmrf.cosine_spectrum() if prior.dgmrf else np.ones(grid))[: len(down), : len(across)]
        leak = down @ (vectors.T / weight).reshape(-1, *grid) @ across.T
        arrays |= {"cosine_rows": down, "cosine_columns": across.T, "cosine_leak": leak.reshape(len(leak), -1)}
        arrays["D"] = spectrum.ravel() / spectrum.min()
    else:
        if setting.saturated_pool:
            weight, values, vectors = _spare_core(rows, setting, weight, values, vectors)
        modes, arrays["D"] = dense_modes(prior.dgmrf, weight, values, vectors)
        columns.append(modes)
    arrays["P"] = np.hstack(columns)
    return {name: array.astype(np.float32, order="F" if name == "P" else "C") for name, array in arrays.items()}
