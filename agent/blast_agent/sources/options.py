"""How to read a source: the same keys in the settings file and after `#` on a command line."""

import os
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from blast_agent.errors import InputError
from blast_agent.sources.address import is_path, is_url, redact, split_options
from blast_agent.sources.reader import MAX_PIXELS


class SourceOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    fps: float | None = Field(
        default=None, ge=0.001, le=1e6, description="Frames a second; overrides the source."
    )
    frames: tuple[int, int | None] | None = Field(
        default=None, description="First frame, and the one to stop at."
    )
    shape: tuple[int, int] | None = Field(default=None, description="Height and width of a frame.")
    dtype: str | None = Field(default=None, description="Type of a raw pixel, such as uint16 or uint16be.")
    header: int = Field(default=0, ge=0, le=2**30, description="Bytes before the first raw frame.")
    frame_header: int = Field(default=0, ge=0, le=2**20, description="Bytes before each raw frame.")
    dataset: str | None = Field(default=None, description="The array to read from an npz, HDF5 or .mat file.")
    frame_axis: Literal["first", "last"] | None = Field(
        default=None, description="The axis that counts frames."
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="The decimal mark of text frames."
    )
    pattern: str | None = Field(default=None, description="The files of a folder to read, such as *.tif.")
    watch: bool = Field(default=False, description="Wait for new files in the folder.")
    telemetry_rows: int = Field(
        default=0, ge=0, le=64, description="Rows that are not picture, to be cut off."
    )
    telemetry_at: Literal["top", "bottom"] = Field(default="bottom", description="Where those rows are.")
    producer: str | None = Field(default=None, description="The GenTL producer (.cti) of a GenICam camera.")
    features: dict[str, bool | int | float | str] = Field(default={}, description="GenICam features to set.")

    @field_validator("fps", "header", "frame_header", "telemetry_rows", mode="before")
    @classmethod
    def _not_yes_or_no(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("expected a number")
        return value

    @field_validator("frames", mode="before")
    @classmethod
    def _parse_range(cls, value: Any) -> Any:
        if isinstance(value, str) and (match := re.fullmatch(r"\s*(\d{0,15}):(\d{0,15})\s*", value)):
            return int(match[1] or 0), int(match[2]) if match[2] else None
        if isinstance(value, str | int | float):  # YAML reads a bare 10:40 as the number 640.
            raise ValueError("expected START:STOP, such as 100:400; in a settings file write [100, 400]")
        return value

    @field_validator("frames")
    @classmethod
    def _check_range(cls, value: tuple[int, int | None] | None) -> tuple[int, int | None] | None:
        if value and (value[0] < 0 or (value[1] is not None and value[1] <= value[0])):
            raise ValueError("the range is empty; frames count from 0 and STOP must be above START")
        return value

    @field_validator("shape", mode="before")
    @classmethod
    def _parse_shape(cls, value: Any) -> Any:
        if isinstance(value, str) and (match := re.fullmatch(r"(\d{1,15})\s*[xX×]\s*(\d{1,15})", value)):
            return int(match[1]), int(match[2])
        if isinstance(value, str | int | float):
            raise ValueError("expected HEIGHTxWIDTH, such as 120x160")
        return value

    @field_validator("shape")
    @classmethod
    def _check_shape(cls, value: tuple[int, int] | None) -> tuple[int, int] | None:
        if value and (min(value) < 1 or value[0] * value[1] > MAX_PIXELS):
            raise ValueError(f"a frame must have between 1 and {MAX_PIXELS:,} pixels")
        return value

    @field_validator("dtype")
    @classmethod
    def _check_dtype(cls, value: str | None) -> str | None:
        if value is not None and not re.fullmatch(r"(u?int(8|16|32)|float(16|32|64))(le|be)?", value):
            raise ValueError(
                "expected uint8, uint16, int16, uint32, int32, float32 or the like; add be for big-endian"
            )
        return value

    @field_validator("features", mode="before")
    @classmethod
    def _parse_features(cls, value: Any) -> Any:
        if isinstance(value, str):
            return dict(pair.partition(":")[::2] for pair in value.split(","))
        return value

    @property
    def pixel_type(self) -> np.dtype | None:
        if self.dtype is None:
            return None
        name = self.dtype.removesuffix("le").removesuffix("be")
        return np.dtype(name).newbyteorder(">" if self.dtype.endswith("be") else "<")


class SourceSettings(SourceOptions):
    """The `source:` part of the service's settings."""

    uri: str = Field(min_length=1, repr=False, description="A file, folder, device, pipe or URL.")
    loop: bool = Field(default=False, description="Play a recording again and again.")

    @property
    def name(self) -> str:
        """For messages: holds no password."""
        return redact(split_options(self.uri)[0])

    def resolved(self, folder: Path) -> Self:
        """These settings with relative paths starting at `folder`. Links stay links, to be followed anew."""
        changes = {}
        if is_path(split_options(self.uri)[0]):
            changes["uri"] = _anchored(folder, self.uri)
        if self.producer:
            changes["producer"] = _anchored(folder, self.producer)
        return self.model_copy(update=changes)


def _anchored(folder: Path, name: str) -> str:
    # Path would raise on an unknown user, and would tidy the slashes among the options.
    return os.path.join(folder, os.path.expanduser(name))  # noqa: PTH111, PTH118


def parse_uri(uri: str, options: SourceOptions | None = None) -> tuple[str, SourceOptions]:
    """The bare address, and `options` overlaid with those that follow its `#`."""
    address, given = split_options(uri)
    known = list(SourceOptions.model_fields)
    base = options.model_dump(include=set(known)) if options else {}
    try:
        return address, SourceOptions.model_validate(base | given)
    except ValidationError as error:
        problems = []
        for item in error.errors():
            key = str(item["loc"][0])
            if item["type"] == "extra_forbidden":
                near = get_close_matches(key, known, n=1)
                hint = f"did you mean {near[0]}?" if near else f"the options are {', '.join(known)}"
                # In a URL, what follows the # may be the rest of a password.
                problems.append(f"unknown option{'' if is_url(address) else ' ' + key}; {hint}")
            else:
                problems.append(f"option {key}: {item['msg'].removeprefix('Value error, ')}")
        raise InputError(f"{redact(address)}: {'; '.join(problems)}") from None
