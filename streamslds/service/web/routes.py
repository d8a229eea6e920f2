"""The page's addresses: its own files, its screens' data, its downloads and its actions."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Any, Protocol

from aiohttp import web

from streamslds.service import wire
from streamslds.service.console import Console
from streamslds.service.web import screens
from streamslds.service.web.download import history_csv, samples_csv
from streamslds.service.web.fleet import Fleet
from streamslds.service.web.guard import HEADERS, Guard, Visitor
from streamslds.service.web.paging import Query
from streamslds.service.web.settings import WebSettings
from streamslds.service.wire import Message
from streamslds.support.text import quoted

PATIENCE = 4.0  # seconds without an answer, after which the page says that the service is lost
_FRESH = 0.5  # seconds for which one status serves every browser
_MAX_BODY = 2**14  # bytes
_MAX_TARGETS = screens.HISTORY_A_PAGE  # alarms or incidents in one action
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}

Route = Callable[[web.Request, Visitor], Awaitable[web.StreamResponse]]


class Simulator(Protocol):
    """A simulated plant that the page has buttons to attack."""

    def attacks(self) -> dict[str, bool]:
        """Return each attack's label, and whether it is on."""

    def switch(self, attack: str, on: bool) -> None:
        """Switch an attack on or off."""


def application(settings: WebSettings, console: Console, simulator: Simulator | None) -> web.Application:
    """Return the page as an aiohttp application. Every request passes the guard first."""
    guard = Guard(settings)
    api = _Api(console, simulator)

    def guarded(route: Route) -> Callable[[web.Request], Awaitable[web.StreamResponse]]:
        async def handle(request: web.Request) -> web.StreamResponse:
            visitor = await guard.admit(request)
            try:
                return await route(request, visitor)
            except ValueError as error:
                raise web.HTTPBadRequest(text=str(error)) from None

        return handle

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)

    app = web.Application(client_max_size=_MAX_BODY)
    app.on_response_prepare.append(add_headers)
    readable = _files() | {
        "/api/summary": api.summary,
        "/api/overview": api.overview,
        "/api/stream": api.stream,
        "/api/incident": api.incident,
        "/api/alarm": api.alarm,
        "/api/history": api.history,
        "/api/incident.csv": api.incident_csv,
        "/api/alarm.csv": api.alarm_csv,
        "/api/history.csv": api.history_csv,
    }
    for path, route in readable.items():
        app.router.add_get(path, guarded(route))
    app.router.add_get("/api/sign-out", guard.sign_out)
    app.router.add_post("/api/act", guarded(api.act))
    if simulator:
        app.router.add_post("/api/attack", guarded(api.attack))
    return app


def _files() -> dict[str, Route]:
    """Return the page's own files. They are read once, so that no request names a path on the disk."""

    def serving(body: bytes, kind: str) -> Route:
        async def route(request: web.Request, visitor: Visitor) -> web.Response:
            return web.Response(body=body, content_type=kind, charset="utf-8")

        return route

    return {
        "/" + file.name.removesuffix("index.html"): serving(file.read_bytes(), _TYPES[suffix])
        for file in (files(__package__) / "static").iterdir()
        if (suffix := file.name.rpartition(".")[2]) in _TYPES
    }


