"""Running a recording through the same `Supervisor` as the live service, as fast as it can be read."""

from collections.abc import Iterator

from blast_agent.errors import FrameShapeError
from blast_agent.events import Event
from blast_agent.sources.base import Frame
from blast_agent.sources.stream import Stream
from blast_agent.watch.supervisor import Supervisor


def replay_frames(supervisor: Supervisor, source: Stream, default_fps: float) -> Iterator[tuple[Frame, list[Event]]]:
    """Yield each frame and its events.

    At each step, the supervisor's `reading` and `context` are that frame's. A frame of the wrong size raises
    `FrameShapeError`.
    """
    source.assumed_fps = default_fps
    timed = source.fps or source.live
    frames = (frame if timed else frame._replace(time_s=frame.number / default_fps) for frame in source)
    for frame in frames:
        events = supervisor.see(frame, frame.time_s)
        if supervisor.misfit:
            raise FrameShapeError(supervisor.misfit)
        yield frame, events
