"""What a request asks for, checked. Bad input raises `BadRequestError`, whose text the viewer is shown."""

import json
import math
from collections.abc import Collection, Mapping
from typing import Any

from starlette.requests import Request

BODY_BYTES = 64_000
LATEST_TIME = 1e11


class BadRequestError(Exception):
    def __init__(self, text: str, status: int = 400) -> None:
        super().__init__(text)
        self.status = status


class Query:
    """An address's query. A key that is empty counts as absent."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self._values = values

    def text(self, key: str) -> str | None:
        return self._values.get(key) or None

    def choice(self, key: str, choices: Collection[str]) -> Any:
        if (value := self.text(key)) is not None and value not in choices:
            raise BadRequestError(f"`{key}` must be one of {', '.join(choices)}.")
        return value

    def whole(self, key: str) -> int | None:
        if (value := self.text(key)) is None:
            return None
        if len(value) > 18 or not value.removeprefix("-").isdecimal():
            raise BadRequestError(f"`{key}` must be a whole number.")
        return int(value)

    def time(self, key: str) -> float | None:
        if (value := self.text(key)) is None:
            return None
        try:
            seconds = float(value)
        except ValueError:
            seconds = math.nan
        if not 0 <= seconds < LATEST_TIME:
            raise BadRequestError(f"`{key}` must be a time after 1970, in Unix seconds.")
        return seconds

    def region(self, key: str) -> list[int] | None:
        if (value := self.text(key)) is None:
            return None
        parts = value.split(",")
        if len(parts) != 4 or not all(part.isdecimal() and len(part) < 7 for part in parts):
            raise BadRequestError(f"`{key}` must be x,y,width,height in pixels.")
        return [int(part) for part in parts]


async def text_fields(request: Request, *keys: str) -> dict[str, str]:
    """The body: a JSON object with text under any of `keys`."""
    body = b""
    async for piece in request.stream():
        if len(body := body + piece) > BODY_BYTES:
            raise BadRequestError(f"A request may have at most {BODY_BYTES:,} bytes.", 413)
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or not all(key in keys and isinstance(fields[key], str) for key in fields):
        raise BadRequestError(f"Send a JSON object with text under any of {', '.join(keys)}.")
    return fields
