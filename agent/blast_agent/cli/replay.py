"""`blast-agent replay`."""

import csv
import io
import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from blast_agent import Monitor, Reading
from blast_agent.bundle import read_bundle
from blast_agent.bundle.registry import Registry
from blast_agent.cli.shell import discard_output, progress
from blast_agent.context.fields import AXES
from blast_agent.errors import FrameShapeError, InputError
from blast_agent.events import Event
from blast_agent.files import atomic_write, check_replaceable, check_writable
from blast_agent.replay import replay_frames, watch_over
from blast_agent.settings import read_settings
from blast_agent.sources import SourceOptions, open_source
from blast_agent.sources.address import split_options
from blast_agent.sources.base import Source
from blast_agent.status import MEASURES
from blast_agent.support.spreadsheets import inert
from blast_agent.watch.limits import LimitCheck
from blast_agent.watch.supervisor import Supervisor
from blast_agent.watch.watch import Watch

log = logging.getLogger(__name__)

COLUMNS = ("frame", "time_s", "state", "map_run_length", "p_change", "score", "threshold", *MEASURES, "indication")
LABEL_COLUMNS = ("build", "layer")
FORGET_FRAMES = 10_000
"""Without a report, the record is let go after this many frames."""


def replay(
    bundle: Annotated[Path, typer.Argument(help="A .npz or .onnx bundle from `blast-train fit`.")],
    source: Annotated[str, typer.Argument(help="A recording: a file or a folder of frames.")],
    fps: Annotated[
        float | None, typer.Option(help="Frames a second. Default: the recording's, else the bundle's.")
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
        Path | None, typer.Option(help="Take recipes, limits, device_id and how to read the log from these settings.")
    ] = None,
) -> None:
    """Run a bundle over a recording and print its alarms.

    \b
    Example:
      blast-agent replay wall.npz build-17.npy --trace build-17.csv
    """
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
    monitor = Monitor.load(bundle)
    supervisor = _supervisor(monitor, config)
    options = SourceOptions(fps=fps, context=context and str(context), context_map=config and str(config))
    states: Counter[str] = Counter()
    alarms: list[str] = []
    weighed = False
    with (
        open_source(source, options) as recording,
        _tracing(trace) as write_row,
        _reporting(report, watch := watch_over(recording, supervisor, monitor.fps), recording) as recorder,
        progress("Replaying", recording.length) as advance,
    ):
        if recording.fps and abs(recording.fps / monitor.fps - 1) > 0.2:
            message = "%s runs at %g frames/s; the bundle was trained at %g%s."
            log.warning(message, recording.name, recording.fps, monitor.fps, read_bundle(bundle).rate_note)
        try:
            for frame, placed in replay_frames(watch, recording, monitor.fps):
                reading = supervisor.reading
                if trace and not states and not _is_stream(trace):  # A fault of the input is named first.
                    check_replaceable(trace, ",".join(COLUMNS[:3]).encode(), "a trace")
                if recorder:
                    recorder.see(frame, placed)
                elif not states.total() % FORGET_FRAMES:
                    watch.take()
                for notice in supervisor.notices:
                    log.warning("Notice: %s.", notice["text"].rstrip("."))
                states[supervisor.state] += 1
                weighed = weighed or bool(reading and reading.measures)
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
            raise InputError(f"{recording.name} does not fit {bundle}: {error}") from None
        if not states:
            raise InputError(f"{recording.name} holds no frames; check the file and any `frames` range.")
        _summarise(states, [key in supervisor.incidents for key in alarms], recording.skipped)
        if not weighed:
            log.warning("No frame was watched, so this says nothing about the build.")


def _print(line: str, more_to_do: bool) -> None:
    try:
        print(line, flush=True)
    except BrokenPipeError:
        if not more_to_do:
            raise
        discard_output()


def _supervisor(monitor: Monitor, config: Path | None) -> Supervisor:
    if config is None:
        return Supervisor({None: monitor})

    settings = read_settings(config, needs_bundle=False).model_copy(update={"bundle": None})
    limits = LimitCheck(settings.pool, settings.limits)
    return Supervisor({**Registry(settings).load(), None: monitor}, settings.device_id, limits)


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
