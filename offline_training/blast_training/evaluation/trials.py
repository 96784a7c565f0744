"""A recording together with what is known about it."""

import json
import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.sources import SourceOptions
from blast_agent.sources.address import is_path
from blast_agent.sources.options import parse_uri
from blast_agent.userfiles import read_text, validate
from blast_training.recordings import Recording
from blast_training.simulate.truth import Simulated, Truth, truth_path

MAX_TRUTH_BYTES = 16 << 20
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


def split_mark(argument: str) -> tuple[str, int | None]:
    """Part `RECORDING@FRAME`. A file whose real name ends like that is left whole."""
    match = re.fullmatch(r"(.+)@([0-9]{1,15})", argument, re.DOTALL)
    return (argument, None) if not match or os.path.lexists(argument) else (match[1], int(match[2]))


def read_truth(address: str) -> Truth | None:
    if not is_path(address) or not Path(address).name or not (path := truth_path(Path(address))).is_file():
        return None
    try:
        fields = json.loads(read_text(path, MAX_TRUTH_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). Mend it or remove it.") from None
    if isinstance(fields, dict) and isinstance(version := fields.get("format_version"), int) and version > 1:
        raise InputError(
            f"{path} has format version {version}, and this release reads version 1. "
            "Upgrade blast-monitor to the newer release that wrote it."
        )
    truth = validate(fields, Truth, str(path))
    start = truth.change_frame or 0
    if start < 0 or (truth.end_frame is not None and truth.end_frame < start):
        raise InputError(f"{path}: frames count from 0, and end_frame must not come before change_frame.")
    return truth


def open_recording(uri: str, fps: float | None, assumed_fps: float) -> Recording:
    """Its rate is the given one, else its own, else that of its truth file, else `assumed_fps`."""
    recording = Recording.open(uri, SourceOptions(fps=fps), assumed_fps)
    if recording.fps_assumed and (truth := read_truth(parse_uri(uri)[0])):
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
    if not faulty:
        if marked is not None:
            raise InputError(f"A good recording has no first bad frame. Give {recording.name} with --faulty.")
        if stated is not None and (stop is None or stated < stop):
            caution = f"{recording.name} is given as good, but its truth file has a fault from frame {stated}."
            return Trial(recording, simulated=True, caution=caution)
        return Trial(recording, simulated=truth is not None)
    if marked is not None or truth is None:
        return Trial(recording, True, marked, simulated=truth is not None)
    if stated is None:
        raise InputError(
            f"{truth_path(Path(address))} says that {recording.name} has no fault. "
            "Give it with --good, or add its first bad frame as RECORDING@FRAME."
        )
    return Trial(recording, True, stated, truth.end_frame, truth.region, True)
