"""What the service expects of a source."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from streamslds.service.wire import Message

if TYPE_CHECKING:
    import zmq

    from streamslds.model import Model
    from streamslds.service.settings import StreamConfig
    from streamslds.service.sources.inlet import Inlet


class SourceState(NamedTuple):
    """Whether a source reaches its feed, and in a few words why not."""

    connected: bool
    detail: str = ""


class Source:
    """One connection to a feed, shared by the streams that name it.

    The service calls every method from its own thread. A source does its networking in a thread of its
    own, or has a ZeroMQ `socket` that the service polls for it.
    """

    # The stream settings of this kind of source, which arrive in `StreamConfig.source`. Each is a str,
    # Path, int, float, bool, list (of paths), tuple (of text) or dict.
    SETTINGS: ClassVar[dict[str, type]] = {}

    socket: "zmq.Socket | None" = None

    def __init__(self, streams: "dict[str, StreamConfig]", inlet: "Inlet") -> None:
        """Read secrets and certificates, so that a reload can still be refused. Do not connect yet."""
        self.streams, self.inlet = streams, inlet
        self.state = SourceState(False, "connecting")

    @classmethod
    def check(cls, stream: "StreamConfig", insecure: bool) -> None:
        """Raise ValueError if the settings are wrong, or would trust the network without `insecure`."""

    @classmethod
    def connection(cls, stream: "StreamConfig") -> Hashable:
        """Streams that give equal values share one source."""
        return stream.feed

    @classmethod
    def model(cls, stream: "StreamConfig") -> "Model":
        """The stream's model as this kind of feed needs it."""
        return stream.model

    def update(self, streams: "dict[str, StreamConfig]") -> bool:
        """Serve these streams on the same connection, or return False to be replaced by a new source."""
        return False

    def updated(self) -> None:
        """The service has the streams that `update` was given, and takes deliveries for them."""

    def start(self) -> None:
        """Begin to connect, and keep reconnecting."""

    def read(self, deadline: float) -> None:
        """Take what waits on `socket`, until this time on the monotonic clock."""

    def tick(self) -> None:
        """Called about ten times a second."""

    def waits_from(self, last: float) -> float:
        """When the wait for the rest of a sample begins, whose last reading came at this monotonic time.

        An outage is no reason to wait longer, unless the feed keeps what it could not deliver.
        """
        return last

    def remember(self, receipts: list[Any]) -> Any:
        """Return a value to store in the transaction that makes these deliveries durable, or None.

        It is `inlet.remembered` at the next start. At each tick this is called even with no receipts.
        """
        return None

    def durable(self, receipts: list[Any]) -> None:
        """These deliveries are on the disk, or were refused for good. They come in the order delivered."""

    def announced(self, message: Message) -> None:
        """An alarm or an incident message of one of the streams is on the disk. This must not block."""

    def pause(self) -> None:
        """Deliver no more. What was delivered is still made durable, and then `close` is called."""

    def close(self) -> None:
        """Disconnect, and end the thread. It is also called on a source that was never started."""
