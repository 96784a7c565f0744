"""The detector as one object: frames in, readings and events out."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby, islice
from numbers import Real
from typing import Any, Self

import cv2
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from blast_agent.bundle import Bundle, read_bundle
from blast_agent.bundle.judges import judge_of
from blast_agent.errors import InputError
from blast_agent.events import Event
from blast_agent.learning.recordings import Shot
from blast_agent.learning.study import Study
from blast_agent.model.detector import CalibratedDetector
from blast_agent.model.hazard import Hazard, hazard_table
from blast_agent.model.judge import Taken
from blast_agent.model.reading import Reading

_SIGNALS = ("x", "y", "z", "power", "speed")
_BLOCK = 256
"""The most frames that `update_many` takes ahead of its readings."""


class Monitor:
    """Watches one stream of frames: with a bundle from `Monitor.load`, or as `Monitor(fps=50)` with none."""

    def __init__(
        self,
        bundle: Bundle | None = None,
        hazard: Hazard | None = None,
        *,
        fps: float | None = None,
        study: Study | None = None,
    ) -> None:
        """With no bundle it learns from the stream's own start. `fps` dates the frames that come with no time."""
        if bundle and "P" in bundle.arrays:  # Laid out once, for the projection and the model to share.
            bundle = replace(bundle, arrays={**bundle.arrays, "P": np.asfortranarray(bundle.arrays["P"])})
        self._bundle, self._next_number = bundle, 0
        self._hazard = hazard_table(hazard, len(bundle.arrays["hazard"])) if bundle and hazard is not None else None
        self.study = None if bundle else study or Study(fps)
        """How it learns, if it has no bundle."""
        self._start()

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, hazard: Hazard | None = None, threads: int = 1) -> Self:
        """Open an `.npz` or `.onnx` bundle.

        `hazard` replaces the bundle's prior chance of a change at each step: a constant or, for the paper's
        models, h(1), h(2), ... as a list or a function. `threads` limits BLAS and OpenCV for the whole process.
        """
        threadpool_limits(threads, user_api="blas")
        cv2.setNumThreads(threads)
        return cls(read_bundle(path, threads), hazard)

    def _start(self) -> None:
        if self.study:
            self._judge = self.study.start()
        elif self._bundle:
            self._judge = judge_of(self._bundle, self._hazard)

    @property
    def bundle_id(self) -> str | None:
        """With no bundle, that of what it has learnt; None until then."""
        return self._judge.bundle_id

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self._judge.frame.settings.frame_shape

    @property
    def roi(self) -> list[int]:
        return list(self._judge.frame.settings.roi)

    @property
    def fps(self) -> float:
        return self._judge.fps

    @property
    def rate_note(self) -> str:
        """What to show after `fps`: " (assumed)" if `fit` had to assume the rate, else nothing."""
        return self._judge.rate_note

    @property
    def unit(self) -> str:
        return self._bundle.manifest.unit if self._bundle else self.study.unit if self.study else ""

    @property
    def expected_pool(self) -> tuple[float, float] | None:
        """Where the references had the pool: x and y, in source pixels. None if there is none, or it travels."""
        return self._judge.detector.expected_pool

    @property
    def _calibrated(self) -> CalibratedDetector | None:
        return detector if isinstance(detector := self._judge.detector, CalibratedDetector) else None

    def update(
        self,
        frame: ArrayLike,
        time_s: float | None = None,
        number: int | None = None,
        laser_on: bool | None = None,
        *,
        context: Mapping[str, Any] | None = None,
    ) -> Reading:
        """Take one frame: height × width, or with a last axis of RGB.

        `number` is the frame's place in its source, by default one after the last. `time_s` is by default
        `number` at the trained rate. Jumps in either tell the monitor that frames were lost. `context` is what
        the machine was doing: any of `laser_on`, `x`, `y`, `z` (mm), `power` (W), `speed` (mm/s) and `build`.
        `laser_on` overrides the learnt gate. Bad input raises `InputError` and changes nothing.
        """
        shot = self._shot(frame, time_s, number, laser_on, context)
        if self.study:
            self._judge = self.study.meet(self._judge, shot.pixels)
        reading = next(self._judge.readings([self._take(shot)]))
        if self.study:
            self._judge = self.study.follow(self._judge, shot, reading)
        return reading

    def update_many(self, frames: Iterable[tuple[Any, ...]]) -> Iterator[Reading]:
        """`update` for each tuple of frame, `time_s`, `number`, `laser_on` and `context`, but quicker.

        It takes frames in blocks. So to `finish`, `release` or go on with `update`, take all the readings first.
        """
        if self.study or not self._calibrated:
            yield from (self.update(*each[:4], context=each[4]) for each in frames)
            return
        for _, run in groupby(frames, lambda each: each[4] and [each[4].get(key, ...) for key in ("build", "layer")]):
            while True:
                block: list[Taken] = []
                try:
                    block.extend(self._take(self._shot(*each)) for each in islice(run, _BLOCK))
                finally:  # The frames before a bad one are still judged.
                    yield from self._judge.readings(block)
                if len(block) < _BLOCK:
                    break

    def finish(self, cause: str) -> list[Event]:
        """Clear every open incident with `cause`, and start afresh. With no bundle, what it has learnt stays."""
        closed = self._judge.close(self._next_number - 1, cause)
        self._start()
        return closed

    def release(self, cause: str) -> list[Event]:
        """Clear every open incident with `cause`, but go on watching. A fault that is still there is raised anew."""
        return self._judge.close(self._next_number - 1, cause) if self._calibrated or self.study else self.finish(cause)

    def remember(self) -> dict[str, Any]:
        """For `recall` after a restart, as JSON can hold them: the open faults, and with no bundle the part's range."""
        return self._calibrated.remember() if self._calibrated else {}

    def recall(self, memory: dict[str, Any]) -> None:
        """Start afresh from what a monitor with this bundle remembered. A fault that is still there is raised anew."""
        self._start()
        if memory and self._calibrated:
            try:
                self._calibrated.recall(memory)
            except (KeyError, TypeError, ValueError, AttributeError):
                self._start()
                raise InputError("The remembered faults are damaged, or are not from `remember`.") from None

    def change_map(self) -> np.ndarray:
        """The departure from good since the likeliest change, in standard deviations, on a grid over `roi`."""
        return self._judge.detector.change_map()

    def expected_picture(self) -> np.ndarray:
        """The frame as it would look now if the process were good. Outside `roi` it is flat."""
        x, y, width, height = self.roi
        cells = self._judge.detector.expected_picture().astype(np.float32)
        picture = np.full(self.frame_shape, cells.min(), np.float32)
        picture[y : y + height, x : x + width] = cv2.resize(cells, (width, height))
        return picture

    def _shot(
        self,
        frame: ArrayLike,
        time_s: float | None,
        number: int | None,
        laser_on: bool | None,
        context: Mapping[str, Any] | None,
    ) -> Shot:
        number = self._next_number if number is None else int(number)
        time_s = number / self.fps if time_s is None else float(time_s)
        if not math.isfinite(time_s):
            raise InputError(f"The time of frame {number} is {time_s}; give seconds as a finite number.")
        if context:
            for key in _SIGNALS:
                if type(value := context.get(key)) is not float and not (value is None or isinstance(value, Real)):
                    raise InputError(f"The context of frame {number} has {key} = {value!r}; give a number or None.")
            if laser_on is None:
                laser_on = context.get("laser_on")
        return Shot(np.asarray(frame), time_s, number, None if laser_on is None else bool(laser_on), context)

    def _take(self, shot: Shot) -> Taken:
        self._judge.frame.check(shot.pixels)
        self._next_number = shot.number + 1
        return self._judge.take(*shot)
