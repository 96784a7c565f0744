"""Recordings as training and evaluation read them: from a file or an array, and replayable."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources import SourceOptions, open_source
from blast_agent.sources.address import split_options


class Shot(NamedTuple):
    """One frame with its time, number and context: the arguments of `Monitor.update`."""

    pixels: np.ndarray
    time_s: float
    number: int
    laser_on: bool | None = None
    context: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Recording:
    """A sequence of frames that can be read many times. Each call of `play()` starts from the first."""

    name: str
    fps: float
    play: Callable[[], Iterator[Shot]]
    length: int | None = None
    """The number of frames, where it is known without reading them."""
    unit: str = ""
    """The unit of the pixel values, such as °C."""
    fps_assumed: bool = False
    """Whether `fps` is a fallback, because no rate was given or stated."""
    options: str = ""
    """The options that followed its name, from the `#` on."""

    def digest(self) -> str:
        """A fingerprint of the pixels, whatever the file's name or format. It costs one reading."""
        digest = hashlib.sha256()
        for shot in self.play():
            digest.update(np.ascontiguousarray(shot.pixels).data)
        return digest.hexdigest()[:32]

    @classmethod
    def of(
        cls, name: str, fps: float, frames: np.ndarray | Callable[[], Iterable[np.ndarray]], unit: str = ""
    ) -> "Recording":
        """From an array of frames, or a function that makes them."""

        def play() -> Iterator[Shot]:
            for number, pixels in enumerate(frames() if callable(frames) else frames):
                yield Shot(pixels, number / fps, number)

        return cls(name, fps, play, None if callable(frames) else len(frames), unit)

    @classmethod
    def open(cls, uri: str, options: SourceOptions, assumed_fps: float) -> "Recording":
        """From a file or folder. `assumed_fps` applies where no rate is given or stated."""
        with open_source(uri, options) as source:
            if source.live:
                raise InputError(
                    f"{source.name} is live, and can be read only once. Record it first, with `blast-agent record`."
                )
            name, fps, length, unit = source.name, source.fps, source.length, source.unit

        def play() -> Iterator[Shot]:
            with open_source(uri, options) as source:
                source.assumed_fps = assumed_fps
                for frame in source:
                    time_s = frame.time_s if fps else frame.number / assumed_fps
                    laser_on = None if (said := frame.context.get("laser_on")) is None else bool(said)
                    yield Shot(frame.pixels, time_s, frame.number, laser_on, frame.context)

        return cls(name, fps or assumed_fps, play, length, unit, not fps, uri[len(split_options(uri)[0]) :])
