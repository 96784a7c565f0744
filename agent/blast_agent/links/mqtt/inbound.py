"""Reading `context` and `command` messages, as PLC gateways really write them."""

import json
import re
import reprlib
from typing import Any

from blast_agent.context.fields import KEYS, PADDING
from blast_agent.context.messages import Message, Translator
from blast_agent.errors import InputError

MAX_BYTES = 16_384
COMMANDS = ("test", "reset")


def read_context(
    payload: bytes, translator: Translator, name: str = "", *, retained: bool
) -> tuple[Message, list[str]]:
    """The usable part of a message on `context`, or on `context/<name>`, and what was wrong with the rest."""
    said = _single(payload, name) if name else read_json(payload)
    if not isinstance(said, dict):
        raise InputError('it must be a JSON object, such as {"laser_on": true}')
    if said and not any(map(translator.key_of, said)):
        raise InputError(f"it has none of the keys {', '.join(KEYS)}")
    return translator.translate(said, retained=retained, sender="topics" if name else None)


def _single(payload: bytes, name: str) -> dict[str, Any]:
    """A bare value, or one in the envelope that gateways put round it: `{"value": 7, "timestamp": ...}`."""
    value: Any = _text(payload)
    if value.startswith(("{", '"')) or value == "null":
        value = read_json(payload)
    elif re.fullmatch(r"(0|[1-9]\d*)\.0+", value):  # A recipe number in a tag of type REAL.
        value = value.partition(".")[0]
    if not isinstance(value, dict):
        return {name: value}
    parts = {key.lower(): part for key, part in value.items()}
    if "value" not in parts:
        raise InputError('it must be a bare value, or an object with "value"')
    return {"time": parts.get("time", parts.get("timestamp")), name: parts["value"]}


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
