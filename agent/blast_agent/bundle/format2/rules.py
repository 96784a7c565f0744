"""Every number of the calibrated model, as the typed records that a bundle stores."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from blast_agent.bundle.format1 import measures
from blast_agent.model.parameters import Arrays

NAMED = ("power", "speed", "focus", "offset", "x", "y")
"""The ways in which the whole picture can change. A turn is fitted with them, and ignored."""
MEASURES = (*measures.NAMES, "melt")
"""The plain measures of a step. `melt` is the area within the pool's edge."""
LOGARITHMIC = slice(measures.LOGARITHMIC.start, None)
"""These vary by factors, so their logarithms are the channels."""
SCALARS = (*NAMED, "misfit", "flicker", *MEASURES)
"""The channels that each hold one number about the whole picture.

`misfit` is the logarithm of the residual's size, and `flicker` that of the power's change from step to step.
"""
POWER, SPEED, FOCUS, OFFSET, X, Y, MISFIT, FLICKER = range(8)
MEASURED = slice(FLICKER + 1, len(SCALARS))
CHANGES = slice(MEASURED.start + measures.CHANGES.start, MEASURED.start + measures.CHANGES.stop)
"""The measures that compare a step with the one before."""
BLENDED = (slice(POWER, X), MEASURED)
"""The groups of scalars in which a fault may be a little of each: the named changes, and the plain measures."""


@dataclass(frozen=True)
class GateRule:
    """Tells laser on from off by a frame's level: the mean of its brightest cells."""

    cells: int
    """How many of the brightest cells give the level."""
    dark: float
    """The level of a picture with no light in it."""
    cold: float
    """Below this level the laser is off."""
    lit: float
    """Above this level it is on, unless the level is falling."""
    rise: float
    """Between the two, it has come on if the level rises by this much."""
    keep: float
    """The level is falling if it keeps less than this share of its height from one step to the next."""
    cooling_s: float
    """A level between the two that holds for this long is a weak laser, and no glow."""
    lead_steps: int
    """How many steps at a track's start are passed over, while the pool forms."""
    longest_pause_s: float
    """The longest time for which the references' laser was off."""
    falling_steps: int = 3
    """A level that has fallen for this many steps, to below `lit`, is a track's end."""
    steady: float = 0.9
    """A level holds while it keeps this share of its height."""


@dataclass(frozen=True)
class PoseRule:
    """How to find the pool, and cut out a view that is centred on it. Lengths are in source pixels."""

    view: tuple[int, int]
    """Rows and columns."""
    cell_px: float
    """The side of one of the view's cells."""
    core_px: float
    """The radius of the pool's bright core."""
    tail_px: float
    """The radius within which the tail shows the heading; 0 if the view does not turn."""
    centre: tuple[float, float]
    """x and y of the pool's usual place in the region of interest, and in a view that does not turn."""
    travels: bool
    """Whether the pool moves through the picture, as it does for a fixed camera."""
    core_level: float = 0.6
    """The core is what stands above this share of the pool's height."""


@dataclass(frozen=True)
class MachineRule:
    """What the references' log said. A signal that it lacked is None."""

    power: tuple[float, float, float] | None
    speed: tuple[float, float, float] | None
    """Each is the lowest, the mean and the highest."""
    lag_s: float
    """How much later than the picture the log shows a change."""
    recent_s: tuple[float, float] = (0.05, 0.3)
    """Over how long the recent speed is averaged, twice."""
    outside: float = 1.25
    """A power or speed this many times past the trained range cannot be judged."""
    familiar: float = 0.1
    unfamiliar: float = 0.05
    """Further than `familiar` from every trained setting, in logarithms, the allowance grows by `unfamiliar`."""
    jump: float = 0.8
    """A step of the power to this share or less, or back, begins a new track."""


@dataclass(frozen=True)
class RecursionRule:
    """The prior over faults, and the run lengths that are kept."""

    ladders: tuple[tuple[int, ...], ...]
    """For each tier, the run lengths in its own unit: a step for the first, and `block` times more for each next."""
    block: int = 16
    scalar_shares: tuple[float, ...] = (0.3, 0.08, 0.08, *[0.01] * 7, 0.03, *[0.01] * 7, 0.03)
    """The share of faults that move one of `SCALARS` alone."""
    blend_shares: tuple[float, ...] = (0.06, 0.05)
    """The share that move each group of `BLENDED` as a whole."""
    patch_share: float = 0.13
    """The share that move any one patch."""
    image_share: float = 0.1
    """The share that add an image drawn from the DGMRF."""
    size: float = 4.0
    """The prior standard deviation of a fault in one channel, in that channel's own."""
    blend_size: float = 8.0
    """The same for the length of a fault in a group of blends."""
    image_sizes: tuple[float, ...] = (10.0, 100.0, 1000.0)
    """The prior variances of a fault's image, summed over the modes, in units of one step's noise."""
    lasting_s: float = 2.0
    """A fault lasts t or longer with probability 1 / (1 + t / lasting_s)."""
    start_s: float = 6.0
    """A build is as likely to be faulty from its start as to go wrong within this long."""
    baseline_s: float = 20.0
    """How much of a build's past gives its own level in each channel."""
    wander_s: float = 120.0
    """In this long that level wanders as far as two builds differ."""
    local_wander_s: float = 20.0
    """The same for one place in the picture, which spatter on the glass or a warm neighbour changes sooner."""
    reach: float = 10.0
    """It is followed up to this many of the builds' standard deviations."""
    recovery_nats: float = 6.0
    """A fault has ended when the latest steps favour "good again" by this log likelihood ratio."""
    aside: float = 0.6
    """A pool this many of the builds' standard deviations aside adds as much again to the speed's variance."""


