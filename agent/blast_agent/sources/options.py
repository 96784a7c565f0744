"""How to read a source: the same keys in the settings file and after `#` on a command line."""

import re
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import quote, urlencode

import numpy as np
from pydantic import Field, field_validator

from blast_agent.errors import InputError
from blast_agent.sources.address import is_path, is_url, redact, split_options
from blast_agent.sources.reader import MAX_PIXELS
from blast_agent.support.text import Encoding
from blast_agent.userfiles import Strict, anchored, validate

TELEMETRY_ROWS = {(122, 160): 2, (61, 80): 1, (63, 80): 3, (258, 320): 2, (514, 640): 2}
"""Frame sizes at which Lepton and Boson cores add rows of telemetry, and how many."""


class SourceOptions(Strict):
    """The options of a source. docs/sources.md explains each key."""

    fps: float | None = Field(default=None, ge=0.001, le=1e6)
    frames: tuple[int, int | None] | None = None
    shape: tuple[int, int] | None = None
    dtype: str | None = None
    header: int = Field(default=0, ge=0, le=2**30)
    frame_header: int = Field(default=0, ge=0, le=2**20)
    dataset: str | None = None
    frame_axis: Literal["first", "last"] | None = None
    channel: int | None = Field(default=None, ge=0, le=1000)
    orientation: Literal["upright", "stored"] = "upright"
    decimal: Literal["point", "comma"] | None = None
    encoding: Encoding | None = None
    pattern: str | None = None
    watch: bool = False
    telemetry_rows: int = Field(default=0, ge=0, le=64)
    telemetry_at: Literal["top", "bottom"] = "bottom"
    ca_file: str | None = None
    producer: str | None = None
    context: str | None = None
    context_start: str | None = None
    context_map: str | None = None
    features: dict[str, bool | int | float | str] = Field(default={})

    @field_validator("fps", "header", "frame_header", "channel", "telemetry_rows", mode="before")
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
            raise ValueError("expected uint8, uint16, int16, uint32, int32, float32 or the like; add be for big-endian")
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

    uri: str = Field(repr=False)
    loop: bool = False

    @field_validator("uri")
    @classmethod
    def _not_empty(cls, uri: str) -> str:
        if not uri:  # `min_length` would refuse a file name that is not valid Unicode.
            raise ValueError("is empty; give a file, folder, camera or URL")
        return uri

    @property
    def name(self) -> str:
        """The source's name for messages. It holds no password."""
        return redact(split_options(self.uri)[0])

    def resolved(self, folder: Path) -> Self:
        """These settings with relative paths starting at `folder`. Links stay links, to be followed anew."""
        changes = {}
        address, given = split_options(self.uri)
        uri = self.uri
        if files := {key: anchored(folder, given[key]) for key in ("context", "context_map") if given.get(key)}:
            changes["uri"] = uri = f"{address}#{urlencode(given | files, quote_via=quote)}"
        if is_path(address):
            changes["uri"] = anchored(folder, uri)
        for key in ("ca_file", "producer", "context", "context_map"):
            if name := getattr(self, key):
                changes[key] = anchored(folder, name)
        return self.model_copy(update=changes)


def parse_uri(uri: str, options: SourceOptions | None = None) -> tuple[str, SourceOptions]:
    """The bare address, and `options` overlaid with those that follow its `#`."""
    address, given = split_options(uri)
    known = list(SourceOptions.model_fields)
    if is_url(address) and given.keys() - known:  # Not quoted: it may be the rest of a password.
        raise InputError(f"{redact(address)}: unknown option; the options are {', '.join(known)}.")
    base = options.model_dump(include=set(known)) if options else {}
    return address, validate(base | given, SourceOptions, f"Options of {redact(address)}")
