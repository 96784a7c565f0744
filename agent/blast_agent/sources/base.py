"""`Frame` and `Source`: the interface that every recording and camera has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from blast_agent.context.fields import NO_CONTEXT


class Frame(NamedTuple):
    """One image of a source, with its place in it."""

    number: int
    """Counts every frame of the source from 0, also those skipped, dropped or outside the range."""
    time_s: float
    """Seconds on the source's own clock; never decreases. `blast_agent.open_source` gives None without a rate."""
    pixels: np.ndarray
    """H×W, or H×W×3 in RGB order, at the stored bit depth; °C where the file is radiometric."""
    context: Mapping[str, Any] = NO_CONTEXT
    """What the machine said at this frame's moment, from a log or a `.blast` recording. Unknown keys are absent."""


class Source(ABC):
    """Timestamped frames, streamed. Use it as a context manager."""

    name: str
    """The source's name for messages. It holds no password."""
    fps: float | None = None
    """The given rate, else the one that the source states, else None."""
    length: int | None = None
    """How many frames to expect, where that is cheap to know."""
    unit: str = ""
    """"°C" for radiometric sources."""
    live: bool = False
    skipped: int = 0
    """Corrupt frames passed over so far."""
    dropped: int = 0
    """Frames that the camera or the recorder lost so far."""

    @abstractmethod
    def __iter__(self) -> Iterator[Frame]: ...

    def close(self) -> None:  # noqa: B027 - a source with nothing open need not override it
        """Release files and devices."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
