"""What a Sparkplug host writes to the agent's metrics: the machine's context, and acknowledgements."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from blast_agent.context.fields import parse_context
from blast_agent.context.messages import Message, Translator
from blast_agent.errors import InputError
from blast_agent.hold import Acknowledgement
from blast_agent.links.sparkplug.payload import ACKNOWLEDGE, CONTEXT, WRITABLE

SENDER = "sparkplug"


class Commands:
    """Applies the writes in NCMD messages.

    `echo` has the value that each writable metric now holds, since a host waits to see its write come back.
    """

    def __init__(
        self,
        translator: Translator,
        on_context: Callable[[Message], None],
        on_command: Callable[[Acknowledgement], None],
    ) -> None:
        self.echo: dict[str, Any] = dict.fromkeys(WRITABLE) | {ACKNOWLEDGE: False}
        self._translator, self._on_context, self._on_command = translator, on_context, on_command

    def obey(self, metrics: list[tuple[str, Any, int]]) -> None:
        """Take the metrics of one NCMD. Raises `InputError` for the bad values, having used the good."""
        samples: dict[int, dict[str, Any]] = defaultdict(dict)
        for name, value, unix_ms in metrics:
            if name == ACKNOWLEDGE:
                self.echo[name] = value in (True, "true")
                if self.echo[name]:
                    self._on_command(Acknowledgement("a Sparkplug host"))
            elif name in WRITABLE:
                key = name.removeprefix(CONTEXT)
                samples[unix_ms][key] = value
                with suppress(InputError):
                    self.echo[name] = parse_context({key: value}).get(key, str(value)[:64])
        faults = []
        for unix_ms, said in sorted(samples.items()):
            message, wrong = self._translator.convert(said, unix_s=unix_ms / 1000 or None, sender=SENDER)
            self._on_context(message)
            faults += wrong
        if faults:
            raise InputError("; ".join(faults))
