"""An LDED part with a tool path and the machine's log of it, seen by a coaxial or a fixed thermal camera.

Flicker, dips, spatter, warm-up and shutter freezes are those of the straight wall in `lded`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import cv2
import numpy as np

from blast_training.recordings import Recording, Shot
from blast_training.simulate.eagar_tsai import FIELD_M, rise_per_watt
from blast_training.simulate.lded import SPOT_PIXELS, Fault, Machine, Plan, streak
from blast_training.simulate.toolpath import Path, Process, plan_path
from blast_training.simulate.truth import Simulated, Truth

ROUGH = Machine(flicker=0.07, flicker_s=0.15, jitter=0.8, spatter_per_s=5.0, build_power=0.01, noise_k=12.0)
"""A machine with about as much flicker and spatter as real LDED footage shows."""
_TABLE, _TABLE_MM = 161, 0.075
_FIXED_VIEW_MM, _FIXED_SHAPE = 20.0, (128, 128)
_HEAT_CELLS, _HEAT_MM = 96, 0.25


@dataclass(frozen=True)
class Cell:
    """A simulated production cell: the machine, its process, its camera and its log."""

    machine: Machine = field(default_factory=Machine)
    process: Process = field(default_factory=Process)
    fixed_camera: bool = False
    """Whether the camera stands still and sees the whole part. If not, it is coaxial and travels with the beam."""
    ring: bool = False
    """A bright nozzle round a coaxial view. It stays where it is when the pool moves."""
    nozzle_px: tuple[float, float] = (0.0, 0.0)
    """The pool's offset from the middle of a coaxial view: x and y, in pixels."""
    log_hz: float = 25.0
    log_late_s: float = 0.06
    """How far the log's time stamps lag behind the camera's."""
    trail_k: float = 60.0
    """How much warmer than the part a track is just after the pool has left. `trail_s` is its time constant."""
    trail_s: float = 1.5


