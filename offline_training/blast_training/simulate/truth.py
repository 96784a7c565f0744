"""A simulated recording and its ground truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from blast_agent.files import atomic_write
from blast_agent.learning.recordings import Recording
from blast_agent.userfiles import Strict

FORMAT_VERSION = 2


class FaultTruth(Strict):
    """One simulated fault. The fields that `Truth` has too mean the same here."""

    fault: str
    size: float
    change_frame: int
    end_frame: int | None
    ramp_s: float
    """The time in which it grows to its size; 0 if it is sudden."""
    region: tuple[int, int, int, int] | None


class Truth(Strict):
    """The ground truth of a recording `x.npy`, stored beside it as `x.truth.json`. Frame ranges are half-open.

    Of several faults, `end_frame` is the end of them all, and the other single fields tell of the first.
    """

    format_version: Literal[1, 2] = 2
    scenario: str
    seed: int
    fps: float
    frames: int
    fault: str | None = None
    size: float | None = None
    change_frame: int | None = None
    """The first frame that shows the fault."""
    end_frame: int | None = None
    region: tuple[int, int, int, int] | None = None
    """A local fault's x, y, width and height in pixels."""
    laser_off: list[tuple[int, int]] = []  # noqa: RUF012 - pydantic copies defaults
    frozen: list[tuple[int, int]] = []  # noqa: RUF012
    faults: list[FaultTruth] = []  # noqa: RUF012
    """Each fault of an LDED build, in their order. This field and those below came with version 2."""
    shape: str | None = None
    world: int | None = None
    cell: dict[str, Any] | None = None
    """The fields of the `Cell`: all that a world has drawn."""
    pool_mm2: list[float | None] = []  # noqa: RUF012
    """The true molten area in each second; None where the laser was off or a track just beginning."""


def truth_path(recording: Path) -> Path:
    return recording.with_suffix(".truth.json")


def log_path(recording: Path) -> Path:
    return recording.with_suffix(".log.csv")


@dataclass(frozen=True)
class Simulated:
    """A simulator's output: the recording, its ground truth and, for a part, the machine's log."""

    recording: Recording
    truth: Truth
    log: dict[str, np.ndarray] | None = None
    """The machine's log, by column."""

    def array(self) -> np.ndarray:
        """All the frames, in memory."""
        return np.array([shot.pixels for shot in self.recording.play()])

    def save(self, path: Path) -> None:
        """Stream the frames to an `.npy` file, and write the truth and any log beside it."""
        with atomic_write(path) as file:
            for index, shot in enumerate(self.recording.play()):
                if not index:
                    header = np.lib.format.header_data_from_array_1_0(shot.pixels)
                    header |= {"shape": (self.recording.length, *shot.pixels.shape), "fortran_order": False}
                    np.lib.format.write_array_header_1_0(file, header)
                file.write(shot.pixels.tobytes())
        with atomic_write(truth_path(path)) as file:
            file.write(self.truth.model_dump_json().encode() + b"\n")
        if self.log:
            with atomic_write(log_path(path)) as file:
                np.savetxt(
                    file, np.column_stack([*self.log.values()]), "%.10g", ",", header=",".join(self.log), comments=""
                )
        elif self.truth.scenario == "part":
            log_path(path).unlink(missing_ok=True)  # It would pass for this recording's, but is an earlier one's.
