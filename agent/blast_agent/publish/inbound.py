"""Reading `context` and `command` messages, as PLC gateways really write them."""

import json
import reprlib
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

from blast_agent.errors import InputError

MAX_BYTES = 16_384
MAX_TEXT = 128
COMMANDS = ("test", "reset")
_SWITCH = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}
_PADDING = " \t\r\n\0"  # PLC strings have a fixed length


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError
    return float(value)


def _switch(value: Any) -> bool:
    if (word := str(value).lower()) in _SWITCH:
        return _SWITCH[word]
    if _number(value) not in (0, 1, -1):  # true is −1 in OPC Classic and Visual Basic
        raise ValueError
    return _number(value) != 0


def _name(value: Any) -> str:
    if not isinstance(value, str):
        whole = _number(value) == int(_number(value))
        value = str(int(value) if whole else value)
    if len(value) > MAX_TEXT or not all(c.isprintable() or unicodedata.category(c) == "Zs" for c in value):
        raise ValueError
    return str(value)


def _count(value: Any) -> int:
    if not (number := _number(value)).is_integer() or abs(number) >= 2**31:
        raise ValueError
    return int(number)


_FIELDS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "laser_on": (_switch, "true, false, 1 or 0"),
    "recipe": (_name, f"a number or up to {MAX_TEXT} printable characters"),
    "build": (_name, f"a number or up to {MAX_TEXT} printable characters"),
    "layer": (_count, "a whole number"),
}


def _sift(values: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    context, faults = {}, []
    for key, value in values.items():
        if (key := str(key).strip().lower()) not in _FIELDS:
            continue
        convert, expected = _FIELDS[key]
        if isinstance(value, str):
            value = value.strip(_PADDING)
        try:
            context[key] = None if value is None or value == "" else convert(value)
        except (ValueError, OverflowError):
            faults.append(f"{key} must be {expected}, not {reprlib.repr(value)}")
    return context, faults


def parse_context(values: Mapping[str, Any]) -> dict[str, Any]:
    """The known keys of `values` in their proper types. None, or empty text, means "no longer known".

    >>> parse_context({"laser_on": 1, "recipe": 7.0, "layer": "12", "timestamp": 0})
    {'laser_on': True, 'recipe': '7', 'layer': 12}
    """
    context, faults = _sift(values)
    if faults:
        raise InputError("; ".join(faults))
    return context


def read_context(payload: bytes, *, retained: bool) -> tuple[dict[str, Any], list[str]]:
    """The usable part of a `context` message, and what was wrong with the rest.

    A retained message may be days old. It still names the recipe, but cannot say that the laser is on now.
    """
    values = read_json(payload)
    if not isinstance(values, dict):
        raise InputError('it must be a JSON object, such as {"laser_on": true}')
    context, faults = _sift(values)
    if values and not context and not faults:
        raise InputError(f"it has none of the keys {', '.join(_FIELDS)}")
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
    return text.strip(_PADDING)
