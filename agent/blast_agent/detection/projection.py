"""The one projection per step, y = Pᵀ(x − μ₀), in NumPy."""

from collections.abc import Callable

import numpy as np

from blast_agent.detection.parameters import Arrays

Projection = Callable[[np.ndarray], np.ndarray]
"""From centred pictures, one a row, to their coordinates."""


def numpy_projection(arrays: Arrays) -> Projection:
    """`P` holds dense directions as columns; `cosine_rows` and `cosine_columns` add separable ones after them."""
    if "P" not in arrays:
        return lambda centred: centred
    # Each direction contiguous: one picture is then a run of dot products, the quickest form.
    dense = np.asfortranarray(arrays["P"])
    if "cosine_rows" not in arrays:
        return lambda centred: centred.dot(dense)
    rows, columns = arrays["cosine_rows"], arrays["cosine_columns"]

    def project(centred: np.ndarray) -> np.ndarray:
        waves = rows @ centred.reshape(-1, rows.shape[1], columns.shape[0]) @ columns
        return np.concatenate([centred.dot(dense), waves.reshape(len(centred), -1)], axis=1)

    return project
