"""The steady surface temperature under a moving Gaussian beam (Eagar and Tsai, 1983), for 316L steel."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import map_coordinates

ABSORPTIVITY, CONDUCTIVITY, DIFFUSIVITY = 0.36, 25.0, 5e-6
"""The share of the laser's power that is absorbed; thermal conductivity in W/(m·K); diffusivity in m²/s."""
MELTING_K = 1700.0
FIELD_M = 4.5e-3
"""The width of the camera's view."""
_TABLE = 257


def rise_per_watt(x: np.ndarray, y: np.ndarray, speed: float, beam: float) -> np.ndarray:
    """The temperature rise in K/W at `x`, `y` metres from the centre of a beam that moves along +x.

    `speed` (v) is in m/s, and `beam` (s) is the beam's standard deviation in metres. With absorptivity A, conductivity
    k, diffusivity a and power P, and integrating over u = √t:

        T − T₀ = A·P·(a/k) / (π·√(4πa)) · ∫ t^(−1/2) / w · exp(−((x + v·t)² + y²) / 2w) dt,  w = 2a·t + s²
    """
    du = 0.02
    total = np.zeros(np.broadcast(x, y).shape)
    for t in np.arange(du / 2, 3.0, du) ** 2:
        w = 2 * DIFFUSIVITY * t + beam**2
        total += 2 * du / w * np.exp(-((x + speed * t) ** 2) / (2 * w)) * np.exp(-(y**2) / (2 * w))
    return ABSORPTIVITY * DIFFUSIVITY / CONDUCTIVITY / (np.pi * np.sqrt(4 * np.pi * DIFFUSIVITY)) * total


@lru_cache(maxsize=16)
def _table(speed: float, beam: float) -> np.ndarray:
    axis = np.linspace(-FIELD_M, FIELD_M, _TABLE)
    return rise_per_watt(axis[None], axis[:, None], speed, beam)


@lru_cache(maxsize=128)
def view(shape: tuple[int, int], speed: float, beam: float, heading_deg: int) -> np.ndarray:
    """A coaxial camera's picture in K/W, with the Taylor terms that shift it: an array of 6 × pixels.

    `[1, x, y, x², xy, y²] @ view(...)` is the flattened picture moved by a small x and y, in pixels.
    """
    pixel = FIELD_M / max(shape)
    y, x = (np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2) * pixel
    cos, sin = np.cos(np.radians(heading_deg)), np.sin(np.radians(heading_deg))
    places = (np.array([y * cos - x * sin, x * cos + y * sin]) / FIELD_M + 1) * (_TABLE - 1) / 2
    picture = map_coordinates(_table(speed, beam), places, order=3, mode="nearest")
    dy, dx = np.gradient(picture)
    (dyy, dxy), dxx = np.gradient(dy), np.gradient(dx, axis=1)
    return np.array([picture, -dx, -dy, dxx / 2, dxy, dyy / 2], np.float32).reshape(6, -1)
