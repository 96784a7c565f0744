"""The keys of the context, and their values as PLC gateways really write them."""

import math
import reprlib
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

from blast_agent.errors import InputError

LABELS = ("recipe", "build", "layer")
"""Names for what is being built. They change seldom, and hold until they do."""
AXES = ("x", "y", "z")
SIGNALS = (*AXES, "power", "speed")
"""The numbers that may change at every frame: position in mm, power in W and speed in mm/s."""
KEYS = ("laser_on", *LABELS, *SIGNALS)
NO_CONTEXT: Mapping[str, Any] = MappingProxyType({})

MAX_TEXT = 128
MAX_SIGNAL = 1e9
# Spreadsheets save a switch in their own language.
_PAIRS = """true/false on/off yes/no t/f ja/nein ein/aus wahr/falsch vrai/faux vero/falso verdadero/falso
    verdadeiro/falso waar/onwaar sant/falskt sand/falsk sann/usann tosi/epätosi prawda/fałsz pravda/nepravda
    igaz/hamis истина/ложь"""
_SWITCH = {word: not place for pair in _PAIRS.split() for place, word in enumerate(pair.split("/"))}
PADDING = " \t\r\n\0"  # PLC strings have a fixed length


class Context(dict[str, Any]):
    """The context at one moment, with its age."""

    age_s = 0.0
    """The seconds since the log or link last gave or confirmed any of the `SIGNALS`; 0 if that is not known."""


def age_of(context: Mapping[str, Any]) -> float:
    return getattr(context, "age_s", 0.0)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError
    return float(value)


def read_switch(value: Any) -> bool:
    """An on/off value, such as `1`, `"on"` or `"WAHR"`, as a bool. Raises `ValueError` for anything else."""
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


def _signal(value: Any) -> float:
    if not abs(number := _number(value)) <= MAX_SIGNAL:
        raise ValueError
    return number


FIELDS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "laser_on": (read_switch, "true, false, 1 or 0"),
    "recipe": (_name, f"a number or up to {MAX_TEXT} printable characters"),
    "build": (_name, f"a number or up to {MAX_TEXT} printable characters"),
    "layer": (_count, "a whole number"),
    **dict.fromkeys(SIGNALS, (_signal, "a number")),
}


def sift(values: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The usable values under known keys, in their proper types, and what was wrong with the others."""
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


def labels_of(context: Mapping[str, Any]) -> dict[str, Any]:
    return {key: context[key] for key in LABELS if key in context}


def position_of(context: Mapping[str, Any]) -> list[float | None] | None:
    """`[x, y, z]` to a micrometre, with None for an axis that is not known; None if no axis is."""
    position = [round(context[axis], 3) if axis in context else None for axis in AXES]
    return None if position == [None] * 3 else position


def split_signals(context: Mapping[str, Any]) -> tuple[dict[str, Any], list[float]]:
    """Split a context into the labels with `laser_on`, and a list of the `SIGNALS` with NaN for an unknown one."""
    slow = {key: value for key, value in context.items() if key not in SIGNALS}
    return slow, [math.nan if (value := context.get(key)) is None else value for key in SIGNALS]


def join_signals(slow: Mapping[str, Any], signals: Iterable[float], age_s: float) -> Mapping[str, Any]:
    """Undo `split_signals`."""
    known = {key: value for key, value in zip(SIGNALS, signals, strict=True) if math.isfinite(value)}
    if not (known or age_s):
        return slow
    context = Context(slow, **known)
    context.age_s = age_s
    return context