class _Api:
    """Reads a request's parameters, and has `screens` or `download` answer it."""

    def __init__(self, console: Console, simulator: Simulator | None) -> None:
        self._console = console
        self._simulator = simulator
        self._status: asyncio.Task[Fleet] | None = None
        self._status_asked_at = 0.0

    async def summary(self, request: web.Request, visitor: Visitor) -> web.Response:
        return self._screen(await self._fleet(), visitor, {})

    async def overview(self, request: web.Request, visitor: Visitor) -> web.Response:
        fleet = await self._fleet()
        return self._screen(fleet, visitor, await screens.overview(self._ask, fleet, _query(request)))

    async def stream(self, request: web.Request, visitor: Visitor) -> web.Response:
        fleet = await self._fleet()
        name = request.query.get("stream", "")
        return self._screen(fleet, visitor, await screens.stream(self._ask, fleet, name, _query(request)))

    async def incident(self, request: web.Request, visitor: Visitor) -> web.Response:
        fleet = await self._fleet()
        which = request.query.get("stream", ""), _whole(request, "incident")
        return self._screen(fleet, visitor, await screens.incident(self._ask, fleet, *which, _query(request)))

    async def alarm(self, request: web.Request, visitor: Visitor) -> web.Response:
        fleet = await self._fleet()
        number = _whole(request, "alarm")
        return self._screen(fleet, visitor, await screens.alarm(self._ask, fleet, number, _query(request)))

    async def history(self, request: web.Request, visitor: Visitor) -> web.Response:
        fleet = await self._fleet()
        return self._screen(
            fleet, visitor, await screens.history(self._ask, _search(request), _query(request))
        )

    async def incident_csv(self, request: web.Request, visitor: Visitor) -> web.Response:
        id_ = _whole(request, "incident")
        rows = await self._ask(
            {"type": "incident_readings", "stream": request.query.get("stream"), "incident": id_}
        )
        return web.Response(body=samples_csv(rows), headers=_attachment(f"incident-{id_}.csv"))

    async def alarm_csv(self, request: web.Request, visitor: Visitor) -> web.Response:
        number = _whole(request, "alarm")
        rows = await self._ask({"type": "readings", "number": number})
        return web.Response(body=samples_csv(rows), headers=_attachment(f"alarm-{number}.csv"))

    async def history_csv(self, request: web.Request, visitor: Visitor) -> web.StreamResponse:
        parts = history_csv(self._ask, _search(request))
        headings = await anext(parts)  # a search that is refused is refused here, before the answer begins
        response = web.StreamResponse(headers=_attachment("history.csv"))
        await response.prepare(request)
        await response.write(headings)
        try:
            async for part in parts:
                await response.write(part)
        except (ValueError, web.HTTPException):
            # The browser must not take half a history for a whole one.
            if request.transport:
                request.transport.abort()
        return response

    async def act(self, request: web.Request, visitor: Visitor) -> web.Response:
        """Act on the alarms or incidents that the operator has seen, each by its number or id.

        The token makes it safe to send the same request again when no answer came.
        """
        body = await _body(request)
        if body.get("action") not in wire.ACTIONS:
            raise ValueError(f"action must be one of {', '.join(wire.ACTIONS)}")
        targets = _targets(body)
        if type(token := body.get("token")) is not str or not token:
            raise ValueError("token must be text")
        order = {"type": body["action"]} | {
            name: body[name] for name in ("comment", "seconds") if name in body
        }
        by = visitor.name or "page"
        asked = [
            self._ask(order | target | {"token": f"{token}-{k}"}, by=by) for k, target in enumerate(targets)
        ]
        answers = await asyncio.gather(*asked, return_exceptions=True)
        self._status = None
        for answer in answers:
            if isinstance(answer, BaseException):
                raise answer
        return web.json_response({})

    async def attack(self, request: web.Request, visitor: Visitor) -> web.Response:
        assert self._simulator
        body = await _body(request)
        if body.get("attack") not in list(self._simulator.attacks()) or type(body.get("on")) is not bool:
            raise ValueError("attack must be a button's label, and on true or false")
        self._simulator.switch(body["attack"], body["on"])
        return web.json_response({})

    async def _fleet(self) -> Fleet:
        """However many browsers are open, and however long the service hangs, one status is asked at once."""

        async def fetch() -> Fleet:
            return Fleet(await asyncio.wrap_future(self._console.ask({"type": "status", "brief": True})))

        now = time.monotonic()
        if self._status is None or (self._status.done() and now - self._status_asked_at > _FRESH):
            self._status = asyncio.create_task(fetch())
            self._status_asked_at = now
        return await _in_time(self._status)

    async def _ask(self, request: Message, **who: str) -> Message:
        return await _in_time(asyncio.wrap_future(self._console.ask(request, **who)))

    def _screen(self, fleet: Fleet, visitor: Visitor, content: Message) -> web.Response:
        attacks = self._simulator.attacks() if self._simulator else {}
        frame = {"now": time.time(), "summary": fleet.summary, "user": visitor._asdict(), "attacks": attacks}
        return web.json_response(frame | content)


async def _in_time(answer: Awaitable[Any]) -> Any:
    """Wait for the service, but not for ever. What was asked is not taken back."""
    try:
        return await asyncio.wait_for(asyncio.shield(answer), PATIENCE)
    except TimeoutError:
        raise web.HTTPServiceUnavailable(text="the service does not answer") from None


def _attachment(name: str) -> dict[str, str]:
    return {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": f'attachment; filename="{name}"',
    }


def _query(request: web.Request) -> Query:
    pages = {name: _whole(request, name) for name in Query._fields[1:] if name in request.query}
    return Query(request.query.get("find", "").strip(), **pages)


def _search(request: web.Request) -> Message:
    """Return the history's search as the fields of a request for incidents."""
    texts = {"stream": "stream", "channel": "channel", "text": "find"}
    search: Message = {field: request.query.get(name, "").strip() or None for field, name in texts.items()}
    return search | {name: _whole(request, name) for name in ("since", "until") if name in request.query}


def _targets(body: Message) -> list[Message]:
    """Return the fields by which a request names each alarm or incident of an action."""
    if "incidents" in body:
        incidents = body["incidents"]
        if not _is_list_of(incidents, dict) or any(type(each.get("id")) is not int for each in incidents):
            raise ValueError(f"incidents must be a list of 1 to {_MAX_TARGETS}, each with its stream and id")
        return [{"stream": each.get("stream"), "incident": each["id"]} for each in incidents]
    if not _is_list_of(body.get("numbers"), int):
        raise ValueError(f"numbers must be a list of 1 to {_MAX_TARGETS} alarms' numbers")
    return [{"number": number} for number in body["numbers"]]


def _is_list_of(items: Any, kind: type) -> bool:
    return type(items) is list and set(map(type, items)) == {kind} and len(items) <= _MAX_TARGETS


def _whole(request: web.Request, name: str) -> int:
    text = request.query.get(name, "")
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise ValueError(f"{name} must be a whole number, not {quoted(text)}")
    return int(text)


async def _body(request: web.Request) -> Message:
    try:
        body = json.loads(await request.read())
    except (ValueError, RecursionError):
        body = None
    if type(body) is not dict:
        raise ValueError("the body must be a JSON object")
    return body
