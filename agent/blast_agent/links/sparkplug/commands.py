"""What a Sparkplug host writes to the agent's metrics: the machine's context, and acknowledgements."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from blast_agent.context.fields import read_switch, sift
from blast_agent.context.messages import Feed, Message, Translator
from blast_agent.errors import InputError
from blast_agent.links.sparkplug.payload import ACKNOWLEDGE, CONTEXT, WRITABLE
from blast_agent.watch.hold import METRIC, Level

SENDER = "sparkplug"


class Commands:
    """Applies the writes in NCMD messages.

    `echo` has the value that each writable metric now holds, since a host waits to see its write come back.
    """

    def __init__(
        self,
        translator: Translator,
        on_context: Callable[[Message], None],
        on_command: Callable[[Level], None],
    ) -> None:
        further = (CONTEXT + name for name in translator.signals)
        self.echo: dict[str, Any] = dict.fromkeys([*WRITABLE, *further]) | {ACKNOWLEDGE: False}
        self.feed = Feed(on_context)
        self._translator, self._on_command = translator, on_command

    def obey(self, metrics: list[tuple[str, Any, int]]) -> None:
        """Take the metrics of one NCMD. Raises `InputError` for the bad values, having used the good."""
        samples: dict[int, dict[str, Any]] = defaultdict(dict)
        faults = []
        for name, value, unix_ms in metrics:
            if name == ACKNOWLEDGE:
                try:
                    self.echo[name] = read_switch(value)
                    self._on_command(Level(METRIC, float(self.echo[name])))
                except (ValueError, OverflowError):
                    faults.append(f"{name} must be true or false")
            elif name in self.echo:
                key = name.removeprefix(CONTEXT)
                samples[unix_ms][key] = value
                known = sift({key: value}, self._translator.signals)[0]
                self.echo[name] = str(value)[:64] if key == "time" else known.get(key, self.echo[name])
        for unix_ms, said in sorted(samples.items()):
            message, wrong = self._translator.convert(said, unix_s=unix_ms / 1000 or None, sender=SENDER)
            self.feed.hear(message)
            faults += wrong
        if faults:
            raise InputError("; ".join(faults))
