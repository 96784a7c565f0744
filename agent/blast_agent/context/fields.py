"""The keys of the context, and their values as PLC gateways really write them."""

import math
import re
import reprlib
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any

from blast_agent.errors import InputError
from blast_agent.support.text import UNDECODED

LABELS = ("recipe", "build", "layer")
"""Names for what is being built. They change seldom, and hold until they do."""
AXES = ("x", "y", "z")
SIGNALS = (*AXES, "power", "speed")
"""The numbers that may change at every frame: position in mm, power in W and speed in mm/s."""
KEYS = ("laser_on", *LABELS, *SIGNALS)
COMMANDED = ("laser_on", "power", "speed")
"""What the model takes as evidence. It is given only while it is known to hold."""
NO_CONTEXT: Mapping[str, Any] = MappingProxyType({})

MAX_TEXT = 128
MAX_SIGNAL = 1e9
# Spreadsheets save a switch in their own language.
_PAIRS = """true/false on/off yes/no t/f ja/nein ein/aus wahr/falsch vrai/faux vero/falso verdadero/falso
    verdadeiro/falso waar/onwaar sant/falskt sand/falsk sann/usann tosi/epätosi prawda/fałsz pravda/nepravda
    igaz/hamis истина/ложь"""
_SWITCH = {word: not place for pair in _PAIRS.split() for place, word in enumerate(pair.split("/"))}
PADDING = " \t\r\n\0"  # PLC strings have a fixed length
ABSENT = re.compile(
    r"[-–—.]*|[(<\[]?(na|n/a|n\.\s?[av]\.|k\.\s?a\.|nat|null|nil|none|undefined|missing|empty|no value)[)>\]]?"
    r"|#n/a|#nv|\\n|[-+]?(nan(\(s?nan\)|\(ind\))?|1\.#(qnan|snan|ind)0*)",
    re.I,
)
"""How programs, spreadsheets and databases write that there is no value."""
FAILED = re.compile(
    r"[?*#]+|#[^\W\d][\w/]*[!?]|[-+]?(inf|infinity|1\.#inf0*)|err|error|invalid|unknown|unavailable|uncertain"
    r"|bad([ _]?(input|quality|value))?|no data|not connect(ed)?|(i/o )?timeout|comm fail",
    re.I,
)
"""How loggers and gateways write that they could not get one."""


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
    if UNDECODED in value:
        raise UnicodeError
    if len(value) > MAX_TEXT or not all(c.isprintable() or unicodedata.category(c) == "Zs" for c in value):
        raise ValueError
    return unicodedata.normalize("NFC", value)  # macOS writes an ü as two characters.


def _count(value: Any) -> int:
    if not (number := _number(value)).is_integer() or abs(number) >= 2**31:
        raise ValueError
    return int(number)


def _further(value: Any) -> float:
    """A further signal may be a switch, such as that of a gas valve."""
    return float(_SWITCH[word]) if (word := str(value).lower()) in _SWITCH else _signal(value)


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


def sift(values: Mapping[str, Any], further: Collection[str] = ()) -> tuple[dict[str, Any], list[str]]:
    """The usable values under our keys and the `further` signals, in their proper types, and what was wrong.

    What is no value comes as None, except that a label which could not be read is left out, and so stays as it was.
    """
    context: dict[str, Any] = {}
    faults = []
    for key, value in values.items():
        if key not in further and (key := str(key).strip().lower()) not in FIELDS:
            continue
        convert, expected = FIELDS.get(key, (_further, "a number"))
        if isinstance(value, str):
            value = value.strip(PADDING)
        try:
            if isinstance(value, str) and FAILED.fullmatch(value):
                raise ValueError
            is_absent = value is None or (isinstance(value, str) and ABSENT.fullmatch(value))
            context[key] = None if is_absent else convert(value)
        except UnicodeError:
            faults.append(f"{key} {reprlib.repr(value)} does not decode; send UTF-8, or set `context.live_encoding`")
        except (ValueError, OverflowError):
            faults.append(f"{key} must be {expected}, not {reprlib.repr(value)}")
            context |= {} if key in LABELS else {key: None}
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


def recipe_name(name: Any) -> str:
    """A recipe that the settings list, as a machine's message gives it."""
    if (recipe := parse_context({"recipe": name})["recipe"]) is None:
        raise InputError(f"{name!r} stands for no value, and cannot be a recipe; rename it")
    return str(recipe)


def further_of(context: Mapping[str, Any]) -> dict[str, float]:
    """The further signals, which stand beside our own keys under the names that the settings give them."""
    return {key: value for key, value in context.items() if key not in FIELDS and isinstance(value, float)}


def labels_of(context: Mapping[str, Any]) -> dict[str, Any]:
    return {key: context[key] for key in LABELS if key in context}


def position_of(context: Mapping[str, Any]) -> list[float | None] | None:
    """`[x, y, z]` to a micrometre, with None for an axis that is not known; None if no axis is."""
    position = [round(context[axis], 3) if axis in context else None for axis in AXES]
    return None if position == [None] * 3 else position


def split_signals(context: Mapping[str, Any]) -> tuple[dict[str, Any], list[float]]:
    """Split a context into all but the `SIGNALS`, and a list of those with NaN for an unknown one."""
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
