"""What each screen of the page shows, put together from the service's answers."""

from collections.abc import Awaitable, Callable

from streamslds.service.web.alarm_views import alarm_view, event_view, incident_view, log_view
from streamslds.service.web.fleet import Fleet
from streamslds.service.web.paging import Query, finite, last_page, page_of
from streamslds.service.web.trend_views import (
    Choice,
    Episode,
    actuator_view,
    concerned,
    episodes_of,
    trends_view,
)
from streamslds.service.wire import PAGE, Message
from streamslds.support.text import quoted

INCIDENTS_A_PAGE = 10
HISTORY_A_PAGE = 25
ALARMS_A_PAGE = 15
LOG_ENTRIES = 60
MOST_MARKS = 8 * PAGE  # events or alarms that are looked through to mark a screen's trends

# Puts a request of docs/wire-format.md to the service.
Ask = Callable[[Message], Awaitable[Message]]


async def overview(ask: Ask, fleet: Fleet, query: Query) -> Message:
    """Return the incidents that need attention, and all the streams."""
    search = {"standing": True, "text": query.find}
    return {
        "incidents": await _incidents(ask, search, query.incidents, INCIDENTS_A_PAGE),
        "shelves": fleet.shelves(query),
        "streams": fleet.find_streams(query),
    }


async def history(ask: Ask, search: Message, query: Query) -> Message:
    """Return the stored incidents that match a search."""
    return {"incidents": await _incidents(ask, search, query.incidents, HISTORY_A_PAGE)}


async def stream(ask: Ask, fleet: Fleet, name: str, query: Query) -> Message:
    """Return a stream's incidents, its open alarms, its latest samples and its log."""
    if name not in fleet.streams:
        raise ValueError(f"there is no stream {quoted(name)}")
    recent = await ask({"type": "recent", "stream": name})
    latest = await ask({"type": "history", "stream": name, "limit": LOG_ENTRIES})
    events = await _events_back_to(ask, name, latest["alarms"], min(recent["index"], default=0))
    alarms = [alarm | {"present_size": _present_size(alarm, recent)} for alarm in fleet.open_alarms(name)]
    episodes = episodes_of(events, alarms)
    choice = Choice.of(recent, concerned(episodes, recent), query)
    search = {"standing": True, "stream": name}
    return {
        "stream": fleet.streams[name],
        "incidents": await _incidents(ask, search, query.incidents, INCIDENTS_A_PAGE),
        "alarms": page_of(alarms, query.alarms, ALARMS_A_PAGE),
        "shelves": fleet.shelves(query, name),
        "trends": trends_view(recent, episodes, choice, await _channel_infos(ask, fleet, name)),
        "log": log_view(latest["alarms"], latest["actions"])[:LOG_ENTRIES],
    }


async def incident(ask: Ask, fleet: Fleet, name: str, id_: int, query: Query) -> Message:
    """Return an incident's story: its suspects, its trends, its alarms and what was done about it."""
    which = {"stream": name, "incident": id_}
    details = await ask({"type": "incident_details", **which})
    raised = details["alarms"]
    for offset in range(PAGE, min(details["total"], MOST_MARKS), PAGE):
        raised += (await ask({"type": "incident_details", **which, "offset": offset}))["alarms"]
    episodes = [Episode(alarm, alarm["clearing"]) for alarm in raised]

    suspects = {suspect["name"]: suspect for suspect in details["incident"]["suspects"]}
    choice = Choice.of(details, list(suspects), query)
    channels = choice.sensors["items"] + choice.inputs["items"]
    rows = await ask({"type": "incident_readings", **which, "channels": channels})
    infos = await _channel_infos(ask, fleet, name) | suspects
    trends = trends_view(rows, episodes, choice, infos)
    actuators = [
        each for each in choice.inputs["items"] if each in suspects and each not in details["sensors"]
    ]
    trends["actuators"] = [actuator_view(rows, each, episodes, infos[each]) for each in actuators]

    page = min(query.alarms, last_page(details["total"], ALARMS_A_PAGE))
    listed = await ask(
        {"type": "incident_details", **which, "offset": page * ALARMS_A_PAGE, "limit": ALARMS_A_PAGE}
    )
    alarms = [_stored_alarm(alarm, suspects) for alarm in listed["alarms"]]
    return {
        "incident": incident_view(details["incident"], in_full=True),
        "alarms": {"items": alarms, "page": page, "size": ALARMS_A_PAGE, "total": listed["total"]},
        "trends": trends,
        "log": log_view(raised, details["actions"], only_actions=True),
    }


