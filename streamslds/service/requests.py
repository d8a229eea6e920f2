"""Answering the requests other than samples, whether they come from the wire or from the page."""

import reprlib
from collections.abc import Callable
from typing import Any

from streamslds.model.names import unknown
from streamslds.service import incident_requests, wire
from streamslds.service.access import Forbidden, Rights
from streamslds.service.console import Reply
from streamslds.service.storage.unacknowledged import Counts
from streamslds.service.streams import actions
from streamslds.service.streams.engine import Engine
from streamslds.service.streams.served import ServedStream
from streamslds.service.streams.trend import RECENT
from streamslds.service.wire import Message
from streamslds.support.text import quoted

_QUESTIONS = {
    "status": ("streams", "brief"),
    "describe": ("stream",),
    "replay": ("after", "streams"),
    "incident_replay": ("after", "streams"),
    "history": ("stream", "before", "limit"),
    "recent": ("stream",),
    "readings": ("number",),
    **incident_requests.QUESTIONS,
}
_ACTIONS = {kind: (*actions.FIELDS, *(["seconds"] if kind == "shelve" else [])) for kind in wire.ACTIONS}
_FIELDS = {kind: frozenset({"v", "type", "id", *fields}) for kind, fields in (_QUESTIONS | _ACTIONS).items()}


class Requests:
    """Called between commits, so all that an answer shows is durable."""

    def __init__(
        self,
        engine: Engine,
        totals: dict[str, int],
        publish: str,
        notifications: Callable[[], list[Message]] = list,
    ) -> None:
        self._notifications = notifications
        self._engine = engine
        self._totals = totals
        self._publish = publish
        self._history = engine.store.history

    def answer(self, request: Message, rights: Rights, reply: Reply) -> None:
        """Reply now, or to an action once it is durable. Raises ValueError if the request is refused."""
        kind = request.get("type")
        if type(kind) is not str or kind not in _FIELDS:
            raise unknown("type", reprlib.repr(kind).strip("'"), ["samples", *_FIELDS])
        if not _FIELDS[kind].issuperset(request):
            raise wire.unknown_field(request, _FIELDS[kind])

        def finish(fields: Message) -> None:
            store = self._engine.store
            head = wire.message(kind, store=store.id, last_alarm=store.last_alarm, publish=self._publish)
            reply((fields if fields.get("type") == "error" else head | fields) | wire.echo(request, "id"))

        if kind in _ACTIONS:
            if not rights.operate:
                raise Forbidden(f"the key {quoted(rights.name)} may not operate")
            self._engine.submit(actions.checked(request, rights.name, finish, self._engine))
        elif rights.read and kind in incident_requests.QUESTIONS:
            finish(incident_requests.answer(request, self._engine))
        elif rights.read or kind in ("status", "describe"):
            question: Callable[[Message, Rights], Message] = getattr(self, f"_{kind}_of")
            finish(question(request, rights))
        else:
            raise Forbidden(f"the key {quoted(rights.name)} may not read")

    def _status_of(self, request: Message, rights: Rights) -> Message:
        """A key that only feeds is told the counters of its own streams, and no more."""
        streams = self._named(request)
        if rights.read:
            counts = self._engine.store.unacknowledged.counts()
            brief = request.get("brief") is True
            found = {s.name: self._stream_status(s, counts.get(s.name, Counts()), brief) for s in streams}
        else:
            found = {s.name: {"counters": s.status()["counters"]} for s in streams if rights.may_feed(s.name)}
        return self._totals | {
            "last_action": self._history.last_action,
            "notifications": self._notifications() if rights.read else [],
            "streams": found,
        }

    def _stream_status(self, served: ServedStream, counts: Counts, brief: bool) -> Message:
        """Add to a heartbeat's fields, which list only the latest unacknowledged alarm on each input."""
        status = served.status()
        if counts.alarms and not brief:
            alarms = (
                self._engine.store.unacknowledged.cleared(served.name, wire.PAGE) + status["unacknowledged"]
            )
            status["unacknowledged"] = list({alarm["number"]: alarm for alarm in alarms}.values())
        incident = self._engine.annunciator.incidents.open.get(served.name)
        return status | {
            "incident": incident.story.id if incident else None,
            "unacknowledged_alarms": counts.alarms,
            "unacknowledged_incidents": counts.incidents,
        }

    def _describe_of(self, request: Message, rights: Rights) -> Message:
        served = self._engine.stream(request.get("stream"))
        if not (rights.read or rights.may_feed(served.name)):
            raise Forbidden(f"the key {quoted(rights.name)} may not feed the stream {quoted(served.name)}")
        served.restore()
        model = served.config.model
        monitor = served.stream.monitor
        names = {name: list(getattr(model, name)) for name in ("sensors", "commands", "states", "inputs")}
        options = {name: getattr(monitor, name) for name in ("window", "threshold", "false_alarm_rate")}
        kinds = {name: kind.to_dict() for name, kind in model.kinds.items()}
        channels = {name: info.to_dict() for name, info in model.channels.items()}
        return {"stream": served.name, "dt": model.dt, "kinds": kinds, "channels": channels} | names | options

    def _replay_of(self, request: Message, rights: Rights) -> Message:
        after = wire.count(request, "after")
        return {"after": after} | self._history.replay(after, self._known_names(request))

    def _incident_replay_of(self, request: Message, rights: Rights) -> Message:
        after = wire.count(request, "after")
        return {"after": after} | self._engine.store.incidents.replay(after, self._known_names(request))

    def _history_of(self, request: Message, rights: Rights) -> Message:
        stream = None if request.get("stream") is None else self._engine.known_stream(request["stream"])
        page = {
            name: wire.count(request, name) for name in ("before", "limit") if request.get(name) is not None
        }
        limit = page["limit"] = min(page.get("limit", wire.PAGE), wire.PAGE)
        return {
            "alarms": [
                self._history.with_acknowledgement(alarm)
                for alarm in self._history.latest("alarms", stream, **page)
            ],
            "actions": self._history.latest("actions", stream, limit=limit),
        }

    def _recent_of(self, request: Message, rights: Rights) -> Message:
        served = self._engine.stream(request.get("stream"))
        served.restore()
        rows = served.trend.rows(served.trend.end - RECENT)
        return {"stream": served.name, "drift": dict(served.stream.monitor.drift)} | rows.columns()

    def _readings_of(self, request: Message, rights: Rights) -> Message:
        alarm = self._engine.alarm(wire.count(request, "number"))
        served = self._engine.streams.get(alarm["stream"])
        if served:
            served.restore()
        return {
            "alarm": self._history.with_acknowledgement(alarm),
            "cleared": self._history.clearing(alarm) if alarm["state"] == "raised" else None,
            "actions": self._history.actions_on(alarm["number"]),
            "unacknowledged": self._engine.store.unacknowledged.get(alarm["number"]) is not None,
        } | self._engine.excerpts.read(alarm, served.trend if served else None)

    def _known_names(self, request: Message) -> set[str] | None:
        """The streams that a request names, which may have been removed, or None for all."""
        if request.get("streams") is None:
            return None
        return set(map(self._engine.known_stream, _names(request)))

    def _named(self, request: Message) -> list[ServedStream]:
        if request.get("streams") is None:
            return list(self._engine.streams.values())
        return list(dict.fromkeys(map(self._engine.stream, _names(request))))


def _names(request: Message) -> list[Any]:
    if type(request["streams"]) is not list:
        raise ValueError("streams must be a list of names")
    return request["streams"]