@dataclass(frozen=True)
class IntakeRule:
    """How frames become steps."""

    stride: int
    """Frames that are averaged into one step."""
    step_s: float
    clipped: tuple[float | None, float | None]
    """The ends of the camera's range, where the references lie against them."""
    clip_margin: float
    """A cell this near to either may hold clipped pixels."""
    melt: tuple[float, float] | None = None
    """The band of levels in which the pool's edge lies."""
    shutter_s: float = 0.15
    shutter_offset: float = 0.05
    """After a freeze of `shutter_s`, an offset of up to this share of the picture's range is forgiven."""
    skew_s: float = 0.25
    """How far the machine's `laser_on` and the picture may be out of step."""
    lead_s: float = 0.1
    """Passed over after `laser_on` rises, where there is no gate to say how long."""
    new_build_s: float = 30.0
    """After a pause this long the nozzle or the part may have been changed."""


@dataclass(frozen=True)
class Limits:
    """What held-out footage set for one model."""

    threshold: float
    """The score above which an alarm is raised."""
    clear_score: float
    """The score below which an alarm may clear."""
    patience: int
    """Outlying steps are held back, and are evidence only once this many have come."""
    indication: float
    """The misfit above which a step is an indication."""
    edge_indication: float
    """The same at a track's edge."""
    residual_cap: float
    """In a residual's size no cell counts for more standard deviations, so a hot spot does not scale itself down."""
    restless: float
    """A residual whose size is above this is scaled down to it."""
    per_flicker: float
    """1 / the power's usual change from step to step; 0 where there is no pool."""
    speed_known: bool
    """Whether the speed channel is in shares of the speed."""


@dataclass(frozen=True)
class AlarmRule:
    """When an alarm is raised and cleared, and when a notice is given."""

    hold_steps: int
    """The on-delay: how many steps a change must have lasted."""
    clear_s: float
    """For how much watched time the picture must be good before an alarm clears."""
    beam_px: float
    """The beam's standard deviation as the picture shows it, which turns a blur into a share of the focus."""
    dimmed: float = 0.03
    aside: float = 0.04
    """Notices are given past these shares of the brightness and of the picture's width."""
    clear_steps: int = 5
    """The fewest good steps that clear an alarm, however slow the camera."""
    lingering: float = 0.35
    """A fault has not ended while this share of the shift that raised the alarm is still there."""


@dataclass(frozen=True)
class Model:
    """The arrays of one model of the good picture, with t terms, p cells and k channels."""

    pictures: np.ndarray
    """t × p: the expected picture is μ₀ plus these, weighted by the terms."""
    speed_pictures: np.ndarray
    """t × p: likewise, its derivative by the logarithm of the speed."""
    lead: np.ndarray
    """t: likewise, how far ahead of its usual place the pool's centre lies, in pixels."""
    weight: np.ndarray
    """p: 1 / each cell's standard deviation."""
    components: np.ndarray
    """r × p: the residual's principal components, scaled so that z − z·Cᵀ·C is white."""
    blend: np.ndarray
    """scalars × blends: from each group of `BLENDED` to blends of it that are little correlated."""
    centre: np.ndarray
    """k: each channel's mean in a good build."""
    variance: np.ndarray
    """run lengths × k: of each channel's mean over a run, about the build's own level."""
    build_variance: np.ndarray
    """k: of that level, between builds."""
    outlier: np.ndarray
    """k: a step is an outlier if any channel is this far from the build's level."""
    inflation: np.ndarray
    """run lengths × families: by how much the tails of held-out footage raise the variances."""
    offset_response: np.ndarray
    """What one unit of offset adds to each scalar channel."""

    def stored(self, prefix: str) -> dict[str, np.ndarray]:
        return {f"{prefix}_{each.name}": np.asarray(getattr(self, each.name), np.float32) for each in fields(self)}

    @classmethod
    def read(cls, arrays: Arrays, prefix: str) -> Self:
        return cls(**{each.name: arrays[f"{prefix}_{each.name}"] for each in fields(cls)})
