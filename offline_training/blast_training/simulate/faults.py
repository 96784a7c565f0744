"""The faults that can be simulated, and how strong each is at each tick of a build."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blast_agent.errors import InputError


class Kind(NamedTuple):
    """A kind of fault's default size, and the range of sizes that make sense."""

    size: float
    least: float
    most: float
    unit: str


KINDS = {
    "power": Kind(0.1, -1, 10, "a share more power"),
    "speed": Kind(0.3, -0.99, 10, "a share more speed"),
    "beam": Kind(0.2, -0.99, 10, "a share more beam width"),
    "stand-off": Kind(0.2, -0.99, 10, "a share more beam width"),
    "base": Kind(300, -250, 5000, "kelvin on the whole part"),
    "spot": Kind(120, -5000, 5000, "kelvin on a few pixels"),
    "stubbing": Kind(0.08, -1, 1, "quick extra flicker, as a share of the power"),
    "powder": Kind(0.04, -1, 1, "a share more power that reaches the pool"),
    "gas": Kind(0.3, 0, 1, "the share of the liquid that more oxide covers"),
    "weak-start": Kind(0.5, 0, 1, "the share of the power that a track's start lacks"),
    "glass": Kind(0.15, 0, 1, "the share of the light that is lost"),
    "drift": Kind(-0.005, -1, 1, "a share more power each second"),
    "fouling": Kind(0.005, -1, 1, "the share of the light that is lost each second"),
}
GROWING = ("drift", "fouling")
"""The size of these is a rate."""


class Fault(NamedTuple):
    """A fault to simulate. `kind` is a key of `KINDS`, which gives the unit of `size`."""

    kind: str
    size: float
    start_s: float = 0.0
    stop_s: float = math.inf
    ramp_s: float = 0.0
    """The time in which it grows to its size."""

    def check(self) -> None:
        """Raise `InputError` if it makes no sense."""
        kind = KINDS[self.kind]
        if not kind.least <= self.size <= kind.most:
            raise InputError(f"The size of `{self.kind}` is {kind.unit}, from {kind.least:g} to {kind.most:g}.")
        if self.stop_s <= self.start_s:
            raise InputError(f"The fault `{self.kind}` must end after its start, at {self.start_s:g} s.")
        if self.ramp_s and self.kind in GROWING:
            raise InputError(f"`{self.kind}` grows by itself, and takes no ramp. For one, use `power` or `glass`.")


class Spell(NamedTuple):
    """A fault as it came about, from the tick `start` to before `stop`."""

    fault: Fault
    start: int
    stop: int


def strength(spells: Sequence[Spell], kind: str, ticks: int, rate: float, sized: bool = True) -> np.ndarray:
    """The sum of the faults of one kind at each tick: in their unit, or if not `sized`, with 1 for full strength."""
    total = np.zeros(ticks)
    for fault, start, stop in spells:
        if fault.kind == kind:
            elapsed_s = np.arange(1, stop - start + 1) / rate
            grown = elapsed_s if kind in GROWING else np.minimum(elapsed_s / max(fault.ramp_s, 1 / rate), 1)
            total[start:stop] += grown * (fault.size if sized else 1)
    return total