@lru_cache(maxsize=256)
def _table(speed_mm_s: int, beam_m: float) -> np.ndarray:
    """The temperature rise in K/W round a beam that moves along +x, on a grid of pitch `_TABLE_MM`."""
    axis = (np.arange(_TABLE) - _TABLE // 2) * _TABLE_MM / 1000
    return rise_per_watt(axis[None], axis[:, None], speed_mm_s / 1000, beam_m).astype(np.float32)


def _nozzle_ring(shape: tuple[int, int]) -> np.ndarray:
    """The picture of a hot nozzle with lumps of powder on it, in kelvin. It is the same in every build."""
    y, x = (np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2) / max(shape)
    lumps = 1 + 0.15 * np.sin(5 * np.arctan2(y, x)) + 0.1 * np.sin(11 * np.arctan2(y, x) + 1)
    return (900 * lumps * np.exp(-(((np.hypot(x, y) - 0.47) / 0.035) ** 2))).astype(np.float32)


def _log(path: Path, cell: Cell, times: np.ndarray) -> dict[str, np.ndarray]:
    """The machine's log, by column: the commanded values, sampled at `log_hz` and stamped `log_late_s` late."""
    stamps = np.arange(0, times[-1] + 1 / cell.log_hz, 1 / cell.log_hz)
    frame = np.searchsorted(times, stamps - cell.log_late_s - 1e-9).clip(max=len(times) - 1)
    columns = {"laser_on": path.power > 0, "layer": path.layer, "x": path.x, "y": path.y}
    columns |= {"z": path.layer * cell.process.layer_mm, "power": path.power, "speed": path.speed}
    return {"time_s": stamps} | {key: column[frame].astype(float).round(3) for key, column in columns.items()}


def _contexts(log: dict[str, np.ndarray], times: np.ndarray) -> Iterator[dict]:
    """The context at each of `times`. Position, power and speed are interpolated in the log; the rest is held."""
    held = np.searchsorted(log["time_s"], times + 1e-9) - 1
    columns = {key: np.interp(times, log["time_s"], log[key]).tolist() for key in ("x", "y", "z", "power", "speed")}
    columns |= {"laser_on": (log["laser_on"][held] > 0).tolist(), "layer": log["layer"][held].astype(int).tolist()}
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


class _Camera:
    """Renders the surface's temperature, frame after frame."""

    def __init__(self, cell: Cell) -> None:
        self._cell, machine = cell, cell.machine
        self.shape = _FIXED_SHAPE if cell.fixed_camera else machine.shape
        self._pixel_mm = (_FIXED_VIEW_MM if cell.fixed_camera else 1000 * FIELD_M) / max(self.shape)
        self._middle = complex(self.shape[1] - 1, self.shape[0] - 1) / 2
        self._nozzle = complex(*cell.nozzle_px) * 1000 * FIELD_M / max(machine.shape) / self._pixel_mm
        self._rise = np.zeros(self.shape, np.float32)
        self._trail = np.zeros((_HEAT_CELLS, _HEAT_CELLS), np.float32)
        lasting = (machine.heating_s, machine.cooling_s, cell.trail_s)
        self._heat, self._cool, self._fade = (-math.expm1(-1 / (each * machine.fps)) for each in lasting)
        self.pool = self._middle
        """Where the beam is, in pixels."""

    def _place(self, picture: np.ndarray, cell_mm: float, heading: float, centre: complex) -> np.ndarray:
        """Warp `picture`, of pitch `cell_mm`, into the camera's view: rotated by `heading`, and centred on `centre`."""
        turn = np.exp(1j * heading) * cell_mm / self._pixel_mm
        corner = centre - turn * complex(picture.shape[1] // 2, picture.shape[0] // 2)
        matrix = np.array([[turn.real, -turn.imag, corner.real], [turn.imag, turn.real, corner.imag]])
        return cv2.warpAffine(picture, matrix, self.shape[::-1])

    def rise(self, at: complex, aside: complex, heading: float, power: float, speed: float, beam: float) -> np.ndarray:
        """Advance by one frame, and return the picture in kelvin above the part's base temperature.

        Positions are x + iy. `at` is the tool's place in mm, and `aside` the pool's offset in 64ths of a coaxial view.
        `heading` is in radians, `power` in W, `speed` in mm/s and `beam` in metres.
        """
        self._trail *= 1 - self._fade
        if power:
            aside *= 1000 * FIELD_M / 64 / self._pixel_mm
            self.pool = self._middle + aside + (at / self._pixel_mm if self._cell.fixed_camera else 0)
            slower, share = int(speed), speed % 1
            weights = (power * (1 - share), power * share)
            table = cv2.addWeighted(_table(slower, beam), weights[0], _table(slower + 1, beam), weights[1], 0)
            self._rise += self._heat * (self._place(table, _TABLE_MM, heading, self.pool) - self._rise)
            spot = (round(_HEAT_CELLS // 2 + at.real / _HEAT_MM), round(_HEAT_CELLS // 2 + at.imag / _HEAT_MM))
            cv2.circle(self._trail, spot, 3, (self._cell.trail_k,), -1)
        else:
            self._rise *= 1 - self._cool
        origin = self._middle + self._nozzle - (0 if self._cell.fixed_camera else at / self._pixel_mm)
        return self._rise + self._place(cv2.blur(self._trail, (3, 3)), _HEAT_MM, 0.0, origin)


def simulate_part(
    seconds: float, seed: int, shape: str = "disc", fault: Fault | None = None, cell: Cell | None = None
) -> Simulated:
    """Simulate a part. Frames are float32 °C, each with its context.

    A fault's start is put off until the laser is on and the shutter open. The log holds what was commanded, so it does
    not show the fault. A hot spot keeps its place beside the pool.
    """
    cell = cell or Cell()
    m, rng = cell.machine, np.random.default_rng([seed, 2])
    frames = max(1, round(seconds * m.fps))
    times = np.arange(frames) / m.fps
    path = plan_path(shape, cell.process, frames, m.fps, rng)
    plan = Plan(replace(m, power_w=1.0, shape=(64, 64)), frames, rng)
    log, lit = _log(path, cell, times), path.power > 0
    beside = np.exp(2j * np.pi * rng.random()) * rng.uniform(0.15, 0.25) * (40 if cell.fixed_camera else max(m.shape))

    kind, size, start, stop = "", 0.0, frames, frames
    if fault:
        visible = np.flatnonzero(lit & ~plan.is_frozen & (times >= fault.start_s - 1e-6))
        kind, size, start = fault.kind, fault.size, int(visible[0]) if visible.size else frames
        stop = round(min(start + (fault.stop_s - fault.start_s) * m.fps, frames))
        plan.add_fault(kind, size, start, stop, rng)
    aside = plan.shift_terms[:, 1] + 1j * plan.shift_terms[:, 2] + complex(*cell.nozzle_px) * 64 / max(m.shape)

    def spot_corner(pool: complex, shape: tuple[int, int]) -> tuple[int, int]:
        place = beside + (pool if cell.fixed_camera else complex(shape[1], shape[0]) / 2)
        return max(round(place.real) - SPOT_PIXELS // 2, 0), max(round(place.imag) - SPOT_PIXELS // 2, 0)

    def play() -> Iterator[Shot]:
        noise, camera = np.random.default_rng([seed, 3]), _Camera(cell)
        ring = _nozzle_ring(camera.shape) if cell.ring and not cell.fixed_camera else None
        sparks: list[tuple[int, np.ndarray]] = []
        picture = np.zeros(camera.shape, np.float32)
        for t, context in enumerate(_contexts(log, times)):
            active = kind if start <= t < stop else ""
            speed, beam = path.speed[t] * (1 + size * (active == "speed")), m.beam_m * (1 + size * (active == "beam"))
            at, power = complex(path.x[t], path.y[t]), path.power[t] * plan.power[t]
            rise = camera.rise(at, complex(aside[t]), path.heading[t], power, speed, beam)
            if lit[t] and plan.spatters[t]:
                spark = streak(camera.shape, noise).reshape(camera.shape)
                sparks.append((t + int(noise.integers(1, 4)), spark))
            sparks = [each for each in sparks if each[0] > t]
            if not plan.is_frozen[t]:
                picture = noise.standard_normal(camera.shape, np.float32) * m.noise_k
                picture += (rise if ring is None else rise + ring) * float(plan.light[t])
                picture += float(plan.base_c[t] + plan.offset_k[t]) + sum(each[1] for each in sparks)
                if active == "spot" and lit[t]:
                    x, y = spot_corner(camera.pool, camera.shape)
                    spot = picture[y : y + SPOT_PIXELS, x : x + SPOT_PIXELS]
                    spot[...] = np.maximum(spot, m.range_c[0]) + size
                np.clip(picture, *m.range_c, out=picture)
            yield Shot(picture, t / m.fps, t, context["laser_on"], context)

    gaps = np.flatnonzero(np.diff(~lit, prepend=False, append=False)).reshape(-1, 2)
    located = kind == "spot" and not cell.fixed_camera
    truth = Truth(
        scenario="part",
        seed=seed,
        fps=m.fps,
        frames=frames,
        fault=kind or None,
        size=size if kind else None,
        change_frame=start if start < frames else None,
        end_frame=stop if stop < frames else None,
        region=(*spot_corner(0j, m.shape), SPOT_PIXELS, SPOT_PIXELS) if located else None,
        laser_off=[(a, b) for a, b in gaps.tolist()],
        frozen=plan.frozen,
    )
    return Simulated(Recording(f"simulated {shape} {seed}", m.fps, play, None, "°C"), truth, log)
