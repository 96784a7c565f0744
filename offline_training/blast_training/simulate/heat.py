"""The heat that stays in a part, by finite volumes. Temperatures are in kelvin above the cell's own.

The part and the plate under it are cut into slabs that hang from the part's top, thin there and thicker further down.
Heat flows only through metal, so a thin wall keeps more of it than a boss, and a tall part more than a low one.
"""

import cv2
import numpy as np
from scipy.special import erf

from blast_training.simulate.cell import Cell
from blast_training.simulate.toolpath import Part

CELL_MM = 1.25
LONGEST_STEP_S = 0.04
"""The explicit scheme is stable at this step up to a diffusivity of 9 mm²/s."""
AGE_S = 1.0
"""Heat comes here when it is this old, and has spread enough for so coarse a grid. Until then it is the pool's."""
_DEPTHS_MM = np.array([0.0, 2, 6, 14, 30, 62])
_MARGIN_MM = 8.0
"""Of the plate, round the part."""
_FINE = 10
"""The footprint's cells along one of the heat's."""
_SURFACE_LOSS = 1e-4
"""To the gas and by radiation, in W/(mm²·K)."""
_TRACE = 1e-3
"""Where there is no metal the grid has this much, so that its temperature follows that of the metal nearby."""


class Footprint:
    """Where a part has metal, seen from above: 1 or 0 on a fine grid round the place 0."""

    cell_mm = CELL_MM / _FINE

    def __init__(self, part: Part, bead_mm: float) -> None:
        lines = [each for each in (part.outline, part.wall) if each is not None]
        cells = 2 * int(np.ceil((max(np.abs(each).max() for each in lines) + _MARGIN_MM) / CELL_MM))
        drawn = np.zeros((cells * _FINE, cells * _FINE), np.uint8)
        self._middle = (len(drawn) - 1) / 2
        for line in lines:
            points = np.column_stack(self.cells_of(line)[::-1]).astype(np.int32)
            cv2.polylines(drawn, [points], False, (1,), round(bead_mm / self.cell_mm))
            if line is part.outline:
                cv2.fillPoly(drawn, [points], (1,))
        self.metal = drawn.astype(np.float32)

    def cells_of(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of places."""
        scaled = places / self.cell_mm + (self._middle + 0.5) * (1 + 1j)
        return scaled.imag.astype(int), scaled.real.astype(int)

    def blurred(self, spread_mm: float) -> np.ndarray:
        """At each place, the share of a Gaussian round it that lies on metal."""
        return cv2.GaussianBlur(self.metal, (0, 0), spread_mm / self.cell_mm)


class Heat:
    """The temperatures of a part and its plate, stepped through time."""

    def __init__(self, cell: Cell, footprint: Footprint, step_s: float) -> None:
        self._cell, self._step_s, material = cell, step_s, cell.material
        cells = len(footprint.metal) // _FINE
        self._plan = cv2.resize(footprint.metal, (cells, cells), interpolation=cv2.INTER_AREA)
        edges = np.hypot(*np.gradient(footprint.blurred(footprint.cell_mm), footprint.cell_mm))
        self._sides = cv2.resize(edges, (cells, cells), interpolation=cv2.INTER_AREA)
        """The length of the part's edge in each mm² of plan."""
        self._axis = (np.arange(cells) - (cells - 1) / 2) * CELL_MM
        self._variance = 2 * material.diffusivity * AGE_S
        self._by_depth = np.diff(erf(_DEPTHS_MM / np.sqrt(2 * self._variance)))[:, None, None]
        self._height_mm = np.nan
        self.rise = np.zeros((len(_DEPTHS_MM) - 1, cells, cells))
        """By slab, row and column."""

    @property
    def top(self) -> np.ndarray:
        """The temperature of the part's top, with a pitch of `CELL_MM`."""
        return self.rise[0].astype(np.float32)

    def _grow(self, height_mm: float) -> None:
        """Work out each volume's heat capacity, in J/K, and its conductances, in W/K, for a part of this height."""
        material, thickness = self._cell.material, np.diff(_DEPTHS_MM)[:, None, None]
        in_part = ((height_mm - _DEPTHS_MM[:-1, None, None]) / thickness).clip(0, 1)
        in_part[-1] = 0  # However tall the part, it stands on the plate.
        self._metal = metal = np.maximum(in_part * self._plan + 1 - in_part, _TRACE)
        k, area = material.conductivity, CELL_MM**2
        per_metal = k / material.diffusivity * area * thickness
        self.capacity = metal * per_metal
        self._links = (
            k * np.minimum(metal[1:], metal[:-1]) * area * 2 / (thickness[1:] + thickness[:-1]),
            k * np.minimum(metal[:, 1:], metal[:, :-1]) * thickness,
            k * np.minimum(metal[..., 1:], metal[..., :-1]) * thickness,
        )
        bare = in_part * thickness * self._sides
        bare[0] += metal[0]
        drain = _SURFACE_LOSS * area * bare + (1 - in_part) * per_metal / self._cell.cooling.plate_cooling_s
        self._kept = np.exp(-self._step_s * drain / self.capacity)
        self._height_mm = height_mm

    def step(self, place: complex, joules: float, height_mm: float) -> None:
        """Advance by one step, and add the heat that was absorbed at `place`, `AGE_S` ago."""
        if height_mm != self._height_mm:
            self._grow(height_mm)
        watts = np.zeros_like(self.rise)
        for axis, link in enumerate(self._links):
            flow, ahead = link * np.diff(self.rise, axis=axis), (slice(None),) * axis
            watts[*ahead, :-1] += flow
            watts[*ahead, 1:] -= flow
        gained = watts * self._step_s
        if joules:
            across, down = (np.exp(-((self._axis - at) ** 2) / (2 * self._variance)) for at in (place.real, place.imag))
            spread = self._by_depth * self._metal * np.outer(down, across)
            gained += spread * (joules / spread.sum())
        self.rise = (self.rise + gained / self.capacity) * self._kept
