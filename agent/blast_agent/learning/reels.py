"""A recorded build's footage, and which of its frames are fit to learn from."""

import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from blast_agent.learning.gate import COOLED_SHARE, DARK_SHARE, runs
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.learning.survey import play
from blast_agent.model.frames.prepare import picture_shape
from blast_agent.sources import SourceOptions
from blast_agent.sources.recording import SUFFIX
from blast_agent.store.database import Row

MOST_S, MOST_FRAMES, MOST_PIXELS = 1200, 120_000, 4e9
"""The bounds on the footage that is learnt from, in all. The same bounds hold for what is then replayed."""
MARGIN_S = 2.0
"""Left out before an alarm's change and after its clearing."""
PAUSE_S, ENDS_S = 60.0, 3.0
"""How much is kept of the darkness between two tracks, and of that at either end of a recording."""
_SOME_FPS = 50.0
"""Stands in for the rate of a file that has too few frames to show one."""


@dataclass(frozen=True)
class Reel:
    """One file of a build's footage. Its frames have the numbers that the build's alarms give."""

    path: Path
    recording: Recording
    shape: tuple[int, int]
    depth: str

    @property
    def most_frames(self) -> int:
        return int(min(MOST_S * self.recording.fps, MOST_FRAMES, MOST_PIXELS / math.prod(self.shape)))

    def cut(self, name: str, numbers: np.ndarray) -> Recording:
        """The frames with these numbers."""
        span = f"#frames={numbers[0]}:{numbers[-1] + 1}"
        whole, wanted = _open(f"{self.path}{span}"), set(numbers.tolist())

        def shots() -> Iterator[Shot]:
            return (shot for shot in whole.play() if shot.number in wanted)

        return Recording(name + span, self.recording.fps, shots, len(numbers), whole.unit)


def _open(uri: str) -> Recording:
    return Recording.open(uri, SourceOptions(), _SOME_FPS)


def reels_in(folder: Path) -> list[Reel]:
    """Those files of a build's footage that are long enough to show their rate, in order of time."""
    found = []
    for path in sorted(folder.glob(f"*{SUFFIX}")):
        if path.stat().st_size and not (recording := _open(str(path))).fps_assumed:
            pixels = next(recording.play()).pixels
            found.append(Reel(path, recording, picture_shape(pixels), pixels.dtype.name))
    return found


@dataclass(frozen=True)
class Scan:
    """A value for each frame at the start of a reel."""

    reel: Reel
    numbers: np.ndarray
    contrast: np.ndarray
    """The height of the brightest pixel above the mean."""
    said_off: np.ndarray
    wanted: np.ndarray
    """Whether the frame is of the recipe that is learnt."""

    def in_alarm(self, alarms: list[Row]) -> np.ndarray:
        found, margin = np.zeros(len(self.numbers), bool), MARGIN_S * self.reel.recording.fps
        for first, last in map(frames_of, alarms):
            found |= (self.numbers >= first - margin) & (self.numbers <= last + margin)
        return found

    def needless_dark(self, lit: float, outages: list[Row]) -> np.ndarray:
        """The darkness beyond what shows how the process pauses. `lit` is the usual contrast with the laser on.

        An outage that was mostly dark, as with a lens cap, must not be learnt as the look of a pause.
        """
        dark = self.contrast < lit * np.where(self.said_off, COOLED_SHARE, DARK_SHARE)
        unseen = np.zeros_like(dark)
        for first, last in map(frames_of, outages):
            within = (self.numbers >= first) & (self.numbers <= last)
            unseen |= within & dark & (2 * dark[within].sum() > within.sum())
        pause, ends = (round(seconds * self.reel.recording.fps) for seconds in (PAUSE_S, ENDS_S))
        for start, stop in runs(dark).tolist():
            if start:
                dark[start : min(start + (pause if stop < len(dark) else ends), stop)] = False
            if stop < len(dark):
                dark[max(stop - ends, start) : stop] = False
        return dark | unseen


def scan(reel: Reel, name: str, most: int, roi: tuple[int, ...] | None, recipes: set[str | None] | None) -> Scan:
    """Read up to `most` frames. `recipes` are those that are wanted; None is all."""
    x, y, width, height = roi or (0, 0, *reel.shape[::-1])
    rows, of = array("d"), reel.recording
    first_part = Recording(name, of.fps, lambda: islice(of.play(), most), of.length and min(of.length, most))
    for shot in play(first_part, "Looking through"):
        pixels = shot.pixels[y : y + height, x : x + width]
        pixels = pixels[np.isfinite(pixels)] if pixels.dtype.kind == "f" else pixels
        contrast = float(pixels.max()) - pixels.mean(dtype=float) if pixels.size else 0.0
        wanted = recipes is None or (shot.context or {}).get("recipe") in recipes
        rows.extend((shot.number, contrast, shot.laser_on is False, wanted))
    numbers, contrasts, said_off, wanted_ones = np.reshape(rows, (-1, 4)).T
    return Scan(reel, numbers.astype(int), contrasts, said_off > 0, wanted_ones > 0)


def frames_of(alarm: Row) -> tuple[int, float]:
    """An alarm's first and last frame. It has no last if it is open, or if a crash or a new camera hid its end."""
    last = alarm["cleared_frame"]
    return alarm["change_frame"], last if last is not None and last > alarm["frame"] else math.inf
