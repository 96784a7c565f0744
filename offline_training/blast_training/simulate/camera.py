"""From radiance to pixels: the nozzle, the cover glass, the lens and the sensor."""

import math

import cv2
import numpy as np

from blast_training.simulate.cell import ZERO_C, Camera, Ring
from blast_training.simulate.scene import apparent_kelvin, radiance
from blast_training.simulate.viewport import Viewport

_SAMPLES_A_BEAM = 1.5
"""The scene is drawn finer than the pixels where a beam's width would otherwise have fewer samples than this."""
_RING_WIDTH, _GLARE_WIDTH = 0.035, 0.2
"""As shares of the picture's longer side."""
_DEFOCUS = 0.5
"""A wrong stand-off blurs the picture by this share of what it adds to the beam's width."""
_HAZE = 10.0
"""Dirt scatters light too: glare grows by this many times the share of the light that is lost."""


def _nozzle(ring: Ring, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The picture of the ring with lumps of powder on it, and that of its opening. Both are 1 at their fullest."""
    y, x = (np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2) / max(shape)
    lumps = 1 + 0.15 * np.sin(5 * np.arctan2(y, x)) + 0.1 * np.sin(11 * np.arctan2(y, x) + 1)
    outside = (np.hypot(x, y) - ring.radius) / _RING_WIDTH
    return (lumps * np.exp(-(outside**2))).astype(np.float32), np.clip(-outside / 2, 0, 1).astype(np.float32)


def _scatter(side: int, width: float) -> np.ndarray:
    """The matrix of a Gaussian blur along one side. What it throws past the picture's edge is lost."""
    apart = np.subtract.outer(np.arange(side), np.arange(side)) / width
    return (np.exp(-(apart**2) / 2) / (width * math.sqrt(2 * math.pi))).astype(np.float32)


class Optics:
    """The nozzle, the cover glass and the lens."""

    def __init__(self, camera: Camera, beam_mm: float) -> None:
        self._camera, self._beam_px = camera, beam_mm / camera.pixel_mm
        self.fine = math.ceil(_SAMPLES_A_BEAM / self._beam_px)
        """The samples of `view` along one pixel."""
        shape = (camera.shape[0] * self.fine, camera.shape[1] * self.fine)
        self.view = Viewport(shape, camera.pixel_mm / self.fine, camera.turn_deg, camera.tilt_deg)
        """The grid on which to draw the scene."""
        self._nozzle = _nozzle(camera.ring, camera.shape) if camera.ring else None
        self._scatter = [_scatter(side, _GLARE_WIDTH * max(camera.shape)) for side in camera.shape]

    def centre(self, tool: complex, aside: complex) -> complex:
        """The place on the part that is in the middle of the picture."""
        aimed = 0j if self._camera.fixed else tool
        return aimed - aside - self.view.on_part(complex(*self._camera.nozzle_px) * self.fine)

    def focus(self, light: np.ndarray, passed: float = 1.0, stand_off: float = 0.0) -> np.ndarray:
        """The radiance on each pixel, from that of `view`.

        The cover glass passes the share `passed`, and a wrong stand-off has widened the beam by the share `stand_off`.
        """
        camera = self._camera
        if self.fine > 1:
            light = cv2.resize(light, camera.shape[::-1], interpolation=cv2.INTER_AREA)
        if blur_px := math.hypot(camera.blur_px, _DEFOCUS * stand_off * self._beam_px):
            light = cv2.GaussianBlur(light, (0, 0), blur_px)
        if camera.ring and self._nozzle:
            ring, opening = self._nozzle
            reflected = camera.ring.reflects * float(np.vdot(light, opening) / opening.sum())
            glow = float(radiance(camera.ring.hot_k, camera.wavelength_um)) + reflected
            light = (light * opening if camera.ring.hides else light) + ring * glow
        if camera.glare:
            glare = min(camera.glare * (1 + _HAZE * max(1 - passed, 0)), 1)
            light = (1 - glare) * light + glare * (self._scatter[0] @ light @ self._scatter[1])
        return light * passed


class Sensor:
    """Turns radiance into pixels. `noise` gives the random numbers."""

    def __init__(self, camera: Camera, noise: np.random.Generator) -> None:
        self._camera, self._noise = camera, noise
        ends_k = np.array(camera.range_c) + ZERO_C
        self._floor, self._ceiling = (ends_k if camera.thermal else radiance(ends_k, camera.wavelength_um)).tolist()
        offsets = np.random.default_rng(camera.sensor).standard_normal((camera.shape[0] + 1, camera.shape[1]))
        self._black = (camera.black + camera.pattern_noise * (offsets[1:] + offsets[0])).astype(np.float32)

    def read_out(self, light: np.ndarray, offset_k: float = 0.0) -> np.ndarray:
        """A frame. `offset_k` is what the last shutter correction left."""
        camera = self._camera
        if camera.thermal:
            light = apparent_kelvin(light, camera.wavelength_um) + offset_k
        signal = (light - self._floor) / (self._ceiling - self._floor)
        spread = camera.noise
        if camera.shot_noise:
            spread = np.sqrt(camera.noise**2 + camera.shot_noise**2 * np.maximum(signal, 0))
        signal += spread * self._noise.standard_normal(camera.shape, np.float32) + self._black
        signal = signal.clip(0, 1)
        if camera.bits is None:
            return signal * (camera.range_c[1] - camera.range_c[0]) + camera.range_c[0]
        return np.rint(signal * (2**camera.bits - 1)).astype(np.uint8 if camera.bits <= 8 else np.uint16)
