"""A live message from the machine, in our keys and units, with the time that it states."""

import reprlib
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from blast_agent.context.fields import LABELS, SIGNALS, sift
from blast_agent.context.settings import ContextSettings
from blast_agent.context.times import read_time
from blast_agent.tables.table import plain_name


class Pace(NamedTuple):
    """The intervals that a server has granted."""

    lag_s: float
    """A change is reported within this time."""
    word_s: float
    """Something is said this often, if only that nothing has changed."""


class Message(NamedTuple):
    """One live message of context."""

    values: dict[str, Any]
    """Under our keys and in our units. None says that a value is no longer known."""
    arrived: float
    """The time of arrival, by `time.monotonic`."""
    age_s: float | None = None
    """How long before their arrival the values held, if the machine's clock is right. None if it states no time."""
    sender: str | None = None
    """The sender's name if it reports only changes, else None.

    Each of its messages then confirms its earlier values.
    """
    pace: Pace | None = None
    """What the sender has promised, if it is a server that reports every change."""

    @classmethod
    def now(
        cls, values: dict[str, Any], unix_s: float | None = None, sender: str | None = None, pace: Pace | None = None
    ) -> "Message":
        """A message that arrives now. `unix_s` is the time that it states, if any."""
        return cls(values, time.monotonic(), None if unix_s is None else time.time() - unix_s, sender, pace)


class Feed:
    """Passes on one link's messages, and takes back all but the labels when the link is lost."""

    def __init__(self, hear: Callable[[Message], None]) -> None:
        self._hear = hear
        self._told: dict[str, Message] = {}
        self._last = 0.0

    def hear(self, message: Message) -> None:
        self._told |= {key: message for key in message.values if key not in LABELS}
        self._last = message.arrived
        self._hear(message)

    def lose(self) -> None:
        """Nothing is known from the link's last word on.

        A laser that is off is left to time out: with a bundle that cannot tell, its darkness would be a fault.
        """
        told, self._told = self._told, {}
        for key, message in told.items():
            if message.values[key] is not False:
                self._hear(message._replace(values={key: None}, arrived=self._last, age_s=None))


class Translator:
    """Reads what a machine sends under its own names, in its own units and by its own clock."""

    def __init__(self, settings: ContextSettings | None = None) -> None:
        self._settings = settings = settings or ContextSettings()
        self.signals = tuple(settings.signals)
        """The names of the further signals."""
        self.encoding = settings.live_encoding
        self._keys = settings.keys_by_name()
        self._scales = {key: settings.scale(key) for key in SIGNALS if key in settings.units}
        self._time_scale = settings.scale("time") if "time" in settings.units else None

    def rename(self, said: Mapping[str, Any]) -> dict[str, Any]:
        """The values whose names stand for any of our keys, under those keys."""
        return {key: value for name, value in said.items() if (key := self._keys.get(plain_name(name)))}

    def convert(
        self,
        named: Mapping[str, Any],
        *,
        retained: bool = False,
        unix_s: float | None = None,
        sender: str | None = None,
    ) -> tuple[Message, list[str]]:
        """The usable part of a renamed message, and what was wrong with the rest. `unix_s` is its envelope's time.

        A retained message may be days old. It still names the recipe, but cannot say what the machine does now.
        """
        values, faults = sift(named, self.signals)
        if retained:
            return Message.now({key: values[key] for key in LABELS if key in values}), faults
        for key, scale in self._scales.items():
            if values.get(key) is not None:
                values[key] *= scale
        if (stated := named.get("time")) not in (None, ""):
            try:
                unix_s = read_time(stated, self._settings.zone, self._settings.dates, self._time_scale).seconds
            except ValueError:
                faults.append(f"time must be ISO 8601 or Unix seconds, not {reprlib.repr(stated)}")
        return Message.now(values, unix_s, sender), faults
