"""The surface temperature of a half-space under a moving Gaussian beam (Eagar and Tsai, 1983).

The heat of each moment spreads as a Gaussian round the place where the beam then was. With absorptivity A,
conductivity k, diffusivity a, and the beam's power P, place c and standard deviation s at the age t:

    T(x) − T₀ = A·(a/k) / (π·√(4πa)) · ∫ P(t) · t^(−1/2) / w · exp(−|x − c(t)|² / 2w) dt,   w = 2a·t + s²

That holds along any path. It is integrated by the midpoint rule over u = √t, which leaves a sum of Gaussians.
"""

import numpy as np

from blast_training.simulate.cell import Material
from blast_training.simulate.viewport import Viewport

STEADY_S = 4.0
"""Older heat adds next to nothing to a steady pool."""
_DU = 1 / 24


class Ages:
    """The nodes of the integral, up to the age `oldest_s`."""

    def __init__(self, material: Material, oldest_s: float = STEADY_S) -> None:
        a = material.diffusivity
        self.seconds = np.arange(_DU / 2, oldest_s**0.5, _DU) ** 2
        self.spread = 2 * a * self.seconds
        """The variance that conduction has added to the beam's, in mm²."""
        self._scale = 2 * _DU * material.absorptivity * a / material.conductivity / (np.pi * np.sqrt(4 * np.pi * a))

    def rise(self, view: Viewport, centre: complex, places: np.ndarray, watts: np.ndarray, beam: float) -> np.ndarray:
        """The picture of T − T₀, from the beam's place and power at each age."""
        w = self.spread + beam**2
        return view.gaussians(places, w, self._scale * watts / w, centre)

    def steady(
        self, view: Viewport, centre: complex, place: complex, velocity: complex, watts: float, beam: float
    ) -> np.ndarray:
        """The same for a beam that has come to `place` along a straight line."""
        return self.rise(view, centre, place - velocity * self.seconds, np.array(watts), beam)
