"""A simulated straight wall made by laser directed-energy deposition (LDED), seen by a coaxial thermal camera.

It includes the normal variation of a good build: laser gaps, flicker, spatter, warm-up and shutter freezes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from blast_training.recordings import Recording
from blast_training.simulate.eagar_tsai import view
from blast_training.simulate.truth import Simulated, Truth

FAULT_SIZES = {
    "power": 0.1,  # share of the laser's power
    "speed": 0.3,  # share of the speed
    "beam": 0.2,  # share of the beam's width, as a wrong stand-off makes
    "base": 300.0,  # kelvin on the part
    "spot": 120.0,  # kelvin on 4×4 pixels
    "stubbing": 0.08,  # standard deviation of a quick extra flicker, as a share of the power
    "powder": 0.04,  # share of the power that no longer goes into melting powder; spatter stops too
    "drift": -0.005,  # share of the power per second
    "fouling": 0.005,  # share of the light lost per second
}
"""Each kind of fault, with its default size."""
SPOT_PIXELS = 4


@dataclass(frozen=True)
class Fault:
    """A fault to simulate. `kind` is a key of `FAULT_SIZES`, which gives the unit of `size`."""

    kind: str
    size: float
    start_s: float = 0.0
    stop_s: float = math.inf


@dataclass(frozen=True)
class Machine:
    """The process and the camera, and how much a good build varies.

    Random variations are standard deviations, and shares are of the nominal value. A pair of times is the range of a
    uniform draw. Distances in the picture are in 64ths of its longer side.
    """

    shape: tuple[int, int] = (64, 64)
    fps: float = 50.0
    power_w: float = 600.0
    speed_m_s: float = 0.010
    beam_m: float = 0.0005
    """The standard deviation of the Gaussian beam."""
    track_s: tuple[float, float] = (1.5, 3.5)
    gap_s: tuple[float, float] = (0.2, 0.6)
    corner_share: float = 0.3
    """The share of tracks that turn by 90° half-way. Each track starts in the reverse of the last direction."""
    heating_s: float = 0.02
    cooling_s: float = 0.15
    """`heating_s` and `cooling_s` are the pool's time constants when the laser goes on and off."""
    flicker: float = 0.026
    """The power's random variation, as a share. `flicker_s` is its correlation time."""
    flicker_s: float = 0.08
    dips_per_s: float = 0.1
    """The rate of brief dips, in which the power falls by the share `dip_depth`."""
    dip_depth: float = 0.1
    dip_s: tuple[float, float] = (0.04, 0.1)
    jitter: float = 0.25
    """The random variation of the pool's place in the picture."""
    weave: float = 0.3
    """The amplitude of the pool's oscillation across the track."""
    warm_up_k: float = 80.0
    """How much the part warms during a build, with the time constant `warm_up_s`."""
    warm_up_s: float = 25.0
    spatter_per_s: float = 1.0
    shutter_every_s: float = 60.0
    """The mean time between shutter corrections. Each freezes the picture, and leaves a new uniform offset."""
    shutter_offset_k: float = 5.0
    fouling_per_hour: float = 0.01
    """The share of the light that the cover glass loses in an hour."""
    build_power: float = 0.005
    build_base_k: float = 10.0
    build_shift: float = 0.3
    """The three `build_` fields are the variation between builds: in power, base temperature and the pool's place."""
    noise_k: float = 6.0
    range_c: tuple[float, float] = (450.0, 2400.0)
    """The camera's range in °C. Pixels are clipped to it."""


def wander(spread: float, lasting_s: float, fps: float, frames: int, rng: np.random.Generator) -> np.ndarray:
    """A stationary AR(1) series with standard deviation `spread` and correlation time `lasting_s`."""
    keep = math.exp(-1 / (lasting_s * fps))
    shocks = rng.normal(0, math.sqrt(1 - keep**2), frames)
    return spread * lfilter([1], [1, -keep], shocks, zi=[keep * rng.normal()])[0]


