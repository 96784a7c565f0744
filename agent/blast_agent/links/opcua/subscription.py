"""Context and acknowledgements from the controller's nodes, as the server reports their changes."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua

from blast_agent.context.fields import LABELS
from blast_agent.context.messages import Message
from blast_agent.errors import InputError
from blast_agent.links.opcua.nodes import InputNode, read, standard_node
from blast_agent.links.opcua.settings import ACKNOWLEDGE

SENDER = "opcua"
PUBLISH_S = 0.02
KEEP_ALIVE_S = 0.15
QUIET_S = 0.6
"""With no answer of any kind for this long, the values are no longer known."""
DEAD_S = 3.0
"""With no tick of the server's clock for this long, the subscription is given up."""
QUEUE = 200
_CLOCK = standard_node(ua.ObjectIds.Server_ServerStatus_CurrentTime)


class Subscription:
    """The subscription to the input nodes, for one session.

    The server reports only changes, so each of its answers confirms all values.

    `report(key, error)` is told what is wrong with a node's value, or None once it is good.
    """

    def __init__(
        self,
        client: Client,
        hear: Callable[[Message], None],
        acknowledge: Callable[[float], None],
        report: Callable[[str, InputError | None], None],
    ) -> None:
        self.behind_s = 0.0
        """The seconds by which the server's clock is behind ours."""
        self.quiet = self._closed = False
        self._client, self._hear, self._acknowledge, self._report = client, hear, acknowledge, report
        self._id = 0
        self._interval_s = PUBLISH_S
        self._nodes: list[InputNode | None] = [None]  # By handle. The first is the server's clock.
        self._values: dict[str, Any] = {}
        self._answered = self._ticked = self._checked = time.monotonic()

    async def start(self) -> None:
        request = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * PUBLISH_S,
            RequestedLifetimeCount=round(10 / PUBLISH_S),
            RequestedMaxKeepAliveCount=2,
            PublishingEnabled=True,
        )
        granted = await self._client.uaclient.create_subscription(request, self._published)
        self._id = granted.SubscriptionId
        self._interval_s = granted.RevisedPublishingInterval * max(granted.RevisedMaxKeepAliveCount, 1) / 1000
        await self._monitor(_CLOCK, 0, KEEP_ALIVE_S)
        self._answered = self._ticked = self._checked = time.monotonic()

    async def add(self, node: InputNode) -> None:
        self._nodes.append(node)
        try:
            await self._monitor(node.node_id, len(self._nodes) - 1, 0)  # 0 is as fast as the server can.
        except InputError:
            self._nodes.pop()
            raise

    async def compare_clocks(self) -> None:
        """Measure `behind_s`, if the server's clock can be read finely and quickly enough."""
        readings = []
        for _ in range(2):
            before = time.time()
            (data,) = await read(self._client, [(_CLOCK, ua.AttributeIds.Value)])
            after = time.time()
            if not (data.Value and isinstance(data.Value.Value, datetime)):
                return
            readings.append(((before + after) / 2 - _unix(data.Value.Value), (after - before) / 2))
            await asyncio.sleep(0.1)
        (one, doubt), (two, other_doubt) = sorted(readings, key=lambda reading: reading[1])
        if other_doubt < 0.025 and abs(one - two) < 0.05 and abs(one - self.behind_s) > doubt + 0.02:
            self.behind_s = one

    def check(self) -> None:
        """Call often. Raises `TimeoutError` once the subscription has gone silent."""
        now = time.monotonic()
        if now - self._checked > QUIET_S / 2:  # It may be this process that stood still.
            self._answered, self._ticked = (at + now - self._checked for at in (self._answered, self._ticked))
        self._checked = now
        if not self.quiet and now - self._answered > max(QUIET_S, 2 * self._interval_s):
            self._forget()
        if now - self._ticked > max(DEAD_S, 3 * self._interval_s):
            raise TimeoutError

    def close(self) -> None:
        self._closed = True
        self._forget()

    def _forget(self) -> None:
        """Say that all but the labels are no longer known."""
        self.quiet = True
        if lost := {key: None for key in self._values if key not in LABELS}:
            self._hear(Message(lost, min(self._answered, time.monotonic()), None, SENDER))

    async def _monitor(self, node_id: ua.NodeId, handle: int, interval_s: float) -> None:
        item = ua.MonitoredItemCreateRequest(
            ItemToMonitor=ua.ReadValueId(NodeId=node_id, AttributeId=ua.AttributeIds.Value),
            MonitoringMode=ua.MonitoringMode.Reporting,
            RequestedParameters=ua.MonitoringParameters(
                ClientHandle=handle, SamplingInterval=1000 * interval_s, QueueSize=QUEUE, DiscardOldest=True
            ),
        )
        request = ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Both, [item])
        (result,) = await self._client.uaclient.create_monitored_items(request)
        if result.StatusCode.is_bad():
            raise InputError(f"the server will not report it, and says {result.StatusCode.name}")

    def _published(self, result: ua.PublishResult) -> None:
        if self._closed:
            return
        self._answered = time.monotonic()
        samples: dict[float, dict[str, Any]] = defaultdict(dict)
        if self.quiet:
            self.quiet, samples[-math.inf] = False, dict(self._values)
        for notification in result.NotificationMessage.NotificationData or ():
            for item in getattr(notification, "MonitoredItems", None) or ():
                self._ticked = self._answered
                if item.ClientHandle < len(self._nodes) and (node := self._nodes[item.ClientHandle]):
                    self._take(node, item.Value, samples)
        for unix_s, values in sorted(samples.items()):
            self._hear(Message.now(values, unix_s + self.behind_s if unix_s > 0 else None, SENDER))
        if not samples:
            self._hear(Message.now({}, None, SENDER))

    def _take(self, node: InputNode, data: ua.DataValue, samples: dict[float, dict[str, Any]]) -> None:
        try:
            value = node.convert(data)
            self._report(node.key, None)
        except InputError as error:
            value = None
            self._report(node.key, error)
        if node.key == ACKNOWLEDGE:
            if value is not None:
                self._acknowledge(value)
        elif value is not None or node.key not in LABELS or not data.StatusCode or not data.StatusCode.is_bad():
            # A node's first value may have been set hours ago, and holds now.
            stamp = (data.SourceTimestamp or data.ServerTimestamp) if node.key in self._values else None
            samples[_unix(stamp) if stamp else -math.inf][node.key] = self._values[node.key] = value


def _unix(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
