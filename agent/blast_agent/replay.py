"""A recording through the same `Supervisor` as the live service, as fast as it can be read."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, groupby
from typing import Any

from blast_agent import Reading
from blast_agent.context.log import Entry
from blast_agent.events import Event
from blast_agent.sources.base import Frame, Source
from blast_agent.supervisor import Supervisor


def replay_frames(
    supervisor: Supervisor, source: Source, default_fps: float, log: Sequence[Entry] = ()
) -> Iterator[tuple[Frame | Reading, list[Event]]]:
    """Yield each frame's reading, or the frame itself where no bundle could judge it, and its events.

    The context comes from `log` if there is one, else from the recording.
    """
    frames = (frame if source.fps else frame._replace(time_s=frame.time_s / default_fps) for frame in source)
    due = told = 0

    def known(frame: Frame) -> tuple[int, Mapping[str, Any]]:
        nonlocal due
        while due < len(log) and log[due].due(frame):
            due += 1
        return due, {} if log else source.context

    # The monitor reads ahead, so it is given one stretch of unchanging context at a time.
    for (count, recorded), stretch in groupby(frames, known):
        first = next(stretch)
        supervisor.frame = first.number
        news = [] if log else supervisor.recall(recorded)
        for entry in log[told:count]:
            news += supervisor.tell(entry.context, entry.at if entry.clock == "time_s" else first.time_s)
        told = count
        for seen, events in supervisor.see_many(chain([first], stretch)):
            yield seen, news + events
            news = []
