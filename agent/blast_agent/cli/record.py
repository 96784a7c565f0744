"""`blast-agent record`: a camera's frames, with the machine's context, in one lossless file."""

import logging
import shutil
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from blast_agent.cli.shell import progress
from blast_agent.errors import InputError
from blast_agent.files import check_writable

if TYPE_CHECKING:
    from blast_agent.publish.settings import MqttSettings
    from blast_agent.service.settings import Settings

log = logging.getLogger(__name__)

MB = 10**6
KEEP_FREE = 200 * MB
"""The agent's store may be on the same disk."""


def record(
    output: Annotated[Path, typer.Option("--output", "-o", help="The new file, such as good.blast.")],
    source: Annotated[
        str | None, typer.Argument(help="A camera, URL, pipe or file; options follow a #.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="The agent's settings: their source, and context from their broker.")
    ] = None,
    seconds: Annotated[float | None, typer.Option(min=0.001, help="Stop after this long.")] = None,
    max_mb: Annotated[
        float, typer.Option(min=0.001, max=1e9, help="Stop before the file exceeds this.")
    ] = 10_000,
) -> None:
    """Record without loss, until the source ends, a limit is met or Ctrl-C. `blast-train fit` reads the file.

    \b
    Example:
      blast-agent record --config cell-1.yaml --seconds 600 -o good.blast
    """
    from blast_agent.service.settings import read_settings
    from blast_agent.sources import SourceSettings
    from blast_agent.sources.recording import RecordingWriter
    from blast_agent.sources.session import Session

    settings = read_settings(config, needs_bundle=False) if config else None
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
        context_at = stack.enter_context(_context(settings))
        session = stack.enter_context(Session(camera, seconds, paced=not source))
        stack.enter_context(session.ended_by_signals())
        frames = iter(session)
        first = next(frames)
        if session.fps is None and not session.live:
            raise InputError(f"{session.name} states no frame rate, and a recording has times; add #fps=N.")
        writer = stack.enter_context(
            RecordingWriter(
                output, fps=session.fps, unit=session.unit, source=session.name, max_bytes=int(max_mb * MB)
            )
        )
        log.info("Recording %s; Ctrl-C stops.", session.name)
        advance = stack.enter_context(progress("Recording", None if seconds else session.length))
        ending, next_check = "", 0
        for frame in chain([first], frames):
            if writer.size >= next_check:
                next_check = writer.size + 16 * MB
                if _free(output) <= KEEP_FREE:
                    ending = f" Stopped to keep {KEEP_FREE // MB} MB of the disk free."
                    break
            if not writer.write(frame, {**session.context, **context_at(session.captured)}):
                ending = f" Stopped at the cap of {max_mb:g} MB; --max-mb raises it."
                break
            advance(1)
    if not writer.frames:
        output.unlink()
        raise InputError(f"Not one frame fits in {output}.{ending}")
    print(
        f"{output}: {writer.frames:,} frames, {writer.size / MB:,.1f} MB, "
        f"{session.dropped:,} dropped, {session.skipped:,} corrupt.{ending}"
    )


def _free(output: Path) -> int:
    return shutil.disk_usage(output.parent).free


@contextmanager
def _context(settings: "Settings | None") -> Iterator[Callable[[float], Mapping[str, Any]]]:
    """Yield a function from a frame's time of capture to the context that held then."""
    if settings is None or settings.mqtt is None:
        yield lambda captured: {}
        return
    from blast_agent.publish.credentials import read_password, tls_context
    from blast_agent.service.context import MachineContext

    read_password(settings.mqtt)
    tls_context(settings.mqtt)
    machine = MachineContext(settings.context_timeout_s)
    told: deque[tuple[dict[str, Any], float]] = deque(maxlen=100_000)
    stop = threading.Event()
    topic = f"blast/{settings.device_id}/context"
    listener = threading.Thread(target=_listen, args=(settings.mqtt, topic, told.append, stop), daemon=True)

    def context_at(captured: float) -> Mapping[str, Any]:
        while told and told[0][1] <= captured:  # Frames wait in a queue, and must not see the future.
            machine.tell(*told.popleft())
        return machine.in_force(captured)

    listener.start()
    try:
        yield context_at
    finally:
        stop.set()
        listener.join(1)


def _listen(
    mqtt: "MqttSettings",
    topic: str,
    tell: Callable[[tuple[dict[str, Any], float]], None],
    stop: threading.Event,
) -> None:
    """Only subscribes, under an id of its own, so that a running agent is not disturbed."""
    from blast_agent.publish.connection import BrokerError, connect
    from blast_agent.publish.inbound import read_context

    warn = lru_cache(maxsize=64)(lambda message: log.warning("%s", message))
    while not stop.is_set():
        try:
            with closing(
                connect(mqtt, f"{mqtt.client_id or 'blast'}-record-{uuid.uuid4().hex[:6]}")
            ) as connection:
                connection.subscribe(topic, 0)
                while not stop.is_set():
                    connection.pump(0.1)
                    if connection.answers:
                        if (code := connection.answers.popleft()[1]).is_failure:
                            raise BrokerError(f"it refuses {topic} ({code})")
                        log.info("Taking context from %s.", topic)
                    while connection.inbox:
                        message = connection.inbox.popleft()
                        try:
                            context, faults = read_context(
                                message.payload or b"{}", retained=message.retained
                            )
                            tell((context, time.monotonic()))
                        except InputError as error:
                            faults = [str(error)]
                        for fault in faults:
                            warn(f"Ignored on {topic}: {fault}.")
        except (BrokerError, InputError) as error:
            warn(f"No context from the broker: {str(error).rstrip('.')}. Recording goes on.")
            stop.wait(1)
