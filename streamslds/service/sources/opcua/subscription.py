"""One subscription to the tags of some streams. It calls no service that could change the plant."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua

from streamslds.service.sources.opcua.nodes import Meanings
from streamslds.service.sources.remote import TIMEOUT

_QUEUE_SIZE = 1000  # changes of one tag that the server is asked to keep between two publications
_ITEMS_PER_CALL = 100  # at most, whatever the server allows
_LIFETIME = 60  # seconds that a subscription outlives its client
_OVERFLOW_BITS = 0x480  # in a status code: the info bits are a data value's, and its queue overflowed

_T = TypeVar("_T")


class Item(NamedTuple):
    """A monitored item, with the settings that the server granted."""

    id: int
    sampling_interval: float  # seconds
    queue_size: int


class Notification(NamedTuple):
    channel: str
    data: ua.DataValue

    @property
    def source_time(self) -> float | None:
        return _seconds(self.data.SourceTimestamp)

    @property
    def server_time(self) -> float | None:
        return _seconds(self.data.ServerTimestamp)

    @property
    def overflowed(self) -> bool:
        status = self.data.StatusCode
        return status is not None and status.value & _OVERFLOW_BITS == _OVERFLOW_BITS


@dataclass(slots=True, eq=False)
class TagGroup:
    """One stream's tags. `listener` gets the notifications of each publication, and the server's time."""

    tags: dict[str, str]  # by channel
    sampling_interval: float  # the seconds to ask for
    meanings: Meanings
    listener: Callable[["TagGroup", list[Notification], float], None]
    items: dict[str, Item] = field(default_factory=dict)  # by channel
    refused: dict[str, str] = field(default_factory=dict)  # by channel, why it has no item
    notifications: list[Notification] = field(default_factory=list)  # not yet given to the listener
    is_being_added: bool = False


class Subscription:
    """asyncua's own class passes over the keep-alives, which tell an unchanged value from a lost one.

    Attributes:
        groups: By stream.
        interval: The seconds between publications that the server granted.
    """

    def __init__(self, client: Client) -> None:
        self.groups: dict[str, TagGroup] = {}
        self._client = client
        self._channels: dict[int, tuple[TagGroup, str]] = {}  # by client handle
        self._handles = itertools.count(1)
        self._failure: str | None = None
        self._next_sequence_number: int | None = None

    async def open(self, interval: float) -> None:
        """Ask for a message, if only a keep-alive, every `interval` seconds."""
        limit = await self._read(
            ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall
        )
        self._items_per_call = min(limit or _ITEMS_PER_CALL, _ITEMS_PER_CALL)  # absent or 0 means no limit
        request = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * interval,
            RequestedMaxKeepAliveCount=1,
            RequestedLifetimeCount=math.ceil(_LIFETIME / interval),
            PublishingEnabled=True,
        )
        granted = await self._client.uaclient.create_subscription(request, self._published)
        self._id = granted.SubscriptionId
        self.interval: float = granted.RevisedPublishingInterval / 1000
        self._longest_silence = TIMEOUT + self.interval * granted.RevisedMaxKeepAliveCount
        self._last_heard = time.monotonic()

    async def add(self, stream: str, group: TagGroup) -> None:
        self.groups[stream] = group
        await self._monitor(group, list(group.tags))

    async def retry(self) -> None:
        """Ask again for the tags that were refused: a server that has just started may not have them all."""
        for group in self.groups.values():
            if group.refused:
                await self._monitor(group, list(group.refused))

    async def remove(self, stream: str) -> None:
        group = self.groups.pop(stream)
        self._channels = {handle: found for handle, found in self._channels.items() if found[0] is not group}
        for item_ids in self._in_calls([item.id for item in group.items.values()]):
            request = ua.DeleteMonitoredItemsParameters(SubscriptionId=self._id, MonitoredItemIds=item_ids)
            await self._client.uaclient.delete_monitored_items(request)

    def check(self) -> None:
        """Raise ConnectionError unless every change so far has come."""
        if self._failure:
            raise ConnectionError(self._failure)
        if time.monotonic() - self._last_heard > self._longest_silence:
            raise ConnectionError(f"the server has published nothing for {self._longest_silence:.0f} seconds")

    async def _read(self, node: int) -> Any:
        """The value of one of the server's standard nodes, or None if it has no such node."""
        data = await self._client.get_node(ua.NodeId(ua.Int32(node))).read_data_value(False)
        return data.Value and data.Value.Value

    async def _monitor(self, group: TagGroup, channels: list[str]) -> None:
        namespaces = await self._read(ua.ObjectIds.Server_NamespaceArray) or []
        nodes = {}
        for channel in channels:
            try:
                nodes[channel] = group.meanings.resolve(group.tags[channel], namespaces)
            except LookupError as error:
                group.refused[channel] = str(error)
        # A tag's first value may come before the answer that says what was granted for it.
        group.is_being_added = True
        for some in self._in_calls(list(nodes)):
            await self._create_items(group, {channel: nodes[channel] for channel in some})
        group.is_being_added = False
        for channel in group.items.keys() & channels:
            group.meanings.note_read(group.tags[channel], namespaces)

    async def _create_items(self, group: TagGroup, nodes: dict[str, ua.NodeId]) -> None:
        handles = {channel: next(self._handles) for channel in nodes}
        self._channels |= {handle: (group, channel) for channel, handle in handles.items()}
        request = ua.CreateMonitoredItemsParameters(
            SubscriptionId=self._id,
            TimestampsToReturn=ua.TimestampsToReturn.Both,
            ItemsToCreate=[
                _item_request(nodes[name], handles[name], group.sampling_interval) for name in nodes
            ],
        )
        results = await self._client.uaclient.create_monitored_items(request)
        for channel, result in zip(nodes, results, strict=True):
            if result.StatusCode.is_good():
                sampling_interval = result.RevisedSamplingInterval / 1000
                queue_size = max(result.RevisedQueueSize, 1)
                group.items[channel] = Item(result.MonitoredItemId, sampling_interval, queue_size)
                group.refused.pop(channel, None)
            else:
                group.refused[channel] = result.StatusCode.name
                del self._channels[handles[channel]]

    def _in_calls(self, items: list[_T]) -> Iterator[list[_T]]:
        for start in range(0, len(items), self._items_per_call):
            yield items[start : start + self._items_per_call]

    def _published(self, result: Any) -> None:
        self._last_heard = time.monotonic()
        message = result.NotificationMessage
        self._failure = self._failure or self._failure_shown_by(message)
        if self._failure:
            return
        for data in message.NotificationData or ():
            self._next_sequence_number = message.SequenceNumber + 1
            for item in getattr(data, "MonitoredItems", None) or ():
                if found := self._channels.get(item.ClientHandle):
                    group, channel = found
                    group.notifications.append(Notification(channel, item.Value))
        if result.MoreNotifications:
            return
        published = _seconds(message.PublishTime) or time.time()
        for group in self.groups.values():
            if not group.is_being_added:
                group.listener(group, group.notifications, published)
                group.notifications = []

    def _failure_shown_by(self, message: Any) -> str | None:
        for data in message.NotificationData or ():
            if isinstance(data, ua.StatusChangeNotification):
                if data.Status.value == ua.StatusCodes.BadShutdown:
                    return "the connection was lost"
                return f"the subscription ended: {data.Status.name}"
        # A keep-alive bears the number of the next message. After a lost one, any held value may be wrong.
        if self._next_sequence_number is not None and message.SequenceNumber > self._next_sequence_number:
            return "a message of the subscription was lost"
        return None


def _item_request(node: ua.NodeId, handle: int, sampling_interval: float) -> ua.MonitoredItemCreateRequest:
    return ua.MonitoredItemCreateRequest(
        ItemToMonitor=ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value),
        MonitoringMode=ua.MonitoringMode.Reporting,
        RequestedParameters=ua.MonitoringParameters(
            ClientHandle=handle,
            SamplingInterval=1000 * sampling_interval,
            QueueSize=_QUEUE_SIZE,
            DiscardOldest=True,
        ),
    )


def _seconds(stamp: datetime | None) -> float | None:
    """OPC UA writes "no time" as the first day of 1601."""
    return None if stamp is None or stamp.year <= 1601 else stamp.replace(tzinfo=UTC).timestamp()
