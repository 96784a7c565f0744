"""Every number of the calibrated model, as the typed records that a bundle of format 3 stores."""

from dataclasses import dataclass, field, fields
from typing import Any

from pydantic import Field

from blast_agent.model.parameters import Preparation, Scene
from blast_agent.userfiles import Strict


def _number(value: float, reason: str) -> Any:
    return field(default=value, metadata={"reason": reason})


@dataclass(frozen=True)
class Tuning:
    """The numbers that are the same for every cell. Seconds are of watched time; see `Rules.steps`."""

    least_rate: float = _number(8, "Steps a second. A slower camera needs as many steps, so its spans stretch.")
    round_s: float = _number(1, "Learning solves small systems, so it is done a round at a time.")
    longest_run_s: float = _number(2.7, "A change that takes longer to show is left to the references' range.")
    delay_s: float = _number(3, "Learning waits out the longest run, so that a fault does not hide itself.")
    level_s: float = _number(10, "The level follows a part's heat, and still averages over several tracks.")
    memory_s: float = _number(60, "Slopes and covariances need many runs, yet must leave the references behind.")
    tail_memory_s: float = _number(120, "Rare events set the tails, so those are remembered longest.")
    cooling_s: float = _number(60, "A part cools, or is changed, in a pause this long: the level is in doubt again.")
    near_s: float = _number(2, "The error over this long before a run tells of the error in it.")
    near_share: float = _number(0.3, "About that share of it carries over.")
    step_share: float = _number(0.03, "What varies from step to step can also lean for longer than has been seen.")
    least_change: float = _number(0.003, "No feature is trusted to better than this share.")
    least_run: float = _number(0.01, "Nor the light of a part, over any run, to better than this: it warms.")
    look_size: float = _number(0.35, "A fault that is hard to see has about this much of each look.")
    stray: float = _number(0.35, "This share of a run's variance grows with what it shows that no fault looks like.")
    dark_share: float = _number(0.03, "Of the picture's range. It is added before logarithms, to tame the noise.")
    outlier: float = _number(0.6, "A step's error beyond this many times the usual size counts only by its cube root.")
    young: float = _number(0.08, "A new part's shape was never seen: this share of a step's variance is added.")
    new_shape: float = _number(0.17, "And its tests are this much wider, or four times that for a larger pool: heat.")
    young_s: float = _number(18, "Those are gone once about this much of the part, its first layers, has been learnt.")
    passing_s: float = _number(0.04, "The briefest disturbance lasts about this long, or a step.")
    dip_s: float = _number(0.2, "A pool can sag for this long, so the keenest tests count only what a run has beyond.")
    sparks: float = _number(3, "Spatter lasts this many times as long, and stirs all tests but those for power.")
    open_share: float = _number(0.85, "Those others have heavier tails, and earn this share of `nats`.")
    spot_share: float = _number(0.68, "A part's edges can look like a spot, so the tests for spots earn this share.")
    least_unit: float = _number(0.9, "A tail is never trusted to be much lighter than a normal one, whose unit is 1.1.")
    weakest: float = _number(
        0.3, "A run counts by its weakest part with this weight, and in the keenest tests by that alone."
    )
    nats: float = _number(3.3, "The evidence for each unit of a test's tail, which falls exponentially on good builds.")
    knee: float = _number(14, "Up to this many nats a test is as good as normal, and its evidence goes by its square.")
    odds: float = _number(0.5, "Good builds hold surprises, so the odds of a fault grow only as this times score².")
    odd: float = _number(2, "Units of the tail at which one step is an indication.")
    components: int = _number(12, "A good picture varies mostly in this many ways; with more they would fit a spot.")
    spot_cells: float = _number(1, "The standard deviation of the smallest spot that is looked for.")
    even_spread: float = _number(5, "A cell's spread is raised by this many times the mean: quiet cells do wake.")
    settling_s: float = _number(3, "A fault takes up to this long to show in full; what changes by then is part of it.")
    same_share: float = _number(0.6, "A change below this share of an open fault may be that fault at a new setting.")
    further: float = _number(0.5, "The model is less sure during a fault, so each raises the threshold by this share.")
    back_share: float = _number(0.4, "A fault has ended when less than this share of it is left.")
    along: float = _number(0.75, "Two changes are of one kind if the cosine between them is above this.")
    other_looks: float = _number(6, "Power is named if the other looks add less than this χ² to those of light.")
    range_s: float = _number(5, "The pool is compared with the references over this long, which evens out corners.")
    range_margin: float = _number(0.3, "A few references fall short of all good builds by this share of their range.")
    least_margin: float = _number(0.07, "Slight fouling moves the pool's area by up to this share, and is no fault.")
    least_light: float = _number(0.05, "And its light by up to this share.")
    heat_margin: float = _number(3, "Parts run hotter than short references, so the margin above is this much wider.")
    cold_margin: float = _number(0.67, "But they begin as cold as a part gets, so the margin below is this share.")
    start_range_s: float = _number(30, "With no references, the range is that of this much of the part's own start.")
    other_shape: float = _number(0.3, "Until then it is this much wider: a part of another shape holds other heat.")
    parts_apart_s: float = _number(600, "Where builds have no names, a pause this long is taken to end one.")
    aside: float = _number(0.04, "A pool this share of the picture aside gets a notice.")
    shutter_s: float = _number(0.15, "A freeze this long may be a shutter correction.")
    shutter_offset: float = _number(0.05, "Which may leave an offset of this share of the picture's range.")
    lead_s: float = _number(0.1, "The pool forms too quickly to be predicted in a track's first moments.")
    start_s: float = _number(0.2, "A weak start is looked for in this much of a track.")
    rise: float = _number(1.2, "Glowing metal only cools, so a level that rises by this factor is a laser.")
    outside: float = _number(1.25, "A fixed power or a speed this many times past the trained ones cannot be judged.")

    @classmethod
    def reasons(cls) -> dict[str, str]:
        return {each.name: each.metadata["reason"] for each in fields(cls)}


