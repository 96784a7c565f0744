"""A thread that keeps one connection to the broker alive, whatever happens to it."""

import logging
import select
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from paho.mqtt.reasoncodes import ReasonCode

from blast_agent.errors import InputError
from blast_agent.links.mqtt.connection import TAKEN_OVER, Bell, BrokerError, Connection, Inbound, Will, connect
from blast_agent.links.mqtt.settings import MqttSettings
from blast_agent.status import PlantStatus

log = logging.getLogger(__name__)

TICK_S = 0.25
FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 2.0
STEADY_S = 10.0
"""A connection that ends sooner than this counts towards flapping."""
FLAPS = 3
QUIET_S = 60.0
"""The least time in seconds between two logged complaints about one inbound topic."""


class StartOver(Exception):
    """Raised by `received` to disconnect cleanly and connect again."""


class Session(ABC):
    """A thread that connects to the broker, and reconnects with back-off.

    Each subclass speaks one protocol. The methods that it overrides run on this thread, except `start`.
    """

    leaves_with_will = False
    """Whether a deliberate MQTT 5 disconnection asks the broker to send the will all the same."""

    def __init__(self, settings: MqttSettings, client_id: str, status: Callable[[], PlantStatus]) -> None:
        self.settings, self.client_id, self.status = settings, client_id, status
        self.protocol: str | None = None
        """The MQTT version while connected, else None."""
        self.telemetry: dict[str, Any] | None = None
        self.problems: dict[str, str] = {}
        self._bell = Bell()
        self._stop_by: float | None = None
        self._flaps = 0
        self._just_refused = self._left = False
        self._complained: dict[str, float] = {}
        self._thread = threading.Thread(target=self._run, name=client_id, daemon=True)

    @abstractmethod
    def will(self) -> Will: ...

    def connect_sent(self) -> None:  # noqa: B027
        """A CONNECT carrying the last `will()` has gone out."""

    @abstractmethod
    def begin(self, connection: Connection) -> None:
        """Start on a new connection, assuming that the broker remembers nothing."""

    @abstractmethod
    def step(self, connection: Connection) -> bool:
        """Send what is due. Return whether there is more to send at once."""

    @abstractmethod
    def answered(self, mid: int, code: ReasonCode) -> None: ...

    @abstractmethod
    def received(self, message: Inbound) -> None:
        """Act on a message, or raise InputError to have it logged and ignored."""

    def lost(self, error: BrokerError) -> None:  # noqa: B027
        """An established connection has ended against our will."""

    def ended(self) -> None:  # noqa: B027
        """A connection is over, for whatever cause."""

    @abstractmethod
    def farewell(self, connection: Connection) -> None:
        """Publish that the agent is leaving, before a deliberate disconnection."""

    @property
    def waiting(self) -> bool:
        """Whether something other than the broker's answer is on its way, and is worth delaying a stop for."""
        return False

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._bell.ring()

    def ask_to_stop(self, deadline: float) -> None:
        self._stop_by = deadline
        self.wake()

    def join(self) -> None:
        """Wait until the deadline given to `ask_to_stop`, and no longer."""
        if self._thread.ident is None:
            self._bell.close()
        else:
            self._thread.join(max(0.0, (self._stop_by or 0.0) - time.monotonic()))

    def report(self, name: str, problem: str | None) -> None:
        """Set or clear a standing problem, logging only its changes."""
        if problem is None:
            self.problems.pop(name, None)
        elif self.problems.get(name) != problem:
            self.problems[name] = problem
            log.warning("%s", problem)

    def complain(self, topic: str, fault: object) -> None:
        """Log a bad inbound message, at most once in `QUIET_S` for each topic."""
        if time.monotonic() >= self._complained.get(topic, 0.0):
            self._complained[topic] = time.monotonic() + QUIET_S
            log.warning("Ignored on %s: %s.", topic, fault)

    @property
    def _broker(self) -> str:
        return "{}:{}".format(*self.settings.address)

    def _run(self) -> None:
        delay = FIRST_RETRY_S
        while True:
            began, last_try = time.monotonic(), self._stop_by is not None
            try:
                self._serve(connect(self.settings, self.client_id, self.will, self.connect_sent))
            except (BrokerError, InputError) as error:
                self.report("link", f"No connection to the broker {self._broker}: {str(error).rstrip('.')}.")
            except Exception:
                log.exception("The connection to the broker failed unexpectedly; starting it again.")
                self.report("link", "The connection to the broker failed unexpectedly; see the log.")
            delay = FIRST_RETRY_S if time.monotonic() - began > STEADY_S else min(2 * delay, LONGEST_RETRY_S)
            retry_at = time.monotonic() + delay
            while self._stop_by is None and (left := retry_at - time.monotonic()) > 0:
                select.select([self._bell.ear], [], [], left)
                self._bell.hush()
            if self._stop_by is not None and (last_try or self._left or time.monotonic() > self._stop_by):
                return self._bell.close()

    def _serve(self, connection: Connection) -> None:
        began = time.monotonic()
        try:
            if self._stop_by is not None and began > self._stop_by:
                return connection.close()  # too late: a new session may have this client id by now
            if self._flaps < FLAPS and not self._just_refused:
                log.info("%s is connected to %s with MQTT %s.", self.client_id, self._broker, connection.protocol)
            self._just_refused = False
            self.begin(connection)
            self.protocol = connection.protocol
            self.report("link", None)
            while True:
                stop_by = self._stop_by  # read first, so that the step sees all that was committed before it
                more = self.step(connection)
                if stop_by is not None:
                    done = connection.settled and not (more or self.waiting)
                    if done or time.monotonic() > stop_by - 2 * TICK_S:
                        self._left = True
                        return self._leave(connection)
                self._exchange(connection, 0 if more and not connection.congested else TICK_S)
                if self._flaps and time.monotonic() - began > STEADY_S:
                    self._flaps = 0
                    self.report("flapping", None)
        except StartOver:
            self._leave(connection)
        except BrokerError as error:
            self._take_answers(connection)
            self.lost(error)
            if self._just_refused:
                return  # the refusal is the cause, and has been reported
            self._flaps += 1
            if self._flaps >= FLAPS or error.code == TAKEN_OVER:
                self.report(
                    "flapping",
                    f"The connection to {self._broker} keeps being dropped. Another client may be using the "
                    f"id {self.client_id}; give each agent its own device_id.",
                )
                return
            raise
        finally:
            self.protocol = None
            self.ended()
            connection.abandon()

    def _leave(self, connection: Connection) -> None:
        """Say farewell and disconnect. If the broker does not confirm, leave it to send the will."""
        self.farewell(connection)
        deadline = self._stop_by or time.monotonic() + 1
        while not connection.settled and time.monotonic() < deadline:
            connection.pump(0.05)
            self._take_answers(connection)
        if connection.settled:
            connection.close(with_will=self.leaves_with_will)

    def _exchange(self, connection: Connection, timeout: float) -> None:
        connection.pump(timeout, self._bell)
        self._take_answers(connection)
        while connection.inbox:
            message = connection.inbox.popleft()
            try:
                if message.payload:  # an empty one only deletes a retained message
                    self.received(message)
            except StartOver:
                raise
            except InputError as error:
                self.complain(message.topic, error)
            except Exception as error:
                self.complain(message.topic, f"handling it failed ({error!r})")

    def _take_answers(self, connection: Connection) -> None:
        while connection.answers:
            mid, code = connection.answers.popleft()
            self._just_refused = code.is_failure
            self.answered(mid, code)
