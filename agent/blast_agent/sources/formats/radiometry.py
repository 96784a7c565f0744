"""From a thermal camera's counts to the temperature of the object."""

import math
from typing import NamedTuple

import numpy as np

_ZERO_CELSIUS = 273.15


class Calibration(NamedTuple):
    """The constants of a FLIR frame, in the order of the file. Temperatures are in kelvin."""

    emissivity: float
    distance_m: float
    reflected: float
    air: float
    window: float
    window_transmission: float
    humidity: float
    r1: float
    b: float
    f: float
    alpha1: float
    alpha2: float
    beta1: float
    beta2: float
    x: float
    o: float
    r2: float

    def usable(self) -> bool:
        try:
            gain, glow = self._path()
        except (ArithmeticError, ValueError):
            return False
        return all(0 < value < math.inf for value in (gain, self.r1, self.r2, self.b)) and math.isfinite(glow)

    def celsius(self, counts: np.ndarray) -> np.ndarray:
        """T = B / ln(R₁ / (R₂·(S + O)) + F), where S is the object's share of the counts."""
        gain, glow = self._path()
        with np.errstate(all="ignore"):
            # Below one count the curve has no value; such a pixel is as cold as the camera can tell.
            signal = np.maximum((counts - glow) / gain + self.o, 1)
            kelvin = self.b / np.log(self.r1 / (self.r2 * signal) + self.f)
            return (kelvin - _ZERO_CELSIUS).astype(np.float32)

    def _counts(self, kelvin: float) -> float:
        return self.r1 / (self.r2 * (math.exp(self.b / kelvin) - self.f)) - self.o

    def _path(self) -> tuple[float, float]:
        """`gain` and `glow` in counts = gain·S + glow, where S is the object's own signal.

        They allow for the emissivity, and for a path through air, a window halfway, and air again.
        """
        t = self.air - _ZERO_CELSIUS
        humidity = self.humidity / 100 if self.humidity > 2 else self.humidity
        water = math.sqrt(humidity * math.exp(1.5587 + 0.06939 * t - 2.7816e-4 * t**2 + 6.8455e-7 * t**3))
        depth = math.sqrt(self.distance_m / 2)
        air = self.x * math.exp(-depth * (self.alpha1 + self.beta1 * water))
        air += (1 - self.x) * math.exp(-depth * (self.alpha2 + self.beta2 * water))
        gain, glow = 1.0, 0.0
        for passed, kelvin in (
            (self.emissivity, self.reflected),
            (air, self.air),
            (self.window_transmission, self.window),
            (air, self.air),
        ):
            gain *= passed
            glow = passed * glow + ((1 - passed) * self._counts(kelvin) if passed != 1 else 0)
        return gain, glow
