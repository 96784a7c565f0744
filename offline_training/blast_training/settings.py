"""The settings of `blast-train fit`, which docs/training.md lists. Each has a default."""

from typing import Literal

from pydantic import Field

from blast_agent.learning.settings import LearnSettings
from blast_agent.sources import SourceOptions
from blast_agent.userfiles import Strict
from blast_training.prior.basis import choose_basis


class PriorSettings(Strict):
    """The settings of the DGMRF prior."""

    filter: Literal["plus", "seq"] = "plus"
    layers: int = Field(3, ge=1, le=8)
    intercept: Literal["centred", "scalar", "image"] = "centred"
    """The form of each layer's bias: one number (`scalar`), or one for each cell (`image`, as in the paper).

    `centred` trains as `scalar`. For the `paper` model it then refits μ₀, σ² and the scale of D to the references.
    """
    seed: int = Field(0, ge=0, lt=2**63)


class TrainSettings(LearnSettings, PriorSettings):
    """All the settings of `fit`. They come from a YAML file, and flags override it."""

    model: Literal["calibrated", "paper", "unstructured"] = "calibrated"
    fps: float | None = Field(None, gt=0, le=100_000)
    basis: Literal["auto", "dense", "cosine"] = "auto"
    window: int = Field(100, ge=2, le=10_000)
    """The longest run length, in frames, that the paper's models track: the paper's R."""
    source: SourceOptions = SourceOptions()

    def most_cells(self, pixels: int) -> float:
        return super().most_cells(pixels) if self.model == "calibrated" else 4096

    def check_grid(self, grid: tuple[int, int]) -> None:
        super().check_grid(grid)
        choose_basis(grid, self)
