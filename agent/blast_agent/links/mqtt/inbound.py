"""Reading `context` and `command` messages, as PLC gateways really write them."""

import json
import reprlib
from typing import Any

from blast_agent.context.fields import FIELDS, PADDING, sift
from blast_agent.errors import InputError

MAX_BYTES = 16_384
COMMANDS = ("test", "reset")


def read_context(payload: bytes, *, retained: bool) -> tuple[dict[str, Any], list[str]]:
    """The usable part of a `context` message, and what was wrong with the rest.

    A retained message may be days old. It still names the recipe, but cannot say that the laser is on now.
    """
    values = read_json(payload)
    if not isinstance(values, dict):
        raise InputError('it must be a JSON object, such as {"laser_on": true}')
    context, faults = sift(values)
    if values and not context and not faults:
        raise InputError(f"it has none of the keys {', '.join(FIELDS)}")
    if retained:
        context.pop("laser_on", None)
    return context, faults


def read_command(payload: bytes, *, retained: bool) -> str:
    """The name in `test`, `"test"` or `{"command": "test"}`."""
    if retained:
        raise InputError("it is retained, and would run again at every connection; send it without retain")
    word: Any = _text(payload)
    if word.startswith(("{", '"')):
        word = read_json(payload)
        word = word.get("command") if isinstance(word, dict) else word
    if not isinstance(word, str) or word.lower() not in COMMANDS:
        raise InputError(f"it must be {' or '.join(COMMANDS)}, not {reprlib.repr(word)}")
    return word.lower()


def read_json(payload: bytes) -> Any:
    text = _text(payload)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise InputError("it is not JSON") from None


def _text(payload: bytes) -> str:
    if len(payload) > MAX_BYTES:
        raise InputError(f"it has {len(payload)} bytes, and the limit is {MAX_BYTES}")
    try:
        text = payload.decode(json.detect_encoding(payload))
    except UnicodeDecodeError:
        text = payload.decode("cp1252", errors="replace")
    return text.strip(PADDING)
