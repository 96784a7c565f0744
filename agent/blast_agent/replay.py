"""Running a recording through the same `Watch` as the live service, as fast as it can be read."""

from collections.abc import Iterator
from functools import partial

from blast_agent.errors import FrameShapeError
from blast_agent.learning.lesson import LEAST_FRAMES, LESSON_S
from blast_agent.sources.base import Frame
from blast_agent.sources.stream import Stream
from blast_agent.store.settings import RecordSettings
from blast_agent.watch.builds import Past
from blast_agent.watch.supervisor import Supervisor
from blast_agent.watch.watch import Placed, Watch

PATIENCE_S = 0.25
"""A longer hole in the recording's times counts as not watched."""


def watch_over(source: Stream, supervisor: Supervisor, default_fps: float) -> Watch:
    """A watch whose clocks both start with the recording."""
    about = {"source": source.name, "unit": source.unit, "device_id": None, "shadow": False, "replayed": True}
    describe, fps = partial(supervisor.describe, **about), source.fps or default_fps
    pause_s = RecordSettings().pause_s
    return Watch(supervisor, describe, Past(), 0.0, 0.0, fps=fps, pause_s=pause_s, patience_s=PATIENCE_S, live=False)


def replay_frames(watch: Watch, source: Stream, default_fps: float) -> Iterator[tuple[Frame, list[Placed]]]:
    """Yield each frame and its events.

    At each step, the supervisor's `reading` and `context` are that frame's. A frame of the wrong size raises
    `FrameShapeError`.
    """
    source.assumed_fps = default_fps
    timed, origin = source.fps or source.live, None
    for frame in source:
        frame = frame if timed else frame._replace(time_s=frame.number / default_fps)
        if origin is None:
            origin = frame.time_s - 1 / (source.fps or default_fps)
        placed = watch.see(frame, frame.time_s - origin)
        if watch.supervisor.misfit:
            raise FrameShapeError(watch.supervisor.misfit)
        yield frame, placed


class Lessons:
    """How far the learning of each recipe has come, so that a recording that was too short can be called so."""

    def __init__(self) -> None:
        self._begun: dict[str | None, tuple[int, float]] = {}

    def see(self, supervisor: Supervisor) -> None:
        recipe, reading = supervisor.labels.get("recipe"), supervisor.reading
        if reading and reading.watched:
            self._begun.pop(recipe, None)
        elif reading and reading.state == "learning" and (progress := supervisor.progress) is not None:
            self._begun[recipe] = self._begun.get(recipe, (0, 0.0))[0] + 1, progress

    def unfinished(self, name: str, fps: float) -> Iterator[str]:
        for recipe, (frames, progress) in self._begun.items():
            what = "" if recipe is None else f' recipe "{recipe}"'
            yield (
                f"{name} is too short to learn{what} from: {frames:,} frames ({frames / fps:.1f} s) of the process "
                f"gave {int(100 * progress)}% of what it must see, which is about {LESSON_S:g} s and at least "
                f"{LEAST_FRAMES} frames. Give a longer recording, or a bundle."
            )
