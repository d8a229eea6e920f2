"""Receiving every alarm once and in order, and estimates as they are published."""

import contextlib
import math
from collections import deque
from collections.abc import Iterable, Iterator
from time import monotonic

import msgpack
import zmq

from streamslds.service import security, wire
from streamslds.service.client import Client
from streamslds.service.incident_follower import IncidentFollower
from streamslds.service.security import File
from streamslds.service.wire import Message

_CHECK = 1.0  # seconds between questions about alarms that were missed


class AlarmsLost(Exception):
    """The service no longer has alarms or incidents that this subscriber missed. It goes on with the rest."""


class Subscriber(Client):
    """Yields the service's messages as dictionaries; `message["type"]` is one of `kinds`.

    Alarms come once and in order however late, slow or often disconnected the subscriber is, and so do
    the openings and endings of incidents. Estimates (one dictionary a sample), heartbeats and actions are
    live only: those published while it is away are gone.

    Args:
        address, key, server_key: As for `Producer`.
        streams: The names of those to follow. By default it follows all.
        kinds: Some of "alarm", "incident", "filtered", "smoothed", "heartbeat" and "action".
        after, store: The `position` and `store` of an earlier subscriber, to go on where it stopped.
            Without them, the alarms start at the oldest kept.
        after_incident: Likewise its `incident_position`, for the messages of incidents.
        publish: The address of the service's PUB socket, needed only if a tunnel changes its port.
    """

    def __init__(
        self,
        address: str = wire.ADDRESS,
        *,
        streams: Iterable[str] | None = None,
        kinds: Iterable[str] = ("alarm",),
        after: int | None = None,
        store: str | None = None,
        after_incident: int | None = None,
        publish: str | None = None,
        key: File | None = None,
        server_key: File | None = None,
    ) -> None:
        self._streams = None if streams is None else [streams] if isinstance(streams, str) else list(streams)
        self._kinds = [kinds] if isinstance(kinds, str) else list(kinds)
        if not self._kinds or not set(self._kinds) <= set(wire.KINDS):
            raise ValueError(f"kinds must be some of {', '.join(wire.KINDS)}, not {self._kinds}")
        self._cursor = None if after is None else wire.count({"after": after}, "after")  # the last fetched
        self.position = after or 0  # every alarm up to this number has been handed out
        self.store = store  # the identity of the store in which the numbers count
        self.incident_position = after_incident or 0  # the number of the last incident message handed out
        self._incidents = None
        if "incident" in self._kinds:
            after_incident = after_incident and wire.count(
                {"after_incident": after_incident}, "after_incident"
            )
            self._incidents = IncidentFollower(self._streams, after_incident, store)
        super().__init__(address, key, server_key, sndhwm=4)
        self._ready: deque[Message] = deque()
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._live: zmq.Socket | None = None
        self._publish = publish
        self._tunnelled = publish is not None
        self._next_check = 0.0
        self._asking = False
        if publish is not None:
            self._listen(publish)

    def __iter__(self) -> Iterator[Message]:
        while message := self.receive():
            yield message

    def receive(self, timeout: float | None = None) -> Message | None:
        """Return the next message, or None if there is none within `timeout` seconds."""
        deadline = monotonic() + (math.inf if timeout is None else timeout)
        while not self._ready:
            self.position = self._cursor or 0
            now = monotonic()
            if now >= self._next_check:
                self._ask_for_alarms()
            wake_at = min(deadline, self._next_check)
            if self._incidents:
                if now >= self._incidents.next_question:
                    self._send(self._incidents.question(now))
                wake_at = min(wake_at, self._incidents.next_question)
            ready = dict(self._poller.poll(math.ceil(1000 * max(0, wake_at - now))))
            if self._socket in ready:
                self._replayed(msgpack.unpackb(self._socket.recv()))
            elif self._live is not None and ready:
                self._published(msgpack.unpackb(self._live.recv_multipart()[-1]))
            elif monotonic() >= deadline:
                return None
        message = self._ready.popleft()
        if message["type"] == "alarm":
            self.position = message["number"]
        elif message["type"] == "incident":
            self.incident_position = message["number"]
        return message

    def close(self) -> None:
        super().close()
        if self._live is not None:
            self._live.close()

    def _ask_for_alarms(self) -> None:
        # One who wants no alarms asks for those past the end: the reply still says where to subscribe.
        after = (self._cursor or 0) if "alarm" in self._kinds else 2**63 - 1
        self._send(wire.message("replay", after=after, streams=self._streams))
        self._next_check = monotonic() + _CHECK
        self._asking = True

    def _send(self, question: Message) -> None:
        with contextlib.suppress(zmq.Again):  # the service is away, and will be asked again
            self._socket.send(msgpack.packb(question), zmq.NOBLOCK)

    def _published(self, message: Message) -> None:
        if message["type"] in ("heartbeat", "action"):
            self._ready.append(message)
        elif self._incidents and message["type"] == "incident":
            self._incidents.published(message)
        elif message["type"] != "alarm":
            self._ready.extend(wire.by_sample(message))
        elif message["store"] == self.store and self._cursor == message["number"] - 1:
            self._cursor = message["number"]
            self._ready.append(message)
        elif message["store"] != self.store or message["number"] > (self._cursor or 0):
            if self._asking:  # that answer may be from before this alarm
                self._next_check = min(self._next_check, monotonic() + 0.05)
            else:
                self._ask_for_alarms()

    def _replayed(self, reply: Message) -> None:
        if reply["type"] == "error":
            raise ValueError(reply["reason"])
        if self._incidents and reply["type"] == "incident_replay":
            self._incidents_replayed(self._incidents, reply)
            return
        self._asking = False
        self._find_publisher(reply["publish"])
        if "alarm" not in self._kinds:
            return
        known = self.store
        self.store = reply["store"]
        cursor = self._cursor or 0
        current = reply["after"] == (self._cursor or 0)
        if known not in (None, self.store):
            self._restart(
                None, f"the service has a new store; alarms after {cursor} in the old one are unknown"
            )
        elif current and reply["last_alarm"] < cursor:
            self._restart(
                reply["last_alarm"], f"the store ends at alarm {reply['last_alarm']}, before {cursor}"
            )
        elif current and (
            holes := [hole for hole in reply.get("restores", ()) if hole[0] < cursor < hole[1]]
        ):
            last, resumed = holes[0]
            self._restart(resumed, f"a copy was put back: the store ends at alarm {last}, before {cursor}")
        elif current and reply["too_old"] and self._cursor is not None:
            gone = reply["oldest"] - 1
            self._restart(gone, f"the replay is too old: alarms {cursor + 1} to {gone} are no longer kept")
        elif current or (reply["after"] < cursor and reply["oldest"] <= cursor + 1):
            self._ready.extend(alarm for alarm in reply["alarms"] if alarm["number"] > cursor)
            self._cursor = max(cursor, reply["through"])
            if self._cursor < reply["last_alarm"]:
                self._next_check = 0.0

    def _incidents_replayed(self, follower: IncidentFollower, reply: Message) -> None:
        if "alarm" not in self._kinds:
            self.store = reply["store"]
        if loss := follower.loss_shown_by(reply):
            self.incident_position = follower.fetched or 0
            raise AlarmsLost(loss)
        self._ready.extend(follower.news_in(reply))

    def _restart(self, cursor: int | None, why: str) -> None:
        self._cursor = cursor
        self.position = cursor or 0
        self._next_check = 0.0
        raise AlarmsLost(why)

    def _find_publisher(self, bound: str) -> None:
        """The service knows its port, but not the name by which we reach its machine."""
        theirs = security.split(bound)
        ours = security.split(self.address)
        address = f"tcp://{ours[0]}:{theirs[1]}" if theirs and ours else bound
        if address != self._publish and not self._tunnelled:
            self._listen(address)

    def _listen(self, address: str) -> None:
        if self._live is not None:
            self._poller.unregister(self._live)
            self._live.close()
        self._live = self._connect(zmq.SUB, address)
        self._publish = address
        self._poller.register(self._live, zmq.POLLIN)
        for kind in self._kinds:
            for stream in self._streams or [None]:  # type: ignore[list-item]
                self._live.subscribe(wire.topic(kind, stream))
