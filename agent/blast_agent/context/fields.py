"""The keys of the context, and their values as PLC gateways really write them."""

import reprlib
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

from blast_agent.errors import InputError

MAX_TEXT = 128
_SWITCH = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}
PADDING = " \t\r\n\0"  # PLC strings have a fixed length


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


FIELDS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "laser_on": (_switch, "true, false, 1 or 0"),
    "recipe": (_name, f"a number or up to {MAX_TEXT} printable characters"),
    "build": (_name, f"a number or up to {MAX_TEXT} printable characters"),
    "layer": (_count, "a whole number"),
}


def sift(values: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    context, faults = {}, []
    for key, value in values.items():
        if (key := str(key).strip().lower()) not in FIELDS:
            continue
        convert, expected = FIELDS[key]
        if isinstance(value, str):
            value = value.strip(PADDING)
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
    context, faults = sift(values)
    if faults:
        raise InputError("; ".join(faults))
    return context
