"""Context and acknowledgements from the controller's nodes, as the server reports their changes."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua

from blast_agent.context.fields import AXES, COMMANDED, LABELS
from blast_agent.context.live import LONGEST_LAG_S
from blast_agent.context.messages import Feed, Message, Pace
from blast_agent.errors import InputError
from blast_agent.links.opcua.nodes import InputNode, is_good, read, standard_node
from blast_agent.links.opcua.settings import ACKNOWLEDGE
from blast_agent.watch.hold import NODE, Level

SENDER = "opcua"
PUBLISH_S = 0.02
KEEP_ALIVE_S = 0.15
QUIET_S = 0.6
"""With no answer of any kind for this long, the values are no longer known."""
DEAD_S = 3.0
"""With no tick of the server's clock for this long, the subscription is given up."""
QUEUE = 200
_CLOCK = standard_node(ua.ObjectIds.Server_ServerStatus_CurrentTime)
_GONE = ("BadNodeIdUnknown", "BadNodeIdInvalid")


@dataclass
class _Item:
    """A node that the server has been asked to report."""

    node: InputNode
    id: int = 0
    sampling_s: float = 0.0
    data: ua.DataValue | None = None
    """As last reported."""
    doubted: bool = False
    """Whether a read since that report gave something else."""


class Subscription:
    """The subscription to the input nodes, for one session.

    The server reports only changes, so each of its answers confirms all values.

    `report(key, error)` is told what is wrong with a node's value, or None once it is good.
    """

    def __init__(
        self,
        client: Client,
        hear: Callable[[Message], None],
        acknowledge: Callable[[Level], None],
        report: Callable[[str, InputError | None], None],
    ) -> None:
        self.behind_s = 0.0
        """The seconds by which the server's clock is behind ours."""
        self.quiet = self._closed = False
        self._client, self._feed, self._acknowledge, self._report = client, Feed(hear), acknowledge, report
        self._id = 0
        self._publish_s = self._interval_s = self._tick_s = PUBLISH_S
        self._items: dict[int, _Item] = {}  # By handle. 0 is the server's clock.
        self._handle = 0
        self._values: dict[str, Any] = {}
        self._answered = self._ticked = self._checked = time.monotonic()

    @property
    def keys(self) -> set[str]:
        return {item.node.key for item in self._items.values()}

    @property
    def granted(self) -> str:
        sampling = f"{1000 * self._sampling_s:g} ms" if self._sampling_s else "every change"
        return f"a publishing interval of {1000 * self._publish_s:g} ms, and sampling at {sampling}"

    @property
    def too_slow(self) -> str | None:
        """Says so if changes come too late for a frame to wait for them."""
        if self.pace.lag_s <= LONGEST_LAG_S or not (unused := [key for key in COMMANDED if key in self.keys]):
            return None
        return (
            f"The OPC UA server is too slow for {', '.join(unused)}, and the picture is watched alone: it grants "
            f"{self.granted}. Together they may be {1000 * LONGEST_LAG_S:g} ms at most."
        )

    @property
    def _sampling_s(self) -> float:
        return max(
            (item.sampling_s for item in self._items.values() if item.node.key in (*COMMANDED, *AXES)), default=0.0
        )

    @property
    def pace(self) -> Pace:
        return Pace(self._publish_s + self._sampling_s, self._interval_s)

    async def start(self) -> None:
        request = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * PUBLISH_S,
            RequestedLifetimeCount=round(10 / PUBLISH_S),
            RequestedMaxKeepAliveCount=2,
            PublishingEnabled=True,
        )
        granted = await self._client.uaclient.create_subscription(request, self._published)
        self._id = granted.SubscriptionId
        self._publish_s = granted.RevisedPublishingInterval / 1000
        # Some servers count the empty intervals before the one in which they answer.
        self._interval_s = self._publish_s * (max(granted.RevisedMaxKeepAliveCount, 1) + 1)
        self._tick_s = (await self._monitor(_CLOCK, 0, KEEP_ALIVE_S)).RevisedSamplingInterval / 1000
        self._answered = self._ticked = self._checked = time.monotonic()

    async def add(self, node: InputNode) -> None:
        self._handle = handle = self._handle + 1
        self._items[handle] = item = _Item(node)
        try:
            granted = await self._monitor(node.node_id, handle, 0)  # 0 is as fast as the server can.
        except InputError:
            del self._items[handle]
            raise
        item.id, item.sampling_s = granted.MonitoredItemId, max(granted.RevisedSamplingInterval, 0) / 1000

    async def drop_lost_nodes(self) -> None:
        """Forget each node that has gone, or whose changes are no longer reported, so that it is sought anew.

        A download to the PLC removes its nodes and adds them again. Few servers then go on with the old items.
        """
        items, reported = dict(self._items), [item.data for item in self._items.values()]
        wanted = [(item.node.node_id, ua.AttributeIds.Value) for item in items.values()]
        found = await read(self._client, wanted) if wanted else []
        for (handle, item), before, now in zip(items.items(), reported, found, strict=True):
            differs = item.data is before and (before is None or _content(before) != _content(now))
            if (differs and item.doubted) or any(_is_gone(each) for each in (item.data, now)):
                del self._items[handle]
                if item.node.key in self._values.keys() - LABELS:
                    del self._values[item.node.key]
                    self._feed.hear(Message.now({item.node.key: None}, None, SENDER, self.pace))
                with suppress(ua.UaStatusCodeError):
                    await self._client.uaclient.delete_monitored_items(
                        ua.DeleteMonitoredItemsParameters(self._id, [item.id])
                    )
            item.doubted = differs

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
        if now - self._ticked > max(DEAD_S, 2 * self._interval_s, 3 * self._tick_s):
            raise TimeoutError

    def close(self) -> None:
        self._closed = True
        self._forget()

    def _forget(self) -> None:
        """Say that all but the labels are no longer known."""
        self.quiet = True
        self._feed.lose()

    async def _monitor(self, node_id: ua.NodeId, handle: int, interval_s: float) -> ua.MonitoredItemCreateResult:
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
        return result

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
                if item.ClientHandle in self._items:
                    self._take(self._items[item.ClientHandle], item.Value, samples)
        pace = self.pace
        for unix_s, values in sorted(samples.items()) or [(0.0, {})]:
            self._feed.hear(
                Message.now(values, unix_s + self.behind_s if 0 < unix_s < math.inf else None, SENDER, pace)
            )

    def _take(self, item: _Item, data: ua.DataValue, samples: dict[float, dict[str, Any]]) -> None:
        node, was_good = item.node, item.data is not None and is_good(item.data)
        item.data, item.doubted = data, False
        try:
            value = node.convert(data)
            self._report(node.key, None)
        except InputError as error:
            self._report(node.key, error)
            if node.key in LABELS:
                return
            value = None
        if node.key == ACKNOWLEDGE:
            if value is not None:
                self._acknowledge(Level(NODE, float(value), found=not was_good))
            return
        # A value that is found, or is good again, may have been set hours ago. A bad one may keep its last time.
        stamp = (data.SourceTimestamp or data.ServerTimestamp) if was_good and value is not None else None
        if math.inf in samples:
            samples[math.inf].pop(node.key, None)
        at = _unix(stamp) if stamp else math.inf if value is None else -math.inf
        samples[at][node.key] = self._values[node.key] = value


def _is_gone(data: ua.DataValue | None) -> bool:
    return data is not None and data.StatusCode is not None and data.StatusCode.name in _GONE


def _content(data: ua.DataValue) -> str | None:
    """As text, in which NaN equals itself."""
    return repr(data.Value and data.Value.Value) if is_good(data) else None


def _unix(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
