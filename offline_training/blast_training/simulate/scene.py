"""The light that leaves the process: from solid, liquid and oxide, and from powder, spatter and vapour over them."""

import math
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.stats import rankdata

from blast_training.simulate.cell import ROOM_K
from blast_training.simulate.course import Course
from blast_training.simulate.melt import liquid
from blast_training.simulate.viewport import Viewport

_SECOND_RADIATION_CONSTANT = 14_388.0
"""In µm·K."""
_OXIDE_CELLS, _OXIDE_ISLAND_CELLS, _OXIDE_ISLAND_BEAMS = 128, 3, 0.2
_OXIDE_FLOW, _OXIDE_SPIN = 6.0, 4.0
"""The speed at which oxide floats, in beam widths a second, and that at which it circles, in radians a second."""
_GRAIN_MM, _POWDER_BEAMS, _PLUME_BEAMS = 0.05, 2.0, 5.0
"""The standard deviations of a grain's picture, of the stream of powder and of the plume."""
_STREAK_POINTS = 24


def radiance(kelvin: Any, wavelength_um: float | None) -> Any:
    """Planck's law, in a unit of its own. With no wavelength, the rise in temperature."""
    if wavelength_um is None:
        return kelvin - ROOM_K
    return 1 / np.expm1(np.minimum(_SECOND_RADIATION_CONSTANT / wavelength_um / kelvin, 60))


def apparent_kelvin(light: Any, wavelength_um: float | None) -> Any:
    """The inverse of `radiance`."""
    if wavelength_um is None:
        return light + ROOM_K
    return _SECOND_RADIATION_CONSTANT / wavelength_um / np.log1p(1 / np.maximum(light, 1e-27))


class Scene:
    """One run through a build's frames, as `view` sees them."""

    def __init__(self, course: Course, view: Viewport) -> None:
        self._course, self._view, cell = course, view, course.cell
        self._material, self._wavelength, self._beam = cell.material, cell.camera.wavelength_um, cell.process.beam_mm
        self._melting = float(radiance(cell.material.melting_k, self._wavelength))
        self._grains, self._sparks = course.chance("powder"), course.chance("spatter")
        self._spatter_draws = course.chance("spatter's times").random(course.frames)
        self._streaks: list[tuple[int, np.ndarray]] = []
        skin = course.chance("oxide").normal(size=(_OXIDE_CELLS, _OXIDE_CELLS))
        ranks = rankdata(gaussian_filter(skin, _OXIDE_ISLAND_CELLS, mode="wrap")).reshape(skin.shape)
        self._skin = np.tile(ranks / ranks.size, (5, 5)).astype(np.float32)
        """Evenly spread from 0 to 1. Oxide lies where it is below the share that is covered."""

    def light(self, kelvin: np.ndarray, centre: complex, frame: int, firing: float) -> np.ndarray:
        """The radiance of each pixel. `firing` is the laser's power over that programmed, or 0 if it is off."""
        course, tick = self._course, frame * self._course.frame_ticks
        pool = course.path.place[tick]
        light = radiance(kelvin, self._wavelength)
        if self._material.liquid_emits != 1 or course.oxide[tick]:
            light *= 1 + liquid(kelvin, self._material) * (self._emissivity(centre - pool, tick) - 1)
        if firing and course.cell.variation.powder_grains:
            self._add_powder(light, centre - pool, tick)
        if firing and course.plume[tick]:
            glow = np.array([course.plume[tick] * firing * self._melting])
            light += self._view.gaussians(np.array([pool]), np.array([(_PLUME_BEAMS * self._beam) ** 2]), glow, centre)
        if firing and self._spatter_draws[frame] < course.spatter_per_s[tick] / course.cell.camera.fps:
            self._streaks.append((frame + int(self._sparks.integers(1, 4)), self._streak(centre - pool)))
        self._streaks = [each for each in self._streaks if each[0] > frame]
        for _, streak in self._streaks:
            light += streak
        return light

    def _emissivity(self, centre: complex, tick: int) -> np.ndarray | float:
        """Of the liquid, with the oxide that floats on it. `centre` is measured from the pool."""
        material, covered, time_s = self._material, float(self._course.oxide[tick]), tick / self._course.rate
        if covered < 1 / self._skin.size:
            return material.liquid_emits
        cell_mm = self._beam * _OXIDE_ISLAND_BEAMS / _OXIDE_ISLAND_CELLS * np.exp(1j * _OXIDE_SPIN * time_s)
        cells = _OXIDE_FLOW * time_s * _OXIDE_ISLAND_CELLS / _OXIDE_ISLAND_BEAMS
        # The skin repeats. The slope of its drift is irrational, so that the same islands do not come back.
        drift = complex(cells * math.cos(1) % _OXIDE_CELLS, cells * math.sin(1) % _OXIDE_CELLS)
        skin = self._view.resample(self._skin, cell_mm, centre + drift * cell_mm)
        oxide = np.clip(2 - 1.5 * skin / covered, 0, 1)
        return material.liquid_emits + oxide * (material.oxide_emits - material.liquid_emits)

    def _add_powder(self, light: np.ndarray, centre: complex, tick: int) -> None:
        """Grains in flight hide what is behind them, and glow by how much of the beam they have crossed."""
        course, rng = self._course, self._grains
        count = rng.poisson(course.cell.variation.powder_grains * course.powder[tick])
        places = _POWDER_BEAMS * course.beam_mm[tick] * (rng.normal(size=count) + 1j * rng.normal(size=count))
        heated = rng.uniform(0.6, 1.25, count) * np.exp(-(np.abs(places) ** 2) / (2 * (8 * self._beam) ** 2))
        glow = radiance(ROOM_K + (self._material.melting_k - ROOM_K) * heated, self._wavelength)
        variances = np.full(count, _GRAIN_MM**2 + self._view.pixel_mm**2 / 3)
        covers = _GRAIN_MM**2 / variances
        light *= np.maximum(1 - self._view.gaussians(places, variances, covers, centre), 0)
        light += self._view.gaussians(places, variances, covers * glow, centre)

    def _streak(self, centre: complex) -> np.ndarray:
        """The trail of a drop that flies outwards from the pool's edge."""
        rng, beam = self._sparks, self._beam
        start, length = rng.uniform(0.85, 2.8) * beam, rng.uniform(0.55, 2) * beam
        places = np.linspace(start, start + length, _STREAK_POINTS) * np.exp(2j * np.pi * rng.random())
        glow = rng.uniform(0.28, 0.7) * radiance(self._material.melting_k * rng.uniform(1, 1.35), self._wavelength)
        variance = max(0.11 * beam, self._view.pixel_mm / 2) ** 2
        peak = glow * min(length / _STREAK_POINTS / math.sqrt(2 * math.pi * variance), 1)
        return self._view.gaussians(places, np.full(_STREAK_POINTS, variance), np.full(_STREAK_POINTS, peak), centre)