class Plan:
    """A build's random course, drawn before any picture is: laser state, heading, power, shift and so on, by frame."""

    def __init__(self, machine: Machine, frames: int, rng: np.random.Generator) -> None:
        m, fps = machine, machine.fps
        self.fps, time_s = fps, np.arange(frames) / fps

        def span(seconds: tuple[float, float]) -> int:
            return max(1, round(rng.uniform(*seconds) * fps))

        self.lit, self.heading = np.ones(frames, bool), np.zeros(frames, int)
        self.laser_off: list[tuple[int, int]] = []
        start, heading = 0, 0
        while start < frames:
            stop = start + span(m.track_s)
            self.heading[start:] = heading
            if rng.random() < m.corner_share:
                heading = (heading + 90) % 360
                self.heading[(start + stop) // 2 :] = heading
            start, heading = stop + (span(m.gap_s) if m.gap_s[1] else 0), (heading + 180) % 360
            if stop < min(start, frames):
                self.lit[stop:start] = False
                self.laser_off.append((stop, min(start, frames)))

        self.power = m.power_w * (1 + rng.normal(0, m.build_power) + wander(m.flicker, m.flicker_s, fps, frames, rng))
        dips = np.zeros(frames, bool)
        for start in np.flatnonzero(rng.random(frames) < m.dips_per_s / fps).tolist():
            dips[start : start + span(m.dip_s)] = True
        self.power[dips] *= 1 - m.dip_depth
        self.base_c = 27 + rng.normal(0, m.build_base_k) + m.warm_up_k * -np.expm1(-time_s / m.warm_up_s)
        self.light = 1 - m.fouling_per_hour * time_s / 3600

        weave = m.weave * np.sin(2 * np.pi * 1.5 * time_s + rng.uniform(0, 2 * np.pi))
        across = np.radians(self.heading + 90)
        x, y = (
            (rng.normal(0, m.build_shift) + wander(m.jitter, 0.05, fps, frames, rng) + weave * part) * max(m.shape) / 64
            for part in (np.cos(across), np.sin(across))
        )
        self.shift_terms = np.array([np.ones(frames), x, y, x * x, x * y, y * y], np.float32).T
        self.spatters = rng.random(frames) < m.spatter_per_s / fps

        self.frozen: list[tuple[int, int]] = []
        self.is_frozen, self.offset_k = np.zeros(frames, bool), np.zeros(frames)
        start = 1 + span((0.1 * m.shutter_every_s, m.shutter_every_s))
        while start < frames:
            stop = min(start + span((0.2, 3.0)), frames)
            self.frozen.append((start, stop))
            self.is_frozen[start:stop] = True
            self.offset_k[stop:] = rng.normal(0, m.shutter_offset_k)
            start = stop + span((0.7 * m.shutter_every_s, 1.3 * m.shutter_every_s))

    def add_fault(self, kind: str, size: float, start: int, stop: int, rng: np.random.Generator) -> None:
        """Apply a fault from frame `start` to `stop`. The kinds `speed`, `beam` and `spot` are left to the renderer."""
        during, elapsed_s = slice(start, stop), np.arange(stop - start) / self.fps
        if kind in ("power", "powder"):
            self.power[during] *= 1 + size
            self.spatters[during] &= kind != "powder"
        elif kind == "drift":
            self.power[during] *= np.maximum(1 + size * elapsed_s, 0)
        elif kind == "stubbing":
            self.power[during] *= 1 + rng.normal(0, abs(size), stop - start)
        elif kind == "base":
            self.base_c[during] += size
        elif kind == "fouling":
            self.light[during] *= np.maximum(1 - size * elapsed_s, 0)


def streak(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """The trail of one spatter particle, flying outwards from the pool's edge: a flattened picture in kelvin."""
    y, x = (np.indices(shape) - np.array(shape)[:, None, None] / 2) * 64 / max(shape)
    angle, start = rng.uniform(0, 2 * np.pi), rng.uniform(6, 20)
    along, aside = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    beyond = along - np.clip(along, start, start + rng.uniform(4, 14))
    return (rng.uniform(400, 1400) * np.exp(-(aside**2 + beyond**2) / 1.2)).ravel()


def simulate_build(seconds: float, seed: int, fault: Fault | None = None, machine: Machine | None = None) -> Simulated:
    """Simulate a wall. Frames are float32 °C. A fault's start is put off until the laser is on and the shutter open."""
    m = machine or Machine()
    frames = max(1, round(seconds * m.fps))
    rng = np.random.default_rng([seed, 0])
    plan = Plan(m, frames, rng)
    angle = rng.uniform(0, 2 * np.pi)
    spot_y, spot_x = (
        min(max(round(extent / 2 + max(m.shape) * rng.uniform(0.15, 0.25) * part) - 2, 0), extent - SPOT_PIXELS)
        for extent, part in zip(m.shape, (np.sin(angle), np.cos(angle)), strict=True)
    )

    kind, size, start, stop = "", 0.0, frames, frames
    if fault:
        visible = np.flatnonzero(plan.lit & ~plan.is_frozen & (np.arange(frames) >= fault.start_s * m.fps - 1e-6))
        kind, size, start = fault.kind, fault.size, int(visible[0]) if visible.size else frames
        stop = round(min(start + (fault.stop_s - fault.start_s) * m.fps, frames))
        plan.add_fault(kind, size, start, stop, rng)

    def pictures() -> Iterator[np.ndarray]:
        noise = np.random.default_rng([seed, 1])
        heat, cool = (-math.expm1(-1 / (each * m.fps)) for each in (m.heating_s, m.cooling_s))
        rise = np.zeros(m.shape[0] * m.shape[1], np.float32)
        sparks: list[tuple[int, np.ndarray]] = []
        picture = rise.reshape(m.shape)
        for t in range(frames):
            active = kind if start <= t < stop else ""
            if plan.lit[t]:
                speed = m.speed_m_s * (1 + size * (active == "speed"))
                beam = m.beam_m * (1 + size * (active == "beam"))
                terms = view(m.shape, speed, beam, int(plan.heading[t]))
                rise += heat * (plan.shift_terms[t] * float(plan.power[t]) @ terms - rise)
                if plan.spatters[t]:
                    sparks.append((t + int(noise.integers(1, 4)), streak(m.shape, noise)))
            else:
                rise *= 1 - cool
            sparks = [(until, trail) for until, trail in sparks if until > t]
            if not plan.is_frozen[t]:
                seen = noise.standard_normal(rise.size, np.float32) * m.noise_k
                seen += rise * float(plan.light[t]) + float(plan.base_c[t] + plan.offset_k[t])
                for _, trail in sparks:
                    seen += trail
                picture = seen.reshape(m.shape)
                if active == "spot" and plan.lit[t]:
                    spot = picture[spot_y : spot_y + SPOT_PIXELS, spot_x : spot_x + SPOT_PIXELS]
                    spot[...] = np.maximum(spot, m.range_c[0]) + size
                np.clip(picture, *m.range_c, out=picture)
            yield picture

    truth = Truth(
        scenario="lded",
        seed=seed,
        fps=m.fps,
        frames=frames,
        fault=kind or None,
        size=size if kind else None,
        change_frame=start if start < frames else None,
        end_frame=stop if stop < frames else None,
        region=(spot_x, spot_y, SPOT_PIXELS, SPOT_PIXELS) if kind == "spot" else None,
        laser_off=plan.laser_off,
        frozen=plan.frozen,
    )
    return Simulated(Recording.of(f"simulated build {seed}", m.fps, pictures, "°C"), truth)
