"""`blast-train evaluate`."""

import json
import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from blast_agent.bundle import Bundle, read_bundle
from blast_agent.cli.shell import progress
from blast_agent.errors import InputError
from blast_agent.files import atomic_write, check_replaceable, check_writable
from blast_agent.sources.address import redact

if TYPE_CHECKING:
    from blast_training.evaluation.trials import Trial

log = logging.getLogger(__name__)


def evaluate(
    bundles: Annotated[list[Path], typer.Argument(metavar="BUNDLE...", help="One or more bundles to judge.")],
    good: Annotated[
        list[str] | None,
        typer.Option(metavar="RECORDING", help="A good recording. Repeat it, or quote a pattern: 'good/*.npy'."),
    ] = None,
    faulty: Annotated[
        list[str] | None,
        typer.Option(metavar="RECORDING[@FRAME]", help="A faulty recording and, if known, its first bad frame."),
    ] = None,
    reference: Annotated[
        list[str] | None,
        typer.Option(metavar="RECORDING", help="Train the baselines on these good recordings, and add them."),
    ] = None,
    fps: Annotated[
        float | None, typer.Option(help="Frames a second. Default: the recording's, else the bundle's.")
    ] = None,
    within: Annotated[
        float, typer.Option(metavar="SECONDS", help="A later alarm does not count as catching the fault.")
    ] = 10.0,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Recordings to play at once. Default: one for each core.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.html", help="Write a report with plots.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
) -> None:
    """Measure false alarms and detection delays on recordings that were not trained on.

    \b
    Example:
      blast-train evaluate wall.npz --good 'good/*.npy' --faulty clog.npy@1200 -o report.html
    """
    from threadpoolctl import threadpool_limits

    from blast_agent.learning.progress import reporting_to
    from blast_training.evaluation.detectors import BundleDetector, Detector
    from blast_training.evaluation.inputs import check_fit, expand, open_trials
    from blast_training.evaluation.parallel import run_trials
    from blast_training.evaluation.summary import summarise
    from blast_training.evaluation.trace import Trace
    from blast_training.evaluation.trials import open_recording
    from blast_training.evaluation.wording import text_report

    if not good and not faulty:
        raise InputError("Give at least one recording, with --good or --faulty.")
    if fps is not None and not 0.001 <= fps <= 1e6:
        raise InputError(f"--fps must be a number from 0.001 to 1,000,000, not {fps:g}.")
    if not within > 0:
        raise InputError(f"--within must be above 0 seconds, not {within:g}.")
    if output:
        if output.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"The report {output} must end in .html. For JSON, use --json > FILE.")
        check_writable(output)
        check_replaceable(output, b"<title>Evaluation of ", "an evaluation")
    loaded = _read_bundles(bundles)
    first = min(loaded.values(), key=lambda bundle: bundle.manifest.model != "calibrated")
    trials, warnings = open_trials(good, faulty, fps, first.manifest.fps)
    trials = [replace(trial, within_s=within) for trial in trials]
    references = [open_recording(uri, fps, first.manifest.fps) for uri in expand(reference)]
    check_fit((trial.recording for trial in trials), loaded)
    warnings += dict.fromkeys(_cautions(trials, loaded, {each.name for each in references}))
    for warning in warnings:
        log.warning("%s", warning)

    with threadpool_limits(1, user_api="blas"), reporting_to(progress):
        detectors: list[Detector] = [BundleDetector(name, bundle) for name, bundle in loaded.items()]
        if references:
            from blast_training.baselines.detector import BaselineDetector

            log.info("Calibrating the baselines.")
            detectors.append(BaselineDetector(first, references))
        runs = run_trials(trials, detectors, Trace, jobs)

    summary = summarise(runs, loaded, warnings)
    for warning in summary["warnings"][len(warnings) :]:
        log.warning("%s", warning)
    try:
        print(json.dumps(summary, indent=1, allow_nan=False) if as_json else text_report(summary), flush=True)
    finally:  # Write the report even if stdout is closed, as by `| head`, or an old one would pass for the new.
        if output:
            from blast_training.evaluation.report import render

            with atomic_write(output) as file:
                file.write(render(summary, runs).encode(errors="replace"))
            log.info("Wrote %s.", output)


def _read_bundles(paths: Sequence[Path]) -> dict[str, Bundle]:
    """Load the bundles, keyed by file name; by path where the name is also another bundle's or a baseline's."""
    from blast_training.baselines import BASELINES

    names = [path.name for path in set(paths)] + list(BASELINES)
    loaded: dict[str, Bundle] = {}
    for path in paths:
        name = redact(path.name if names.count(path.name) == 1 else f"{path.parent}{os.sep}{path.name}")
        try:
            loaded[name] = read_bundle(path)
        except InputError as error:
            hint = " If it is a recording: each one needs its own --good, --faulty or --reference before it."
            raise InputError(f"{error}{hint if loaded else ''}") from None
    return loaded


def _cautions(trials: Sequence["Trial"], bundles: dict[str, Bundle], references: set[str]) -> Iterator[str]:
    """Warnings of what would distort the results: a doubtful label, footage that was trained on, another frame rate."""
    from blast_training.evaluation.compare import references as references_of

    flattery = "If these are the same frames, the false-alarm rate is too low."
    for trial in trials:
        recording = trial.recording
        digest = cache(recording.digest)
        if trial.caution:
            yield trial.caution
        if recording.name in references:
            yield f"{recording.name} is also a reference of the baselines. {flattery}"
        for name, bundle in bundles.items():
            for each in references_of(bundle):
                if each["digest"] and recording.length in (None, each["frames"]) and digest() == each["digest"]:
                    yield f"{name} was trained on the frames of {trial.name}, so its false-alarm rate is too low."
                    break
                # A digest cannot tell whether two ranges of one file overlap.
                unsure = not each["digest"] or each["options"] or recording.options
                if unsure and Path(each["name"]).name == Path(recording.name).name:
                    yield f"{name} was trained on a recording named like {recording.name}. {flattery}"
            if not math.isclose(recording.fps, rate := bundle.manifest.fps, rel_tol=0.2):
                trained_at = f"{rate:g}{bundle.rate_note}"
                yield f"{recording.name} runs at {recording.fps:g} frames/s; {name} was trained at {trained_at}."
