"""What a monitor says of one frame."""

from dataclasses import dataclass, field

import numpy as np

from blast_agent.events import Event, Notice, State


@dataclass(slots=True)
class Reading:
    """What the monitor holds after one frame. A frame that is no evidence leaves the figures as they were."""

    frame: int
    time_s: float
    state: State
    events: list[Event]
    run_lengths: np.ndarray
    """Watched frames since the last change. The last entry means "this many or more"."""
    posterior: np.ndarray
    """The probability of each of `run_lengths`."""
    map_run_length: int
    p_change: float
    score: float
    threshold: float
    measures: dict[str, float]
    usable: bool
    """False for a frame that repeats an earlier one or holds absurd values. If that lasts, `state` is `blind`."""
    watched: bool = True
    """Whether this frame showed the process. If not, the figures are those of an earlier one."""
    indication: bool = False
    """Whether this frame is plainly abnormal on its own. That raises no alarm."""
    deviations: dict[str, float] = field(default_factory=dict)
    """How far `power`, `speed` and `focus` have lately looked from the expected, as shares, where that is known."""
    offset: tuple[float, float] | None = None
    """How far the pool has been sitting from where the bundle expects it: x and y, in source pixels."""
    notices: list[Notice] = field(default_factory=list)
    cause: str | None = None
    """Why the monitor is blind now. It can change within one incident."""
    revised: list[Event] = field(default_factory=list)
    """The `raised` events of open incidents whose `deviation` this frame has refined, with the new one."""
    picture_only: bool = False
    """Whether the bundle knows the machine's power or speed, but the context lacks them or gives them too seldom."""
    untrained: str | None = None
    """Why the frame was not judged, if the references never showed its like. If that lasts, `state` is `blind`."""
    progress: float | None = None
    """With no bundle, the share of what it must see that it has seen. None while it has nothing to learn."""
