"""The interface between the main loop and a link, which is a connection to the broker or to the controller."""

from collections import deque
from typing import NamedTuple, Protocol

from blast_agent.context.live import LiveContext
from blast_agent.status import Status
from blast_agent.watch.hold import HoldMessage

COMMANDS = 1000


class Inbox:
    """Where links leave what they hear, validated and from any thread, for the main loop."""

    def __init__(self) -> None:
        self.context = LiveContext()
        self.commands: deque[str | HoldMessage] = deque(maxlen=COMMANDS)


class Health(NamedTuple):
    """The state of a link's connection."""

    connected: bool
    protocol: str | None
    """The protocol with its version, such as "MQTT 5", while connected."""
    problem: str | None


class Link(Protocol):
    """A connection to the plant. It works on threads of its own: only `stop` waits for the network.

    Events and notices are not handed over. A link reads them from the store, which keeps them through an outage.
    """

    def start(self) -> None: ...

    def wake(self) -> None:
        """The store has a new event or notice."""

    def show(self, status: Status) -> None:
        """Take the newest status: five times a second, and at once when state, recipe or incidents change."""

    def telemetry(self, status: Status) -> None:
        """Take the status whose measurements are to be published, about once a second."""

    def health(self) -> Health: ...

    def stop(self) -> None:
        """Deliver what can be delivered in a few seconds, and leave."""
