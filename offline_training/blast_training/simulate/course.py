"""The course of one build, drawn before any heat or picture: its tool path, its chance events and its faults.

The process runs in ticks of at most 20 ms, whatever the camera's rate. Each frame falls on a tick.
"""

import math
import zlib
from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from blast_training.simulate.cell import ROOM_K, Cell
from blast_training.simulate.faults import Fault, Spell, strength
from blast_training.simulate.toolpath import draw_part, part_path, wall_path

_LEAST_RATE = 50
_JITTER_S, _WEAVE_HZ = 0.05, 1.5
_PLUME_SPREAD, _PLUME_S = 0.7, 0.03
"""Of the logarithm of the plume's glow."""
_FREEZE_S = (0.2, 3.0)
WEAK_START_S = 0.2
_OXIDE_S, _OXIDE_ABSORBS, _OXIDE_SPATTERS = 1.0, 0.2, 10.0
"""Without gas, oxide grows with this time constant. A full cover adds these shares to the absorption and spatter."""


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The half-open ranges in which `flags` is true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


class Course:
    """Each array has a value for each tick. `shape` is one of `SHAPES`, or None for the scenario `lded`."""

    def __init__(self, cell: Cell, shape: str | None, seconds: float, seed: int, faults: Sequence[Fault]) -> None:
        self.cell, self.seed = cell, seed
        self.frames = max(1, round(seconds * cell.camera.fps))
        self.frame_ticks = math.ceil(_LEAST_RATE / cell.camera.fps)
        self.ticks, self.rate = self.frames * self.frame_ticks, cell.camera.fps * self.frame_ticks
        self.part = draw_part(shape, cell.process, self.chance("part")) if shape else None
        self.frozen, self.offset_k = self._shutter()
        asked = cell.process, self.ticks, self.rate, self.chance("path")
        self.path = part_path(self.part, *asked) if self.part else wall_path(*asked)
        self.spells = sorted(filter(None, map(self._begin, faults)), key=lambda each: each.start)
        ticks, lit = np.arange(self.ticks), self.path.power > 0
        self.track_s = (ticks - np.maximum.accumulate(np.where(lit, -1, ticks))) / self.rate
        """How long the laser has been on."""

        usual, time_s, rng = cell.variation, ticks / self.rate, self.chance("build")
        build_power, build_base, build_x, build_y = rng.normal(size=4)
        warm_up_k = cell.cooling.warm_up_k * -np.expm1(-time_s / cell.cooling.warm_up_s)
        self.base_k = ROOM_K + usual.build_base_k * build_base + warm_up_k + self.fault("base")
        faster = np.maximum(self.fault("speed"), -1) * lit
        self.speed = self.path.speed * (1 + faster)
        self.slip = np.cumsum(faster * self.path.speed * self.path.heading) / self.rate
        """How much further the beam has come over the metal than the machine says. Only the pool feels it."""
        self.beam_mm = cell.process.beam_mm * np.maximum(1 + self.fault("beam") + self.fault("stand-off"), 0.01)
        self.powder = np.maximum(1 - self.fault("powder", sized=False), 0)
        """The flow of powder, as a share of the usual."""
        keep = math.exp(-1 / (_OXIDE_S * self.rate))
        new_oxide = lfilter([1 - keep], [1, -keep], self.fault("gas"))
        self.oxide = np.minimum(cell.material.oxide + new_oxide, 1)
        self.spatter_per_s = usual.spatter_per_s * self.powder * (1 + _OXIDE_SPATTERS * new_oxide)
        self.plume = usual.plume * np.exp(_PLUME_SPREAD * self._wander("plume", _PLUME_S))
        lost = usual.fouling_per_hour * time_s / 3600 + self.fault("fouling") + self.fault("glass")
        self.light = np.maximum(1 - lost, 0)
        """The share of the light that passes the cover glass."""

        factors = (
            1 + usual.build_power * build_power + usual.flicker * self._wander("flicker", usual.flicker_s),
            1 - usual.dip_depth * self._dips(),
            1 + self.fault("power") + self.fault("drift"),
            1 + self.fault("powder") + _OXIDE_ABSORBS * new_oxide,
            1 + self.fault("stubbing") * self.chance("stubbing").normal(size=self.ticks),
            1 - self.fault("weak-start") * (self.track_s <= WEAK_START_S),
        )
        self.delivered = np.maximum(factors, 0).prod(axis=0)
        """The power that heats the pool, as a share of that commanded."""

        jitter = usual.jitter * (self._wander("jitter x", _JITTER_S) + 1j * self._wander("jitter y", _JITTER_S))
        weave = usual.weave * np.sin(2 * np.pi * (_WEAVE_HZ * time_s + rng.random())) * 1j * self.path.heading
        self.aside = cell.process.beam_mm * (usual.build_shift * complex(build_x, build_y) + jitter + weave)
        """How far the pool seems to be from where the tool is."""

    def chance(self, cause: str) -> np.random.Generator:
        """The random numbers of one cause. Each has its own, so that a fault changes no other draw."""
        world = 0 if self.cell.world is None else self.cell.world + 1
        return np.random.default_rng([self.seed, world, zlib.crc32(cause.encode())])

    def fault(self, kind: str, sized: bool = True) -> np.ndarray:
        """The `strength` of one kind of fault."""
        return strength(self.spells, kind, self.ticks, self.rate, sized)

    def _begin(self, fault: Fault) -> Spell | None:
        """Start a fault at the next frame that can show it, if there is one."""
        lit = self.path.power[:: self.frame_ticks] > 0
        if fault.kind == "weak-start":
            lit &= np.diff(lit, prepend=False)
        due = np.arange(self.frames) >= fault.start_s * self.cell.camera.fps - 1e-6
        if not len(frames := np.flatnonzero(lit & due & ~self.frozen[:: self.frame_ticks])):
            return None
        shown = int(frames[0]) * self.frame_ticks
        stop = math.ceil(min(shown + (fault.stop_s - fault.start_s) * self.rate - 1e-6, self.ticks))
        # It sets in just after the frame before, so that a slow camera's first frame of it shows it too.
        return Spell(fault, max(shown - self.frame_ticks + 1, 0), stop)

    def _wander(self, cause: str, lasting_s: float) -> np.ndarray:
        """A stationary AR(1) series with a standard deviation of 1 and the correlation time `lasting_s`."""
        keep, rng = math.exp(-1 / (lasting_s * self.rate)), self.chance(cause)
        before = keep * rng.normal()
        return lfilter([math.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=self.ticks), zi=[before])[0]

    def _dips(self) -> np.ndarray:
        usual, lengths, dips = self.cell.variation, self.chance("dips' lengths"), np.zeros(self.ticks, bool)
        for start in np.flatnonzero(self.chance("dips").random(self.ticks) < usual.dips_per_s / self.rate).tolist():
            dips[start : start + round(lengths.uniform(*usual.dip_s) * self.rate)] = True
        return dips

    def _shutter(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether the picture is frozen, and the offset that the last correction left."""
        camera, rng = self.cell.camera, self.chance("shutter")
        frozen, offset_k = np.zeros(self.ticks, bool), np.zeros(self.ticks)
        every_s = camera.shutter_every_s
        start = 1 + round(rng.uniform(0.1, 1) * every_s * self.rate) if every_s else self.ticks
        while every_s and start < self.ticks:
            stop = start + round(rng.uniform(*_FREEZE_S) * self.rate)
            frozen[start:stop], offset_k[stop:] = True, rng.normal(0, camera.shutter_offset_k)
            start = stop + round(rng.uniform(0.7, 1.3) * every_s * self.rate)
        return frozen, offset_k
