"""A simulated recording and its ground truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from blast_agent.files import atomic_write
from blast_agent.userfiles import Strict
from blast_training.recordings import Recording


class Truth(Strict):
    """The ground truth of a recording `x.npy`, stored beside it as `x.truth.json`. Frame ranges are half-open."""

    format_version: Literal[1] = 1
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
            for shot in self.recording.play():
                if not shot.number:
                    header = np.lib.format.header_data_from_array_1_0(shot.pixels)
                    header |= {"shape": (self.truth.frames, *shot.pixels.shape), "fortran_order": False}
                    np.lib.format.write_array_header_1_0(file, header)
                file.write(shot.pixels.tobytes())
        with atomic_write(truth_path(path)) as file:
            file.write(self.truth.model_dump_json().encode() + b"\n")
        if self.log:
            with atomic_write(log_path(path)) as file:
                np.savetxt(
                    file, np.column_stack([*self.log.values()]), "%.10g", ",", header=",".join(self.log), comments=""
                )
