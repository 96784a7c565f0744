"""A trained DGMRF, and its precision in the three forms that the models need. No torch."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu


@dataclass(frozen=True)
class Dgmrf:
    """G·(x − level)/scale + intercept is standard normal, where G = G_L ⋯ G₁. So Q₀ = GᵀG / scale²."""

    shape: tuple[int, int]
    kernels: np.ndarray
    mirrored: bool
    intercept: np.ndarray
    level: float
    scale: float
    noise_variance: float
    elbo: tuple[float, ...] = ()
    """Per pixel and image, for each round of training."""

    def matrices(self) -> list[scipy.sparse.csc_matrix]:
        """G₁ ... G_L, for pixels taken row by row."""

        def neighbour(size: int, offset: int) -> scipy.sparse.csc_matrix:
            own, other = np.arange(size), np.arange(size) + offset
            weights = self.mirrored | ((other >= 0) & (other < size))
            return scipy.sparse.csc_matrix((weights * 1.0, (own, other.clip(0, size - 1))), (size, size))

        height, width = self.shape
        return [
            sum(
                tap * scipy.sparse.kron(neighbour(height, row - 1), neighbour(width, column - 1), "csc")
                for (row, column), tap in np.ndenumerate(kernel)
                if tap
            )
            for kernel in self.kernels
        ]

    @cached_property
    def _factors(self) -> list[SuperLU]:
        return [splu(matrix) for matrix in self.matrices()]

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        return reduce(lambda right, factor: factor.solve(right), reversed(self._factors), vectors)

    def mean(self) -> np.ndarray:
        """μ₀ = −G⁻¹b, in the frames' own unit."""
        return self.level - self.scale * self._solve(self.intercept.ravel())

    def covariance_times(self, vectors: np.ndarray) -> np.ndarray:
        """Q₀⁻¹ · vectors, by sparse solves."""
        halfway = reduce(lambda right, factor: factor.solve(right, "T"), self._factors, vectors)
        return self.scale**2 * self._solve(halfway)

    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        """D, rising, and P with Q₀ = P·diag(D)·Pᵀ. O(p³)."""
        g = reduce(lambda right, left: left @ right, self.matrices()) / self.scale
        values, vectors = np.linalg.eigh((g.T @ g).toarray())
        return np.maximum(values, values[-1] * np.finfo(float).eps), vectors

    def cosine_spectrum(self) -> np.ndarray:
        """D for each pair of cosine frequencies. Only a mirrored DGMRF is diagonal there."""
        rows, columns = (np.cos(np.pi * np.arange(n) / n) for n in self.shape)
        gains = [k[1, 1] + 2 * k[0, 1] * rows[:, None] + 2 * k[1, 0] * columns for k in self.kernels]
        return np.prod(gains, axis=0) ** 2 / self.scale**2


def cosine_waves(count: int, size: int) -> np.ndarray:
    """The first `count` rows of the orthonormal DCT-II matrix."""
    waves = np.sqrt(2 / size) * np.cos(np.pi * np.arange(count)[:, None] * (np.arange(size) + 0.5) / size)
    waves[0] /= np.sqrt(2)
    return waves
