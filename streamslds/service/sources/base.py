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
    """Whether a source reaches its feed, and in a few words why not, or what else is amiss."""

    connected: bool
    detail: str = ""


class Source:
    """One connection to a feed, shared by the streams that name it.

    The service calls every method from its own thread. A source does its networking in a thread of its
    own, or has a ZeroMQ `socket` that the service polls for it. Either way it hands what it reads to its
    `inlet`. The least that a source needs is `start` and `close`; `RemoteSource` has those, for a source
    that connects to a server and must do so again after every failure.

    A feed that can send again what was not acknowledged gives each delivery a receipt, which may be any
    object. The receipt comes to `remember` just before the delivery is committed, and to `durable` after.

    Attributes:
        streams: Those that it serves, by name.
        state: It replaces this whenever it connects or fails. The log and the status show it.
    """

    # The stream settings of this kind of source, which arrive in `StreamConfig.source`. Each is a str,
    # Path, int, float, bool, list (of paths), tuple (of text) or dict.
    SETTINGS: ClassVar[dict[str, type]] = {}

    socket: "zmq.Socket | None" = None

    def __init__(self, streams: "dict[str, StreamConfig]", inlet: "Inlet") -> None:
        """Read secrets and certificates, so that a reload can still be refused. Do not connect yet."""
        self.streams = streams
        self.inlet = inlet
        self.state = SourceState(connected=False, detail="connecting")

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
        """The reload is complete: deliveries for the streams that `update` was given may begin."""

    def start(self) -> None:
        """Begin to connect, and keep reconnecting."""

    def read(self, deadline: float) -> None:
        """Take what waits on `socket`, until this time on the monotonic clock."""

    def tick(self) -> None:
        """Called about ten times a second."""

    def waits_from(self, last: float) -> float:
        """Return the time from which an incomplete sample's wait for its other readings is counted.

        `last` is when its latest reading came, on the monotonic clock. A feed that keeps its messages through
        an outage returns a later time, so that the sample is still open when they come.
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
