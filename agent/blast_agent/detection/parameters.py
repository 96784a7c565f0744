"""The scalars that training fixes and a bundle carries. Arrays travel beside them, by name."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Preparation:
    """From a source frame to the model's grid."""

    frame_shape: tuple[int, int]
    roi: tuple[int, int, int, int]
    """x, y, width and height in source pixels."""
    grid: tuple[int, int]
    low: float
    high: float
    """The range of the reference's pixels, against which a value counts as absurd."""
    fill: float = 0.0
    """What masked pixels are set to."""


@dataclass(frozen=True)
class GateLevels:
    """Levels of the brightest cell that tell laser on from laser off, and the blanking at a track's edges."""

    on: float
    off: float
    cold: float
    """Every gap in the reference cooled to below this..."""
    cooling_s: float
    """...well within this time."""
    lead_s: float
    trail_s: float


@dataclass(frozen=True)
class Sampling:
    """From watched frames to steps of the posterior."""

    stride: int = 1
    """Frames averaged into one step."""
    offset_normal: float = 0.0
    offset_limit: float = 0.0
    """After a shutter freeze, the part of a uniform offset past `offset_normal` is removed, up to this."""


@dataclass(frozen=True)
class Scene:
    """Levels of the good picture, on which the physical measures rest."""

    floor: float
    span: float
    """The mean picture runs from `floor` to `floor + span`."""
    pool: bool
    """Whether it shows one compact bright region."""


@dataclass(frozen=True)
class AlarmRule:
    threshold: float
    """On the score, in nats."""
    hold_steps: int
    """The on-delay: how many steps a change must have lasted."""
    clear_s: float
