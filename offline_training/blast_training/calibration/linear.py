"""Small pieces of linear algebra that the fit shares."""

import numpy as np


def principal_components(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest variances of centred rows, falling, and their directions as rows. By subspace iteration."""
    count = min(count, *rows.shape)
    basis = np.random.default_rng(0).standard_normal((rows.shape[1], min(count + 8, *rows.shape)), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    _, sizes, turns = np.linalg.svd(rows @ basis, full_matrices=False)
    return sizes[:count] ** 2 / len(rows), (turns @ basis.T)[:count]


def spaced(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the rows, at even intervals."""
    return rows[:: -(-len(rows) // count)] if len(rows) else rows


def filled(views: np.ndarray, picture: np.ndarray) -> np.ndarray:
    """The views with `picture` in their missing cells."""
    return np.where(np.isnan(views), picture, views)
