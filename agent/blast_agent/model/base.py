"""What passes between `Monitor` and a detector, which is the part that differs between bundle formats."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np

from blast_agent.events import Deviation, Onset
from blast_agent.model.belief import Belief
from blast_agent.model.frames.prepare import Preparer, Quality


class Sight(Enum):
    """What one frame was good for."""

    WATCHED = auto()
    DARK_WHILE_ON = auto()
    """Watched, and dark although the machine says that the laser is on."""
    DARK = auto()
    EDGE = auto()
    """Lit, but passed over: a track's first frames, or the first after a freeze."""
    REPEATED = auto()
    UNUSABLE = auto()
    UNTRAINED = auto()
    """The camera or the machine is doing something that the references never showed."""
    LEARNING = auto()
    """It shows the process, of which a monitor with no bundle has seen too little to judge it."""


SEEING = (Sight.WATCHED, Sight.DARK_WHILE_ON, Sight.LEARNING)
"""These show that the camera sees the process."""


class Moment(NamedTuple):
    """When a frame was taken, and what the machine was doing."""

    number: int
    time_s: float
    """On a clock that never steps back."""
    period_s: float
    """The usual time from one frame to the next, lately."""
    after_gap: bool
    """Whether frames are missing just before this one."""
    laser_on: bool | None
    context: Mapping[str, Any]


class Alarm(NamedTuple):
    """The start of a process incident."""

    change_frame: int
    region: list[int]
    cause: str
    deviation: Deviation | None = None
    onset: Onset | None = None
    key: int = 0
    """Tells apart the incidents that are open at one time."""


class Judgement(NamedTuple):
    """What a detector makes of one frame."""

    sight: Sight
    raised: tuple[Alarm, ...] = ()
    cleared: tuple[int, ...] = ()
    """The keys of the incidents that have ended."""
    indication: bool = False
    cause: str | None = None
    """Why the sight is `UNTRAINED`."""
    notices: tuple[tuple[str, str], ...] = ()
    """The subject and the text of each."""
    revised: tuple[tuple[int, Deviation], ...] = ()
    """The keys of open incidents whose deviation is now known better, with the new one."""
    picture_only: bool = False
    """Whether the model could use the machine's power or speed, but judges without them."""
    steps: Sequence[Any] = ()
    """What the frame has left for `CalibratedDetector.conclude` to weigh."""


class Detector(Protocol):
    """What `Monitor` needs of a model.

    The attributes describe the latest frame that was evidence. They are replaced, never changed.
    """

    run_lengths: np.ndarray
    """In frames. The last one stands for "this long or longer"."""
    threshold: float
    longest_pause_s: float
    """Of the references; 0 if that is not known."""
    belief: Belief
    measures: dict[str, float]
    deviations: dict[str, float]
    offset: tuple[float, float] | None
    expected_pool: tuple[float, float] | None

    def update(self, frame: Preparer, quality: Quality, moment: Moment) -> Judgement: ...

    def looks_lit(self, frame: Preparer) -> bool:
        """Whether the picture by itself plainly shows a laser at work."""

    def change_map(self) -> np.ndarray:
        """Standard deviations from good, on a grid over the region of interest."""

    def expected_picture(self) -> np.ndarray:
        """The good picture, on a grid over the region of interest."""
