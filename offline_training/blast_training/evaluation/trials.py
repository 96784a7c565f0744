"""A recording together with what is known about it."""

import math
from dataclasses import dataclass, replace

from blast_agent.errors import InputError
from blast_agent.sources import SourceOptions
from blast_agent.sources.options import parse_uri
from blast_agent.userfiles import validate
from blast_training.evaluation.labels import read_truth, split_mark
from blast_training.recordings import Recording
from blast_training.simulate.truth import Simulated

MARK_TOLERANCE_S = 0.5
"""How late a person may be in seeing a fault begin."""


@dataclass(frozen=True)
class Trial:
    recording: Recording
    faulty: bool = False
    change_frame: int | None = None
    """The first bad frame, where it is known."""
    end_frame: int | None = None
    region: tuple[int, int, int, int] | None = None
    simulated: bool = False
    caution: str = ""
    uri: str = ""
    """As it was given, without its mark."""
    label: str = ""
    """A name that tells it from another cut of the same file."""
    within_s: float = math.inf
    """How long a fault may run, with the laser on, before an alarm no longer counts as catching it."""
    mark_tolerance_s: float = 0.0
    """How late the mark of the first bad frame may be."""
    counted: tuple[tuple[float, float], ...] = ()
    """Ranges of frames that another trial already counts as good footage."""

    @property
    def name(self) -> str:
        return self.label or self.recording.name

    @classmethod
    def of(cls, simulated: Simulated) -> "Trial":
        truth = simulated.truth
        faulty = truth.change_frame is not None
        return cls(simulated.recording, faulty, truth.change_frame, truth.end_frame, truth.region, True)


def open_recording(uri: str, fps: float | None, assumed_fps: float) -> Recording:
    """Its rate is the given one, else its own, else that of its truth file, else `assumed_fps`."""
    recording = Recording.open(uri, SourceOptions(fps=fps), assumed_fps)
    if recording.fps_assumed and (truth := read_truth(parse_uri(uri)[0])) and truth.fps is not None:
        options = validate({"fps": truth.fps}, SourceOptions, f"The truth file of {recording.name}")
        return Recording.open(uri, options, assumed_fps)
    return recording


def open_trial(argument: str, faulty: bool, fps: float | None, assumed_fps: float) -> Trial:
    uri, marked = split_mark(argument)
    trial = _with_truth(open_recording(uri, fps, assumed_fps), uri, faulty, marked)
    exact = trial.simulated and marked is None
    return replace(trial, uri=uri, mark_tolerance_s=0.0 if exact else MARK_TOLERANCE_S)


def _with_truth(recording: Recording, uri: str, faulty: bool, marked: int | None) -> Trial:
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