async def alarm(ask: Ask, fleet: Fleet, number: int, query: Query) -> Message:
    """Return one alarm, with the samples around it."""
    readings = await ask({"type": "readings", "number": number})
    raised = readings["alarm"]
    cleared = readings["cleared"]
    if raised["state"] != "raised":
        raise ValueError(f"number {number} is the clearing of an alarm, not an alarm")
    still_open = (each for each in fleet.open_alarms(raised["stream"]) if each["number"] == number)
    shown = next(still_open, None) or alarm_view(
        raised | {"shelved_until": None}, is_open=cleared is None, calling=readings["unacknowledged"]
    )
    episodes = [Episode(raised, cleared)]
    choice = Choice.of(readings, concerned(episodes, readings), query)
    return {
        "alarm": shown | {"clearing": cleared and event_view(cleared)},
        "trends": trends_view(readings, episodes, choice, await _channel_infos(ask, fleet, raised["stream"])),
        "complete": readings["complete"],
        "log": log_view([event for event in (raised, cleared) if event], readings["actions"]),
    }


async def _incidents(ask: Ask, search: Message, page: int, size: int) -> Message:
    """Return a page of the incidents that match, or the last page if the list has shrunk."""
    answer = await ask({"type": "incidents", **search, "offset": min(page * size, 2**62), "limit": size})
    if page > (last := last_page(answer["total"], size)):
        return await _incidents(ask, search, last, size)
    items = [incident_view(each) for each in answer["incidents"]]
    return {"items": items, "page": page, "size": size, "total": answer["total"]}


async def _events_back_to(ask: Ask, name: str, latest: list[Message], index: int) -> list[Message]:
    """Extend a stream's latest events, which come newest first, to all that are at this sample or later."""
    events = list(latest)
    may_be_more = len(latest) == LOG_ENTRIES
    while may_be_more and events[-1]["index"] >= index and len(events) < MOST_MARKS:
        older = (await ask({"type": "history", "stream": name, "before": events[-1]["number"]}))["alarms"]
        events += older
        may_be_more = len(older) == PAGE
    return events


async def _channel_infos(ask: Ask, fleet: Fleet, name: str) -> Message:
    """Return what a stream's model says of its channels. A stream that was removed has no model."""
    return (await ask({"type": "describe", "stream": name}))["channels"] if name in fleet.streams else {}


def _present_size(alarm: Message, recent: Message) -> float | None:
    if alarm["kind"] == "drift":
        return finite(recent["drift"].get(alarm["input"]))
    if alarm["kind"] != "attack" or alarm["input"] not in recent["inputs"] or not recent["attack"]:
        return None
    return finite(recent["attack"][-1][recent["inputs"].index(alarm["input"])])


def _stored_alarm(alarm: Message, suspects: dict[str, Message]) -> Message:
    """Return one of an incident's alarms. The shelf that a cleared one was raised under says nothing now."""
    clearing = alarm["clearing"]
    is_open = clearing is None
    shown = alarm if is_open else alarm | {"shelved_until": None}
    present_size = suspects.get(alarm["input"], {}).get("present_size") if alarm["kind"] == "attack" else None
    return alarm_view(shown, is_open=is_open, calling=alarm["unacknowledged"]) | {
        "clearing": clearing and event_view(clearing),
        "present_size": finite(present_size) if is_open else None,
    }
