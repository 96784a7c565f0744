"""What passes between the agent and the page's server, over a socket pair.

The server says that it is ready with one byte, and gets the listening socket in return. Then come messages from
the agent, each JSON with some arrays: an `Order` first, and after it the live view. The server's own messages are
lines of JSON.
"""

import json
import struct
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypedDict

import numpy as np

_LENGTH = struct.Struct("<I")


class Order(TypedDict):
    """What the server is to serve, and to whom."""

    host: str
    names: list[str]
    token: str | None
    allow_writes: bool | None
    state_dir: str | None
    """None while only aiming."""
    evidence_mb: float
    bundles: dict[str, str]
    """The files that the settings name, by recipe. The default's key is empty."""


def pack(content: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> list[bytes | memoryview]:
    """One message, in pieces that share the arrays' memory where they can."""
    layout = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    head = json.dumps([content, layout]).encode()
    bodies = (np.ascontiguousarray(array).reshape(-1).view(np.uint8).data for array in arrays.values())
    return [_LENGTH.pack(len(head)) + head, *bodies]


async def unpack(read: Callable[[int], Awaitable[bytes]]) -> tuple[Any, dict[str, np.ndarray]]:
    """The next message. `read` gives exactly as many bytes as it is asked for."""
    (length,) = _LENGTH.unpack(await read(_LENGTH.size))
    content, layout = json.loads(await read(length), parse_constant=lambda _: None)
    arrays = {}
    for name, dtype, shape in layout:
        body = await read(np.dtype(dtype).itemsize * int(np.prod(shape)))
        arrays[name] = np.frombuffer(body, dtype).reshape(shape)
    return content, arrays
