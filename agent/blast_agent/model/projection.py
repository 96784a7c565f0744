"""The one projection per step, y = Pᵀ(x − μ₀), in NumPy."""

from collections.abc import Callable

import numpy as np

from blast_agent.model.parameters import Arrays

Projection = Callable[[np.ndarray], np.ndarray]
"""From centred pictures, one a row, to their coordinates."""


def has_dense_part(arrays: Arrays) -> bool:
    """A square `P` beside the cosines is only their Kronecker product, written out for people to check."""
    return "P" in arrays and not ("cosine_rows" in arrays and arrays["P"].shape[0] == arrays["P"].shape[1])


def numpy_projection(arrays: Arrays) -> Projection:
    """`P` holds dense directions as columns; `cosine_rows` and `cosine_columns` add separable ones after them."""
    parts: list[Projection] = []
    if has_dense_part(arrays):
        # Each direction contiguous: one picture is then a run of dot products, the quickest form.
        dense = np.asfortranarray(arrays["P"])
        parts.append(lambda centred: centred.dot(dense))
    if "cosine_rows" in arrays:
        rows, columns = arrays["cosine_rows"], arrays["cosine_columns"]
        shape = (-1, rows.shape[1], columns.shape[0])
        parts.append(lambda centred: (rows @ centred.reshape(shape) @ columns).reshape(len(centred), -1))
    if len(parts) == 1:
        return parts[0]
    return lambda centred: np.hstack([part(centred) for part in parts]) if parts else centred


def precision_of(arrays: Arrays, project: Projection) -> Projection:
    """From rows z to Q·z, for Q = P·diag(D)·Pᵀ. `project` gives Pᵀ·z."""
    d = arrays["D"]
    if has_dense_part(arrays):
        return lambda z: (project(z) * d).dot(arrays["P"].T)
    rows, columns = (np.ascontiguousarray(arrays[name].T) for name in ("cosine_rows", "cosine_columns"))
    return lambda z: (rows @ (project(z) * d).reshape(len(z), len(rows), -1) @ columns).reshape(len(z), -1)
