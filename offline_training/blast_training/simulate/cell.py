"""What a simulated cell is made of. Units are mm, s, W and K, and the defaults are the plain cell of the docs.

A random variation is given as a standard deviation, and a pair of times as the range of a uniform draw.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

ROOM_K = 300.0
ZERO_C = 273.15


@dataclass(frozen=True)
class Material:
    """An alloy, with round values for the hot metal, and its liquid's surface."""

    name: str = "316L"
    absorptivity: float = 0.36
    conductivity: float = 0.025
    diffusivity: float = 5.0
    melting_k: float = 1700.0
    stirring: float = 1.0
    """Flow in the pool evens out its heat: the liquid's rise above melting is that of conduction divided by this."""
    liquid_emits: float = 1.0
    oxide_emits: float = 1.5
    """`liquid_emits` and `oxide_emits` are emissivities over that of the solid."""
    oxide: float = 0.0
    """The share of the liquid on which oxide floats."""


@dataclass(frozen=True)
class Process:
    """What the machine is told to do."""

    beam_mm: float = 0.5
    """The standard deviation of the Gaussian beam."""
    contour: tuple[float, float] = (480.0, 8.0)
    infill: tuple[float, float] = (700.0, 13.0)
    """`contour` and `infill` are each a power and a speed. A part's thin walls are laid as contours."""
    bead_mm: float = 1.6
    """The width of a track."""
    hatch_mm: float = 1.4
    layer_mm: float = 0.4
    radius_mm: float = 7.0
    infill_turn_deg: float = 67.0
    acceleration: float = 150.0
    corner_speed: float = 0.4
    """The speed at a right-angled corner, as a share of the nominal speed."""
    gap_s: tuple[float, float] = (0.2, 0.6)
    """The time with the laser off between tracks."""
    dwell_s: float = 0.0
    dwell_every: int = 1
    """The part is left to cool for `dwell_s` after every `dwell_every` layers."""
    track_s: tuple[float, float] = (1.5, 3.5)
    """The length of a track of the scenario `lded`, which has no outline to set it."""


@dataclass(frozen=True)
class Cooling:
    """Where the heat goes."""

    steady_pool_s: tuple[float, float] | None = (0.02, 0.15)
    """The time constants, on and off, with which the pool tends to the textbook's steady one on an endless plate.

    With None the pool follows from the true path, and from the part's edges.
    """
    heat_kept: float = 0.1
    """The share of the absorbed heat that stays in the part. The rest leaves with gas, vapour and stray powder."""
    plate_cooling_s: float = 10.0
    """The time constant with which the fixture cools the plate."""
    stock_mm: float = 0.0
    """The height of the part that is there before the first layer, as in a repair."""
    warm_up_k: float = 80.0
    warm_up_s: float = 25.0
    """The whole cell warms by `warm_up_k`, with the time constant `warm_up_s`."""


@dataclass(frozen=True)
class Variation:
    """How much a good build varies. Shares are of the power, and distances are in beam widths, `Process.beam_mm`."""

    flicker: float = 0.026
    flicker_s: float = 0.08
    """The absorbed power's random variation, and its correlation time."""
    dips_per_s: float = 0.1
    dip_depth: float = 0.1
    dip_s: tuple[float, float] = (0.04, 0.1)
    jitter: float = 0.035
    """The random variation of the pool's place in the picture."""
    weave: float = 0.042
    """The amplitude of the pool's oscillation across the track."""
    spatter_per_s: float = 1.0
    powder_grains: float = 0.0
    """The mean number of grains in flight that a frame shows."""
    plume: float = 0.0
    """The glow of vapour over the pool, as a share of the radiance of melting metal."""
    fouling_per_hour: float = 0.01
    """The share of the light that the cover glass loses in an hour."""
    build_power: float = 0.005
    build_base_k: float = 10.0
    build_shift: float = 0.042
    """The three `build_` fields are the variation between builds: in power, base temperature and the pool's place."""


@dataclass(frozen=True)
class Ring:
    """The nozzle round a coaxial view. It stays where it is when the pool moves."""

    radius: float = 0.47
    """As a share of the picture's longer side."""
    hot_k: float = 1200.0
    reflects: float = 0.0
    """Its radiance from reflecting the pool, as a multiple of the mean radiance inside it."""
    hides: bool = False
    """Whether it hides what lies outside it."""


