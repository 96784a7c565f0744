"""The link to the controller: context and acknowledgements in; hold, state and heartbeat out."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from asyncua import Client, ua

from blast_agent.context.messages import Message
from blast_agent.context.settings import ContextSettings
from blast_agent.errors import InputError
from blast_agent.links.base import Health
from blast_agent.links.opcua.certificates import read_identity
from blast_agent.links.opcua.connection import FAULTS, LoginRefused, cause_of, connected
from blast_agent.links.opcua.nodes import OutputNode, fault_of, find_input, find_output
from blast_agent.links.opcua.settings import OpcUaSettings
from blast_agent.links.opcua.subscription import Subscription
from blast_agent.status import PlantStatus, Status
from blast_agent.watch.hold import HoldMessage, Standing

log = logging.getLogger(__name__)

RETRY_S, LOGIN_RETRY_S = 0.5, 15.0
FIND_S = 1.0
"""The seconds between searches for missing nodes. A controller adds them late at its start, and after a download."""
COMPARE_S = 30.0
QUIET_S = 60.0


class OpcUaLink:
    """Keeps a session with the server, on a thread of its own, whatever happens to it.

    `for_the_plant` converts a status to the one that is written to the controller. Without it, the link only reads.
    """

    def __init__(
        self,
        settings: OpcUaSettings,
        context: ContextSettings,
        on_context: Callable[[Message], None],
        on_command: Callable[[HoldMessage], None] = lambda message: None,
        for_the_plant: Callable[[Status], PlantStatus] | None = None,
    ) -> None:
        read_identity(settings)
        self._settings, self._context, self._inputs = settings, context, settings.inputs(context)
        self._on_context, self._on_command, self._for_the_plant = on_context, on_command, for_the_plant
        self._status: Status | None = None
        self._subscription: Subscription | None = None
        self._outputs: dict[str, OutputNode] = {}
        self._problems: dict[str, str] = {}
        self._quiet_until: dict[str, float] = {}
        self._stopping = threading.Event()
        self._ring: Callable[[], object] = lambda: None
        self._thread = threading.Thread(target=self._run, name="opcua", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        """Does nothing: events are not sent to a controller."""

    def show(self, status: Status) -> None:
        self._status = status
        self._wake()

    def telemetry(self, status: Status) -> None:
        """Does nothing: measurements are not sent to a controller."""

    def health(self) -> Health:
        subscription, problems = self._subscription, list(self._problems.values())
        if subscription and subscription.quiet:
            problems.insert(0, self._lost(TimeoutError()))
        secured = "without security" if self._settings.security == "none" else f"with {self._settings.security}"
        return Health(
            subscription is not None, f"OPC UA {secured}" if subscription else None, " ".join(problems) or None
        )

    def stop(self) -> None:
        self._stopping.set()
        self._wake()
        if self._thread.is_alive():
            self._thread.join(2)

    def _wake(self) -> None:
        with suppress(RuntimeError):  # The session has just ended.
            self._ring()

    def _run(self) -> None:
        while not self._stopping.is_set():
            pause_s = RETRY_S
            try:
                asyncio.run(self._session())  # A loop of its own, so that no task outlives its session.
            except InputError as error:
                self._report("link", f"{error} Its context is unknown.")
                pause_s = LOGIN_RETRY_S if isinstance(error, LoginRefused) else RETRY_S
            except (*FAULTS, asyncio.CancelledError) as error:
                self._report("link", self._lost(error))
            except Exception:
                log.exception("The connection to the OPC UA server failed unexpectedly; starting it again.")
                self._report("link", "The connection to the OPC UA server failed unexpectedly; see the log.")
            self._stopping.wait(pause_s)

    async def _session(self) -> None:
        async with connected(self._settings) as client:
            subscription = Subscription(client, self._on_context, self._on_command, self._report_value)
            await subscription.start()
            self._subscription, self._outputs = subscription, {}
            self._report("link", None)
            log.info("Connected to the OPC UA server %s.", self._settings.url)
            jobs = self._keep_alive(subscription), self._keep_nodes(client, subscription), self._keep_written(client)
            tasks = list(map(asyncio.create_task, jobs))
            asyncio.gather(*tasks, return_exceptions=True)  # The first failure tells of the loss; this takes the rest.
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for job in done:
                    job.result()
            finally:
                self._subscription = None
                subscription.close()

    async def _keep_alive(self, subscription: Subscription) -> None:
        while True:
            subscription.check()
            await asyncio.sleep(0.05)

    async def _keep_nodes(self, client: Client, subscription: Subscription) -> None:
        outputs = self._settings.outputs if self._for_the_plant else {}
        compare_at = 0.0
        while True:
            if time.monotonic() >= compare_at:
                compare_at = time.monotonic() + COMPARE_S
                await subscription.compare_clocks()
            await subscription.drop_lost_nodes()
            for key in [key for key in self._inputs if key not in subscription.keys]:
                try:
                    await subscription.add(await find_input(client, key, self._inputs[key], self._context))
                except InputError as error:
                    self._report_value(key, error)
            self._report("pace", subscription.too_slow)
            # Outputs come last, so that the heartbeat starts only once the inputs are subscribed to.
            for key in [key for key in outputs if key not in self._outputs or f"write.{key}" in self._problems]:
                try:
                    self._outputs[key] = node = await find_output(client, key, outputs[key])
                    if key == "hold" and node.was_set:
                        self._on_command(Standing("the controller"))
                except InputError as error:
                    self._report(f"write.{key}", fault_of("write", key, outputs[key], error))
            await asyncio.sleep(max(FIND_S, 2 * subscription.pace.lag_s))

    async def _keep_written(self, client: Client) -> None:
        """Write at each new status, so that a controller that has lost its values soon has them again."""
        news, loop = asyncio.Event(), asyncio.get_running_loop()
        self._ring = lambda: loop.call_soon_threadsafe(news.set)
        while not self._stopping.is_set():
            news.clear()
            if self._status and self._for_the_plant:
                status = self._for_the_plant(self._status)
                progress = 100 if status.progress is None else round(100 * status.progress)
                # A PLC takes a heartbeat to mean that the hold is current, so the hold must be written first.
                if "hold" not in await self._write(
                    client, **status.onsets, test=status.test, hold=status.hold, state=status.state, progress=progress
                ):
                    await self._write(client, heartbeat=status.heartbeat)
            await news.wait()
        if self._status and self._for_the_plant:
            await self._write(client, gradual=False, sudden=False, test=False, hold=self._status.hold, state="blind")

    async def _write(self, client: Client, **values: bool | int | str) -> set[str]:
        """Write those of `values` that the settings name a node for. Returns the keys that failed."""
        failed = values.keys() & self._settings.outputs.keys()
        if (hold := self._outputs.get("hold")) and hold.was_set and self._status and self._status.hold_is_new:
            return failed  # Until the main loop has taken that hold over.
        if nodes := [self._outputs[key] for key in values if key in self._outputs]:
            request = ua.WriteParameters([node.request(values[node.key]) for node in nodes])
            for node, result in zip(nodes, await client.uaclient.write(request), strict=False):
                refusal = InputError(f"the server refuses the write, and says {result.name}")
                fault = fault_of("write", node.key, self._settings.outputs[node.key], refusal)
                self._report(f"write.{node.key}", fault if result.is_bad() else None)
                failed -= set() if result.is_bad() else {node.key}
        return failed

    def _lost(self, error: BaseException) -> str:
        return f"Lost the OPC UA server {self._settings.url}: {cause_of(error)}. Its context is unknown."

    def _report_value(self, key: str, error: InputError | None) -> None:
        self._report(f"read.{key}", fault_of("read", key, self._inputs[key].node, error) if error else None)

    def _report(self, name: str, problem: str | None) -> None:
        """Set or clear a standing problem. A node's is logged once a minute at most, however its value flickers."""
        if problem is None:
            self._problems.pop(name, None)
        elif self._problems.get(name) != problem:
            self._problems[name] = problem
            if name == "link" or time.monotonic() >= self._quiet_until.get(name, 0):
                self._quiet_until[name] = time.monotonic() + QUIET_S
                log.warning("%s", problem)
