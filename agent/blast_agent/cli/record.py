"""`blast-agent record`: a camera's frames, with the machine's context, in one lossless file."""

import logging
import shutil
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, starmap
from pathlib import Path
from typing import Annotated

import typer

from blast_agent.cli.shell import progress
from blast_agent.context.live import LiveContext
from blast_agent.errors import InputError
from blast_agent.files import check_writable
from blast_agent.settings import read_settings
from blast_agent.sources import Frame, SourceSettings
from blast_agent.sources.capture.session import Session
from blast_agent.sources.recording import RecordingWriter

log = logging.getLogger(__name__)

MB = 10**6
KEEP_FREE = 200 * MB
"""Bytes to leave free on the disk, since the agent's store may be there too."""


def record(
    output: Annotated[Path, typer.Option("--output", "-o", help="The new file, such as good.blast.")],
    source: Annotated[str | None, typer.Argument(help="A camera, URL, pipe or file; options follow a #.")] = None,
    config: Annotated[
        Path | None, typer.Option(help="The agent's settings: their source, and context from their links.")
    ] = None,
    seconds: Annotated[float | None, typer.Option(min=0.001, help="Stop after this long.")] = None,
    max_mb: Annotated[float, typer.Option(min=0.001, max=1e9, help="Stop before the file exceeds this.")] = 10_000,
) -> None:
    """Record a camera without loss, for `blast-train fit`.

    It stops when the source ends, at a limit, or on Ctrl-C.

    \b
    Example:
      blast-agent record --config cell-1.yaml --seconds 600 -o good.blast
    """
    from blast_agent.links.feed import context_feed

    settings = read_settings(config) if config else None
    if source:
        camera = SourceSettings(uri=source)
    elif settings:
        camera = settings.source
    else:
        raise InputError("Give a SOURCE to record, or --config with the agent's settings.")
    check_writable(output)
    if output.exists():
        raise InputError(f"{output} exists already; choose another name, or remove it.")
    if _free(output) <= KEEP_FREE:
        raise InputError(f"{output.parent} has under {KEEP_FREE // MB} MB free; record to another disk.")
    with ExitStack() as stack:
        context = stack.enter_context(context_feed(settings))
        session = stack.enter_context(Session(camera, seconds, paced=not source))
        stack.enter_context(session.ended_by_signals())
        frames = iter(session)
        first = next(frames)
        if session.fps is None and not session.live:
            raise InputError(f"{session.name} states no frame rate, and a recording has times; add #fps=N.")
        started = time.time() - (time.monotonic() - session.captured) - first.time_s if session.live else None
        writer = stack.enter_context(
            RecordingWriter(
                output,
                fps=session.fps,
                unit=session.unit,
                source=session.name,
                max_bytes=int(max_mb * MB),
                started=started,
            )
        )
        log.info("Recording %s; Ctrl-C stops.", session.name)
        advance = stack.enter_context(progress("Recording", None if seconds else session.length))
        ending, next_check = "", 0
        heard: set[str] = set()
        for frame in _aligned(chain([first], frames), session, context):
            if writer.size >= next_check:
                next_check = writer.size + 16 * MB
                if _free(output) <= KEEP_FREE:
                    ending = f" Stopped to keep {KEEP_FREE // MB} MB of the disk free."
                    break
            if not writer.write(frame):
                ending = f" Stopped at the cap of {max_mb:g} MB; --max-mb raises it."
                break
            heard.update(frame.context)
            advance(1)
    if not writer.frames:
        output.unlink()
        raise InputError(f"Not one frame fits in {output}.{ending}")
    if heard:
        log.info("Context in the recording: %s.", ", ".join(sorted(heard)))
    elif settings and (settings.mqtt or settings.opcua):
        log.warning("The recording has no context: the machine sent none. See docs/context.md.")
    print(
        f"{output}: {writer.frames:,} frames, {writer.size / MB:,.1f} MB, "
        f"{session.dropped:,} dropped, {session.skipped:,} corrupt.{ending}"
    )


def _aligned(frames: Iterable[Frame], session: Session, context: LiveContext) -> Iterator[Frame]:
    """The frames with their context.

    A frame is queued until its context has arrived, and reading goes on meanwhile: a pipe's frames are timed as they
    are read, so a pause would falsify their times.
    """
    waiting: deque[tuple[Frame, float]] = deque()
    try:
        for frame in frames:
            waiting.append((frame, session.captured))
            while waiting and context.is_ready(waiting[0][1]):
                yield context.align(*waiting.popleft())
    except InputError:
        yield from starmap(context.align, waiting)
        raise
    yield from starmap(context.align, waiting)


def _free(output: Path) -> int:
    return shutil.disk_usage(output.parent).free