@dataclass(frozen=True)
class ViewRule:
    """The square that is cut out round the pool, where the view follows it. Lengths are in source pixels."""

    side: int
    cell_px: float
    core_px: float
    """The radius of the pool's bright core."""


@dataclass(frozen=True)
class GateRule:
    """Tells laser on from off by the level: the mean of the brightest cells, as a share of the picture's range."""

    cells: int
    dark: float
    """The level with no light."""
    cold: float
    """The laser is off while the level is less than this above `dark`."""
    drop: float
    """It has gone off when the level falls to this share of what it has just been."""
    longest_pause_s: float
    unconfirmed_s: float
    """The longest for which the machine may say on while the picture is dark."""


@dataclass(frozen=True)
class LogRule:
    """What the references' log said. A signal that it lacked is None."""

    power: tuple[float, float, float] | None
    speed: tuple[float, float, float] | None
    """Each is the lowest, the median and the highest."""
    lag_s: float
    """How much later than the picture the log shows a change."""
    closed_loop: bool
    """Whether a controller trims the power."""


class Rules(Strict):
    """What `fit` found of one cell, and what the user asked for."""

    fps: float = Field(gt=0)
    unit: str = ""
    preparation: Preparation
    scene: Scene
    stride: int
    """Frames that are averaged into one step."""
    step_s: float
    view: ViewRule | None = None
    gate: GateRule | None = None
    log: LogRule | None = None
    stale_s: float = 5.0
    """A log that has been silent for longer has a hole."""
    isotherm: float = 0.5
    """The share of the picture's range within which the pool's area is compared with the references'."""
    centre: tuple[float, float] | None = None
    """Where the references had the pool, in the region of interest; None if there is none, or it travels."""
    knows_power: bool = False
    """Whether the references identified the picture's slope in the logged power."""
    self_taught: bool = False
    """Whether a monitor with no bundle learnt it, from a start that nobody has said was good."""
    threshold: float
    hold_steps: int
    """The shortest run: what passes sooner is noise."""
    delay_steps: int = 0
    """A longer on-delay. A fault is found as usual, but is told of only once it has lasted this many steps."""
    clear_s: float
    tuning: Tuning = Tuning()

    @property
    def shape(self) -> tuple[int, int]:
        """Of the view."""
        return (self.view.side, self.view.side) if self.view else self.preparation.grid

    @property
    def forming_s(self) -> float:
        """How long a track's pool may take to form."""
        return 2.5 * self.tuning.start_s * bool(self.gate)

    def steps(self, seconds: float) -> int:
        """A span of `tuning` in steps."""
        return max(round(seconds * max(1 / self.step_s, self.tuning.least_rate)), 1)
