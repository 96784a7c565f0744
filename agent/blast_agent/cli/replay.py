"""`blast-agent replay`."""

import csv
import io
import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from blast_agent import Monitor, Reading
from blast_agent.bundle import SUFFIXES, read_bundle
from blast_agent.bundle.registry import Registry
from blast_agent.cli.shell import discard_output, progress
from blast_agent.context.fields import AXES
from blast_agent.errors import FrameShapeError, InputError
from blast_agent.events import Event
from blast_agent.files import atomic_write, check_replaceable, check_writable
from blast_agent.learning.study import Study
from blast_agent.replay import Lessons, replay_frames, watch_over
from blast_agent.settings import read_settings
from blast_agent.sources import SourceOptions, open_source
from blast_agent.sources.address import split_options
from blast_agent.sources.base import Source
from blast_agent.status import MEASURES
from blast_agent.support.spreadsheets import inert
from blast_agent.watch.limits import LimitCheck
from blast_agent.watch.self_taught import DEFAULT_FPS, SelfTaught
from blast_agent.watch.supervisor import Monitors, Supervisor
from blast_agent.watch.watch import Watch

log = logging.getLogger(__name__)

COLUMNS = ("frame", "time_s", "state", "map_run_length", "p_change", "score", "threshold", *MEASURES, "indication")
LABEL_COLUMNS = ("build", "layer")
FORGET_FRAMES = 10_000
"""Without a report, the record is let go after this many frames."""


