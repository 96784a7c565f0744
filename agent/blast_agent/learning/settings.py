"""What can be asked of the learning of a bundle. docs/training.md lists the keys."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator

from blast_agent.errors import InputError
from blast_agent.userfiles import Strict

MIN_SIDE, MAX_CELLS = 2, 1280 * 1024
Probability = Annotated[float, Field(ge=0, le=1)]


class LearnSettings(Strict):
    """Each has a default."""

    grid: Literal["auto", "native"] | tuple[PositiveInt, PositiveInt] = "auto"
    pose: Literal["auto", "none", "shift", "turn"] = "auto"
    """Whether the view follows the pool (`shift`, and alike `turn`). By default it follows only one that travels."""
    roi: tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt] | None = None
    """The region of interest: x, y, width and height in source pixels."""
    mask: Path | None = None
    """A picture of the frame's size; black pixels are not watched."""
    hours_per_false_alarm: float = Field(8.0, ge=0.001, le=1e6)
    on_delay_s: float = Field(0.1, ge=0, le=60)
    """How long a change must have lasted before it raises an alarm."""
    clear_s: float = Field(2.0, ge=0, le=86_400)
    """How long the process must be good again before the alarm clears."""
    hazard: Probability | Annotated[list[Probability], Field(min_length=1)] | None = None
    """The prior probability of a change at a step. The paper's models also take a list, by run length."""

    def most_cells(self, pixels: int) -> float:
        """For `grid: auto`, in a region of so many pixels."""
        return min(max(pixels / 16, 1100), 3100)

    def check_grid(self, grid: tuple[int, int]) -> None:
        """Raise `InputError` if the model cannot be fitted on it."""
        if min(grid) < MIN_SIDE or math.prod(grid) > MAX_CELLS:
            raise InputError(
                f"grid {grid[0]}x{grid[1]} must have at least {MIN_SIDE} cells a side and at most {MAX_CELLS:,} in all."
            )

    @field_validator("grid", mode="before")
    @classmethod
    def _parse_grid(cls, value: Any) -> Any:
        if not isinstance(value, str) or value in ("auto", "native"):
            return value
        if match := re.fullmatch(r"\s*([1-9]\d{0,5})\s*[xX×]\s*([1-9]\d{0,5})\s*", value):
            return int(match[1]), int(match[2])
        raise ValueError("give HEIGHTxWIDTH such as 32x32, or native, or auto")

    @field_validator("roi", mode="before")
    @classmethod
    def _parse_roi(cls, value: Any) -> Any:
        parts = re.split(r"[,\s]+", value.strip(" []")) if isinstance(value, str) else value
        if isinstance(parts, list | tuple) and len(parts) != 4:
            raise ValueError("give four numbers of pixels: x, y, width, height")
        return parts