@dataclass(frozen=True)
class Camera:
    """The optics and the sensor. Noise is in shares of the camera's range."""

    shape: tuple[int, int] = (64, 64)
    fps: float = 50.0
    fixed: bool = False
    """Whether it stands still and sees the whole part. If not, it is coaxial and travels with the beam."""
    view_mm: float = 4.5
    """Along the picture's longer side."""
    turn_deg: float = 0.0
    tilt_deg: float = 0.0
    """It is turned against the machine's axes, and tilted from the vertical, which shortens the picture's height."""
    nozzle_px: tuple[float, float] = (0.0, 0.0)
    """The pool's offset from the middle of the view: x and y."""
    ring: Ring | None = None
    wavelength_um: float | None = None
    """None is an ideal camera, whose signal is proportional to the rise in temperature."""
    thermal: bool = True
    """Whether pixels are linear in the apparent temperature. If not, they are linear in radiance."""
    range_c: tuple[float, float] = (450.0, 2400.0)
    """The apparent temperatures at the floor and the ceiling, in °C. Pixels are clipped to them."""
    black: float = 0.0
    """The black level. Below 0, dim pixels are lost."""
    bits: int | None = None
    """None gives °C as float32."""
    noise: float = 6 / 1950
    shot_noise: float = 0.0
    """At the ceiling. It goes as the root of the signal."""
    pattern_noise: float = 0.0
    """Fixed offsets of pixels and of columns."""
    sensor: int = 0
    """The seed of those offsets."""
    blur_px: float = 0.0
    glare: float = 0.0
    """The share of the light that is scattered widely over the picture."""
    shutter_every_s: float | None = 60.0
    """The mean time between shutter corrections. Each freezes the picture, and leaves a new uniform offset."""
    shutter_offset_k: float = 5.0

    @property
    def pixel_mm(self) -> float:
        return self.view_mm / max(self.shape)


@dataclass(frozen=True)
class Loop:
    """An integral controller that trims the power to hold the pool's area, which it measures with its own sensor."""

    response_s: float = 1.0
    dead_time_s: float = 0.1
    blanking_s: float = 0.3
    """It holds its trim for this long after a track's start."""
    trim: tuple[float, float] = (0.3, 1.4)
    """The least and the greatest multiple of the programmed power."""


@dataclass(frozen=True)
class Log:
    """The machine's log."""

    rows_per_s: float = 25.0
    late_s: float = 0.06
    """How far its time stamps lag behind the camera's. Below 0 they are early."""
    holes_per_minute: float = 0.0
    hole_s: tuple[float, float] = (0.5, 8.0)


@dataclass(frozen=True)
class Cell:
    """A simulated production cell."""

    material: Material = field(default_factory=Material)
    process: Process = field(default_factory=Process)
    cooling: Cooling = field(default_factory=Cooling)
    variation: Variation = field(default_factory=Variation)
    camera: Camera = field(default_factory=Camera)
    loop: Loop | None = None
    log: Log | None = field(default_factory=Log)
    spot_px: int = 4
    spot_radii: tuple[float, float] = (0.9, 1.4)
    """The side of a hot spot, and the range of its distance from the beam, in radii of the pool."""
    world: int | None = None
    """The seed from which it was drawn."""

    def but(self, **changes: Any) -> Self:
        """A copy with other values, for its own fields or for those of its parts: `cell.but(fps=25, log=None)`."""
        parts = {}
        for name in ("material", "process", "cooling", "variation", "camera"):
            part = getattr(self, name)
            own = {each.name: changes.pop(each.name) for each in fields(part) if each.name in changes}
            parts[name] = replace(part, **own)
        return replace(self, **parts | changes)


PLAIN = Cell()
WALL = PLAIN.but(infill=(600.0, 10.0), heat_kept=0.0, log=None)
"""The cell of the scenario `lded`."""
FIXED_VIEW = {"fixed": True, "shape": (128, 128), "view_mm": 20.0}
ROUGH = {
    "flicker": 0.07,
    "flicker_s": 0.15,
    "jitter": 0.11,
    "spatter_per_s": 5.0,
    "build_power": 0.01,
    "noise": 12 / 1950,
}
"""`FIXED_VIEW` and `ROUGH` are changes to the plain cell, for `Cell.but`."""
