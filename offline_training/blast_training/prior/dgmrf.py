"""A trained DGMRF in NumPy and SciPy, without torch.

The models use its precision matrix Q₀ in three forms: dense eigenpairs, a cosine spectrum, and sparse solves.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu


@dataclass(frozen=True)
class Dgmrf:
    """A Gaussian prior on an image x, defined by L layers of 3×3 filters G = G_L ⋯ G₁.

    G·(x − level)/scale + intercept is standard normal, so the precision is Q₀ = GᵀG / scale².
    """

    shape: tuple[int, int]
    kernels: np.ndarray
    """L × 3 × 3: each layer's filter."""
    mirrored: bool
    """Whether the image is mirrored at its edges. If not, it is padded with zeros."""
    intercept: np.ndarray
    level: float
    scale: float
    noise_variance: float
    """σ², the variance of a frame's pixels about x, in the frames' own unit squared."""
    elbo: tuple[float, ...] = ()
    """The mean ELBO in each round of training, in nats per pixel and image."""

    def matrices(self) -> list[scipy.sparse.csc_matrix]:
        """The layers G₁ ... G_L as sparse matrices, for pixels taken row by row."""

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
        """G⁻¹ · vectors."""
        return reduce(lambda right, factor: factor.solve(right), reversed(self._factors), vectors)

    def mean(self) -> np.ndarray:
        """The prior's mean image μ₀ = level − scale·G⁻¹·intercept, flattened, in the frames' own unit."""
        return self.level - self.scale * self._solve(self.intercept.ravel())

    def covariance_times(self, vectors: np.ndarray) -> np.ndarray:
        """Q₀⁻¹ · vectors, by sparse solves."""
        halfway = reduce(lambda right, factor: factor.solve(right, "T"), self._factors, vectors)
        return self.scale**2 * self._solve(halfway)

    def eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues D, rising, and eigenvectors P of Q₀ = P·diag(D)·Pᵀ. It costs O(p³) for p pixels."""
        g = reduce(lambda right, left: left @ right, self.matrices()) / self.scale
        values, vectors = np.linalg.eigh((g.T @ g).toarray())
        return np.maximum(values, values[-1] * np.finfo(float).eps), vectors

    def cosine_spectrum(self) -> np.ndarray:
        """The eigenvalue of Q₀ for each pair of DCT frequencies. Valid only for a mirrored DGMRF."""
        rows, columns = (np.cos(np.pi * np.arange(n) / n) for n in self.shape)
        gains = [k[1, 1] + 2 * k[0, 1] * rows[:, None] + 2 * k[1, 0] * columns for k in self.kernels]
        return np.prod(gains, axis=0) ** 2 / self.scale**2
