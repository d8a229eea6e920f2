"""Acknowledging, shelving and accepting alarms."""

import secrets
from typing import Any

from streamslds.service import wire
from streamslds.service.client import Client
from streamslds.service.security import File
from streamslds.service.wire import Message


class Operator(Client):
    """Acts on alarms and incidents. Each method returns the action's record once it is durable.

    Give the `number` of the event that raised an alarm. Or give a `stream`, and perhaps an `input`, for all
    of its alarms; or a `stream` and the id of an `incident`, for that as a whole. The only stream need not be
    named. A request is sent again until it is answered, across restarts of the service, and counts once.
    ValueError says why it was refused. After a TimeoutError it may or may not have been done: to be able to
    repeat it safely, give it a `token` of your own.

    Args:
        address, key, server_key: As for `Producer`.
        timeout: The seconds to wait for an action's answer.
    """

    def __init__(
        self,
        address: str = wire.ADDRESS,
        *,
        timeout: float = 60.0,
        key: File | None = None,
        server_key: File | None = None,
    ) -> None:
        super().__init__(address, key, server_key)
        self.timeout = timeout

    def acknowledge(
        self,
        number: int | None = None,
        *,
        stream: str | None = None,
        input: str | None = None,
        incident: int | None = None,
        comment: str = "",
        token: str | None = None,
    ) -> Message:
        """Say that an alarm has been seen. It stays open for as long as its trouble lasts."""
        return self._act("acknowledge", number, stream, input, comment, token, incident=incident)

    def shelve(
        self,
        number: int | None = None,
        *,
        seconds: float,
        stream: str | None = None,
        input: str | None = None,
        incident: int | None = None,
        comment: str = "",
        token: str | None = None,
    ) -> Message:
        """Set an alarm aside for a time, and any of the same kind and input that is raised meanwhile."""
        return self._act("shelve", number, stream, input, comment, token, incident=incident, seconds=seconds)

    def unshelve(
        self,
        number: int | None = None,
        *,
        stream: str | None = None,
        input: str | None = None,
        incident: int | None = None,
        comment: str = "",
        token: str | None = None,
    ) -> Message:
        """Bring a shelved alarm back before its time."""
        return self._act("unshelve", number, stream, input, comment, token, incident=incident)

    def accept(
        self,
        number: int | None = None,
        *,
        stream: str | None = None,
        input: str | None = None,
        incident: int | None = None,
        comment: str = "",
        token: str | None = None,
    ) -> Message:
        """Take a lasting change as the new normal, as `Monitor.accept` does. That clears its alarm."""
        return self._act("accept", number, stream, input, comment, token, incident=incident)

    def comment(
        self,
        number: int | None = None,
        *,
        comment: str,
        stream: str | None = None,
        input: str | None = None,
        incident: int | None = None,
        token: str | None = None,
    ) -> Message:
        """Add a comment to the record, and change nothing else."""
        return self._act("comment", number, stream, input, comment, token, incident=incident)

    def _act(
        self,
        kind: str,
        number: int | None,
        stream: str | None,
        input: str | None,
        comment: str,
        token: str | None,
        **more: Any,
    ) -> Message:
        token = secrets.token_hex(16) if token is None else token
        more = {name: value for name, value in more.items() if value is not None}
        request = wire.message(
            kind, number=number, stream=stream, input=input, comment=comment, token=token, **more
        )
        return self._ask(request, self.timeout)["action"]
