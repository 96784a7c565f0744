"""A grid of pixels laid on the part's top. Places on the part are complex numbers, x + iy, in mm."""

import cv2
import numpy as np


class Viewport:
    """`shape` pixels of pitch `pixel_mm`, turned against the machine's axes and tilted from the vertical.

    Each method takes `centre`, the place that lies in the middle of the picture.
    """

    def __init__(self, shape: tuple[int, int], pixel_mm: float, turn_deg: float = 0.0, tilt_deg: float = 0.0) -> None:
        self.shape, self.pixel_mm = shape, pixel_mm
        self._row_mm = pixel_mm / np.cos(np.radians(tilt_deg))
        self._turn = np.exp(1j * np.radians(turn_deg))
        self._x = ((np.arange(shape[1]) - (shape[1] - 1) / 2) * pixel_mm).astype(np.float32)
        self._y = ((np.arange(shape[0]) - (shape[0] - 1) / 2) * self._row_mm).astype(np.float32)

    def on_part(self, pixels: complex) -> complex:
        """A step across the picture, as a step on the part."""
        return complex(pixels.real * self.pixel_mm, pixels.imag * self._row_mm) / self._turn

    def pixel_of(self, place: complex, centre: complex) -> complex:
        """The column and the row of a place, as x + iy."""
        seen = (place - centre) * self._turn
        return complex((seen.real - self._x[0]) / self.pixel_mm, (seen.imag - self._y[0]) / self._row_mm)

    def gaussians(self, places: np.ndarray, variances: np.ndarray, peaks: np.ndarray, centre: complex) -> np.ndarray:
        """The sum of round Gaussians. Each is a column times a row, so all of them are one product of matrices."""
        seen = ((places - centre) * self._turn).astype(np.complex64)[:, None]
        steepness = (-0.5 / variances).astype(np.float32)[:, None]
        # The limit keeps the products from becoming subnormal numbers, which are slow.
        rows = np.exp(np.maximum((self._y - seen.imag) ** 2 * steepness, -30))
        columns = np.exp(np.maximum((self._x - seen.real) ** 2 * steepness, -30))
        return (rows.T * peaks.astype(np.float32)) @ columns

    def resample(self, plan: np.ndarray, cell_mm: complex, centre: complex) -> np.ndarray:
        """The picture of `plan`, a square map round the place 0 with a pitch of `cell_mm`, whose angle turns it."""
        across, down = self.on_part(1) / cell_mm, self.on_part(1j) / cell_mm
        corner = (centre + complex(self._x[0], self._y[0]) / self._turn) / cell_mm + (len(plan) - 1) / 2 * (1 + 1j)
        matrix = np.array([[across.real, down.real, corner.real], [across.imag, down.imag, corner.imag]])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(plan, matrix, self.shape[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE)
