"""Trials: recordings together with their labels."""

import math
from dataclasses import dataclass, replace

from blast_agent.errors import InputError
from blast_agent.learning.recordings import Recording
from blast_agent.sources import SourceOptions
from blast_agent.sources.options import parse_uri
from blast_agent.userfiles import validate
from blast_training.evaluation.labels import read_truth, split_mark
from blast_training.simulate.truth import Simulated

MARK_TOLERANCE_S = 0.5
"""How long after a fault's true start a person may put its first bad frame."""


@dataclass(frozen=True)
class Trial:
    """A recording to evaluate on: whether it is faulty and, where known, when and where."""

    recording: Recording
    faulty: bool = False
    change_frame: int | None = None
    """The first bad frame, where it is known."""
    end_frame: int | None = None
    """The first frame after the fault, if it ends."""
    region: tuple[int, int, int, int] | None = None
    """The fault's x, y, width and height in source pixels."""
    simulated: bool = False
    caution: str = ""
    """A warning about its labels, to show to the user."""
    uri: str = ""
    """The recording as it was named, with its `#options` but without `@FRAME`."""
    label: str = ""
    """A name that tells it from another range of the same file."""
    within_s: float = math.inf
    """How long a fault may run, with the laser on, before an alarm no longer counts as catching it."""
    mark_tolerance_s: float = 0.0
    """How late `change_frame` may be. An alarm up to this long before it, and still open, counts as the catch."""
    counted: tuple[tuple[float, float], ...] = ()
    """Ranges of frames that another trial already counts as good footage."""

    @property
    def name(self) -> str:
        return self.label or self.recording.name

    @classmethod
    def of(cls, simulated: Simulated) -> "Trial":
        """The trial of a simulated recording, labelled by its ground truth."""
        truth = simulated.truth
        faulty = truth.change_frame is not None
        return cls(simulated.recording, faulty, truth.change_frame, truth.end_frame, truth.region, True)


def open_recording(uri: str, fps: float | None, assumed_fps: float) -> Recording:
    """Open a recording at `fps` if that is given, else at its own rate, its truth file's, or `assumed_fps`."""
    recording = Recording.open(uri, SourceOptions(fps=fps), assumed_fps)
    if recording.fps_assumed and (truth := read_truth(parse_uri(uri)[0])) and truth.fps is not None:
        options = validate({"fps": truth.fps}, SourceOptions, f"The truth file of {recording.name}")
        return Recording.open(uri, options, assumed_fps)
    return recording


def open_trial(argument: str, faulty: bool, fps: float | None, assumed_fps: float) -> Trial:
    """Open one `RECORDING[@FRAME]` of the command line."""
    uri, marked = split_mark(argument)
    trial = _with_truth(open_recording(uri, fps, assumed_fps), uri, faulty, marked)
    exact = trial.simulated and marked is None
    return replace(trial, uri=uri, mark_tolerance_s=0.0 if exact else MARK_TOLERANCE_S)


def _with_truth(recording: Recording, uri: str, faulty: bool, marked: int | None) -> Trial:
    """Label a recording from its `@FRAME`, which is `marked`, or else from its truth file."""
    address, options = parse_uri(uri)
    truth = read_truth(address)
    stop = options.frames[1] if options.frames else None
    stated = truth.change_frame if truth else None
    simulated = truth is not None and truth.simulated
    if not faulty:
        if marked is not None:
            raise InputError(f"A good recording has no first bad frame. Give {recording.name} with --faulty.")
        if stated is not None and (stop is None or stated < stop):
            caution = f"{recording.name} is given as good, but its truth file has a fault from frame {stated}."
            return Trial(recording, simulated=simulated, caution=caution)
        return Trial(recording, simulated=simulated)
    if marked is not None or truth is None:
        return Trial(recording, True, marked, simulated=simulated)
    if stated is None:
        raise InputError(
            f"The truth file of {recording.name} gives no change_frame, so it has no fault. "
            "Give it with --good, or add its first bad frame as RECORDING@FRAME."
        )
    return Trial(recording, True, stated, truth.end_frame, truth.region, simulated)
