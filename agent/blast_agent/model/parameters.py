"""The scalars that training fixes and a bundle carries. Arrays travel beside them, by name."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Preparation:
    """How a source frame is cropped to the region of interest (`roi`) and binned to the model's grid of cells."""

    frame_shape: tuple[int, int]
    roi: tuple[int, int, int, int]
    """x, y, width and height in source pixels."""
    grid: tuple[int, int]
    low: float
    high: float
    """`low` to `high` is the range of the references' pixel values. A value far outside it makes a frame unusable."""
    fill: float = 0.0
    """What masked pixels are set to."""


@dataclass(frozen=True)
class GateLevels:
    """The thresholds that tell laser on from laser off by the brightest cell, in the frames' own unit.

    The laser counts as on once that cell rises above `on`, and until it falls to `off`.
    """

    on: float
    off: float
    cold: float
    """The level below which every laser-off gap in the references cooled."""
    cooling_s: float
    """The seconds allowed for that cooling. A picture that stays warmer for longer shows a weak laser."""
    lead_s: float
    """The seconds at the start of each track that are not judged."""
    trail_s: float
    """The seconds at the end of each track that are not judged."""


@dataclass(frozen=True)
class Sampling:
    """How watched frames become steps of the posterior, in bundle format 1."""

    stride: int = 1
    """Frames averaged into one step."""
    offset_normal: float = 0.0
    """The largest uniform offset of the picture that counts as normal, in the frames' own unit."""
    offset_limit: float = 0.0
    """The most that is subtracted, after a shutter correction, of an offset beyond `offset_normal`."""


@dataclass(frozen=True)
class Scene:
    """The brightness of the good picture, in the frames' own unit. The pool's measures are relative to it."""

    floor: float
    span: float
    """The mean picture runs from `floor` to `floor + span`."""
    pool: bool
    """Whether it shows one compact bright region."""


@dataclass(frozen=True)
class AlarmRule:
    """When the score raises and clears an alarm, in bundle format 1."""

    threshold: float
    """The score that must be passed for an alarm, in nats."""
    hold_steps: int
    """The on-delay: how many steps a change must have lasted."""
    clear_s: float
    """The seconds for which the process must look good again before the alarm clears."""


def named(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    """The arrays whose names begin with `prefix` and an underscore, by the rest of their names."""
    return {name[len(prefix) + 1 :]: each for name, each in arrays.items() if name.startswith(prefix + "_")}
