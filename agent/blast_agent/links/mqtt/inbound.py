"""Reading `context` and `command` messages, as PLC gateways really write them."""

import json
import re
import reprlib
from typing import Any

from blast_agent.context.fields import KEYS, PADDING, read_switch
from blast_agent.context.messages import Message, Translator
from blast_agent.errors import InputError
from blast_agent.support.text import decode
from blast_agent.watch.hold import TOPIC, Acknowledgement, Level

MAX_BYTES = 16_384
COMMANDS = ("test", "reset", "acknowledge")


def read_context(
    payload: bytes, translator: Translator, name: str = "", *, retained: bool
) -> tuple[Message, list[str]]:
    """The usable part of a message on `context`, or on `context/<name>`, and what was wrong with the rest."""
    text = _text(payload, translator.encoding)
    said = _single(text, name) if name else _json(text)
    if not isinstance(said, dict):
        raise InputError('it must be a JSON object, such as {"laser_on": true}')
    if not (named := translator.rename(said)) and said:
        raise InputError(f"it has none of the keys {', '.join((*KEYS, *translator.signals))}")
    return translator.convert(named, retained=retained, sender="topics" if name else None)


def _single(text: str, name: str) -> dict[str, Any]:
    """A bare value, or one in the envelope that gateways put round it: `{"value": 7, "timestamp": ...}`."""
    value: Any = text
    if value.startswith(("{", '"')) or value == "null":
        value = _json(text)
    elif re.fullmatch(r"(0|[1-9]\d*)\.0+", value):  # A recipe number in a tag of type REAL.
        value = value.partition(".")[0]
    if not isinstance(value, dict):
        return {name: value}
    parts = {key.lower(): part for key, part in value.items()}
    if "value" not in parts:
        raise InputError('it must be a bare value, or an object with "value"')
    stated = parts.get("time", parts.get("timestamp"))
    value = "bad quality" if _is_doubted(parts.get("quality")) else parts["value"]
    return {name: value} | ({} if stated is None else {"time": stated})


def _is_doubted(quality: Any) -> bool:
    """By a word or a switch, or by a code of OPC Classic. Its 0, which is bad, is good in OPC UA, and says nothing."""
    if isinstance(quality, str):
        return quality.lower().startswith(("bad", "uncertain", "stale"))
    return quality is False or (type(quality) is int and 0 < quality < 192)


def read_command(payload: bytes, *, retained: bool) -> str | Acknowledgement:
    """The command in `test`, `"test"` or `{"command": "test"}`. An acknowledgement may give `id` and `by`."""
    _refuse_retained(retained)
    word: Any = _text(payload)
    details: dict[str, Any] = {}
    if word.startswith(("{", '"')):
        word = read_json(payload)
        details = word if isinstance(word, dict) else {}
        word = details.get("command", word)
    if not isinstance(word, str) or word.lower() not in COMMANDS:
        raise InputError(f"it must be {', '.join(COMMANDS[:-1])} or {COMMANDS[-1]}, not {reprlib.repr(word)}")
    if word.lower() == "acknowledge":
        return Acknowledgement(str(details.get("by") or ""), str(details["id"]) if details.get("id") else None)
    return word.lower()


def read_acknowledge_bit(payload: bytes, *, retained: bool) -> Level:
    """The value on `command/acknowledge`, a plain bit for gateways that can only mirror a PLC's tags."""
    _refuse_retained(retained)
    try:
        return Level(TOPIC, float(read_switch(_single(_text(payload), "bit")["bit"])))
    except (ValueError, OverflowError):
        raise InputError("it must be 1, 0, true or false") from None


def _refuse_retained(retained: bool) -> None:
    if retained:
        raise InputError("it is retained, and would run again at every connection; send it without retain")


def read_json(payload: bytes) -> Any:
    return _json(_text(payload))


def _json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise InputError("it is not JSON" + "; send UTF-8, or set `context.live_encoding`" * ("\0" in text)) from None


def _text(payload: bytes, encoding: str | None = None) -> str:
    if len(payload) > MAX_BYTES:
        raise InputError(f"it has {len(payload)} bytes, and the limit is {MAX_BYTES}")
    return decode(payload, encoding).strip(PADDING)