def replay(
    first: Annotated[str | None, typer.Argument(metavar="BUNDLE", help="A .npz or .onnx bundle, if any.")] = None,
    second: Annotated[
        str | None, typer.Argument(metavar="SOURCE", help="A recording: a file or a folder of frames. Required.")
    ] = None,
    fps: Annotated[
        float | None, typer.Option(help="Frames a second. Default: the recording's, else the bundle's, else 30.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as a line of JSON.")] = False,
    trace: Annotated[Path | None, typer.Option(help="Write a row for each frame to this CSV file.")] = None,
    report: Annotated[
        Path | None, typer.Option(help="Write the build's record to this .html, .json, .csv or .vtp file.")
    ] = None,
    context: Annotated[
        Path | None, typer.Option(help="The machine's log, as CSV or JSON lines. The same as SOURCE#context=FILE.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="Take bundles, limits, device_id and how to read the log from these settings.")
    ] = None,
) -> None:
    """Watch a recording and print its alarms. With no bundle, it learns from the recording's first 30 s.

    \b
    Example:
      blast-agent replay today.avi
      blast-agent replay wall.npz build-17.npy --trace build-17.csv
    """
    if first is None:
        raise InputError("Give a recording, as in `blast-agent replay today.avi`.")
    bundle, source = (None, first) if second is None else (Path(first), second)
    if bundle is None and _is_bundle(source):
        raise InputError(f"{source} is a bundle, not a recording. Give the recording after it.")
    if fps is not None and not 0.001 <= fps <= 1e6:
        raise InputError(f"--fps must be between 0.001 and 1,000,000, not {fps:g}.")
    if trace and not _is_stream(trace):
        check_writable(trace)
    address, given = split_options(source)
    named = (Path(address).parent / given.get("context", ""), *map(Path, given.values()))
    inputs = (bundle, Path(address), context, config, *named)
    for flag, output in (("--trace", trace), ("--report", report)):
        if output and output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
            raise InputError(f"{flag} {output} would overwrite an input; give it a name of its own.")
    if report and trace and report.resolve() == trace.resolve():
        raise InputError(f"--trace and --report both name {report}; give each a file of its own.")
    monitors, make_supervisor = _prepare(bundle, config)
    trained = monitors.get(None)
    default_fps = trained.fps if trained else DEFAULT_FPS
    options = SourceOptions(fps=fps, context=context and str(context), context_map=config and str(config))
    states: Counter[str] = Counter()
    alarms: list[str] = []
    weighed, lessons = False, Lessons()
    with (
        open_source(source, options) as recording,
        _tracing(trace) as write_row,
        _reporting(
            report, watch := watch_over(recording, make_supervisor(recording), default_fps), recording
        ) as recorder,
        progress("Replaying", recording.length) as advance,
    ):
        supervisor = watch.supervisor
        if trained and recording.fps and abs(recording.fps / trained.fps - 1) > 0.2:
            message = "%s runs at %g frames/s; the bundle was trained at %g%s."
            log.warning(message, recording.name, recording.fps, trained.fps, trained.rate_note)
        elif not (trained or recording.fps or recording.live):
            message = "%s states no frame rate, so %g frames/s is assumed. If that is wrong, give --fps."
            log.warning(message, recording.name, default_fps)
        try:
            for frame, placed in replay_frames(watch, recording, default_fps):
                reading = supervisor.reading if supervisor.progress is None else None
                lessons.see(supervisor)
                if trace and not states and not _is_stream(trace):  # A fault of the input is named first.
                    check_replaceable(trace, ",".join(COLUMNS[:3]).encode(), "a trace")
                if recorder:
                    recorder.see(frame, placed)
                elif not states.total() % FORGET_FRAMES:
                    watch.take()
                for notice in supervisor.notices:
                    log.warning("Notice: %s.", notice["text"].rstrip("."))
                states[supervisor.state] += 1
                weighed = weighed or bool(reading and reading.measures) or supervisor.limits.has_checked
                for event, *_ in placed:
                    if event["event"] == "raised" and event["kind"] == "process":
                        alarms.append(event["id"])
                    _print(
                        json.dumps(event) if as_json else _line(event, frame.time_s), more_to_do=bool(trace or report)
                    )
                if write_row:
                    judged = _numbers(reading) if reading else [""] * (len(COLUMNS) - 3)
                    write_row(
                        [supervisor.frame, round(frame.time_s, 6), supervisor.state, *judged, *_labels(supervisor)]
                    )
                advance(1)
        except FrameShapeError as error:
            raise InputError(f"{recording.name} does not fit {bundle or 'the bundle'}: {error}") from None
        if not states:
            raise InputError(f"{recording.name} holds no frames; check the file and any `frames` range.")
        _summarise(states, [key in supervisor.incidents for key in alarms], recording.skipped)
        for text in lessons.unfinished(recording.name, recording.fps or default_fps):
            log.warning("%s", text)
        if not weighed:
            log.warning("No frame was watched, so this says nothing about the build.")


def _print(line: str, more_to_do: bool) -> None:
    try:
        print(line, flush=True)
    except BrokenPipeError:
        if not more_to_do:
            raise
        discard_output()


def _is_bundle(name: str) -> bool:
    """An .npz may as well be a recording."""
    with suppress(InputError):
        return Path(name).suffix.lower() in SUFFIXES and bool(read_bundle(name))
    return False


def _prepare(bundle: Path | None, config: Path | None) -> tuple[Monitors, Callable[[Source], Supervisor]]:
    """The bundles' monitors, and what makes their supervisor once the recording is open."""
    monitors: Monitors = {None: Monitor.load(bundle)} if bundle else {}
    device_id = limits = None
    if config:
        settings = read_settings(config)
        monitors = {**Registry(settings.model_copy(update={"bundle": None} if bundle else {})).load(), **monitors}
        device_id, limits = settings.device_id, LimitCheck(settings.pool, settings.limits)

    def supervisor(source: Source) -> Supervisor:
        return Supervisor(
            monitors, device_id, limits, SelfTaught(partial(Study, source.fps or DEFAULT_FPS, source.unit))
        )

    return monitors, supervisor


def _reporting(path: Path | None, watch: Watch, source: Source) -> AbstractContextManager[Any]:
    if path is None:
        return nullcontext()
    from blast_agent.report.replayed import reporting

    return reporting(path, watch, source)


@contextmanager
def _tracing(path: Path | None) -> Iterator[Callable[[list[Any]], object] | None]:
    if path is None:
        yield None
        return
    with path.open("wb") if _is_stream(path) else atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        try:
            rows = csv.writer(text, lineterminator="\n")
            rows.writerow((*COLUMNS, *LABEL_COLUMNS))
            yield rows.writerow
        finally:
            text.detach()


def _is_stream(path: Path) -> bool:
    """Whether `path` is a link, device or pipe, such as /dev/stdout, which must be written to and not replaced."""
    return path.is_symlink() or path.is_char_device() or path.is_fifo()


def _numbers(reading: Reading) -> list[object]:
    values = (reading.p_change, reading.score, reading.threshold, *map(reading.measures.get, MEASURES))
    return [
        reading.map_run_length,
        *("" if value is None else f"{value:.7g}" for value in values),
        int(reading.indication),
    ]


def _labels(supervisor: Supervisor) -> list[object]:
    return [inert(supervisor.labels.get("build", "")), supervisor.labels.get("layer", "")]


def _line(event: Event, time_s: float) -> str:
    line = f"frame {event['frame']:>6} {time_s:9.2f} s  {event['kind']} {event['event']}: {event['cause']}"
    if event["event"] == "raised" and event["position"]:
        axes = (f"{axis} {mm:g}" for axis, mm in zip(AXES, event["position"], strict=True) if mm is not None)
        line += f" at {', '.join(axes)} mm"
    if event["event"] == "raised" and event["probability"] is not None:
        line += f" (since frame {event['change_frame']}, probability {event['probability']:.3f})"
    return line


def _summarise(states: Counter[str], still_open: list[bool], skipped: int) -> None:
    alarms, left = len(still_open), sum(still_open)
    which = f"{left} are" if left > 1 else "The last is" if left and still_open[-1] else "One is"
    spent = ", ".join(f"{count} {state}" for state, count in states.most_common())
    found = f"{alarms or 'No'} process alarm{'' if alarms == 1 else 's'}"
    log.info("%s in %d frames (%s).%s", found, states.total(), spent, f" {which} still open." * bool(left))
    if skipped:
        log.warning("%d corrupt frames were skipped.", skipped)
