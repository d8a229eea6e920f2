"""The trends that the page draws: which channels come first, and where their alarms are marked."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from streamslds.service.web.alarm_views import level_of
from streamslds.service.web.paging import Query, finite, page_of
from streamslds.service.wire import Message
from streamslds.support.text import printable

CHANNELS_A_PAGE = 12


class Episode(NamedTuple):
    """An alarm's two events. It has no `raised` if that is older than any trend, and no `cleared` if open."""

    raised: Message | None
    cleared: Message | None

    @property
    def event(self) -> Message:
        """Either event, for what they have in common."""
        event = self.raised or self.cleared
        assert event is not None
        return event


def episodes_of(events: list[Message], open_alarms: list[Message]) -> list[Episode]:
    """Pair one stream's latest events, which come newest first. An open alarm may be older than them all."""
    episodes = [Episode(alarm, None) for alarm in open_alarms]
    listed = {alarm["number"] for alarm in open_alarms}
    clearings = {}
    for event in events:
        point = event["kind"], event["input"]
        if event["state"] == "cleared":
            clearings[point] = event
        elif point in clearings or event["number"] not in listed:
            episodes.append(Episode(event, clearings.pop(point, None)))
    return episodes + [Episode(None, cleared) for cleared in clearings.values()]


class Choice(NamedTuple):
    """A page of the sensors' names, and one of the inputs'."""

    sensors: Message
    inputs: Message

    @classmethod
    def of(cls, names: Message, first: Sequence[str], query: Query) -> "Choice":
        """Choose among the `sensors` and `inputs` of an answer. Those in `first` lead, in that order."""
        places = {name: place for place, name in enumerate(dict.fromkeys(first))}

        def page(group: str, number: int) -> Message:
            found = [name for name in names[group] if query.matches(name)]
            found.sort(key=lambda name: (query.closeness(name), places.get(name, len(places))))
            return page_of(found, number, CHANNELS_A_PAGE)

        return cls(page("sensors", query.sensors), page("inputs", query.inputs))


def concerned(episodes: list[Episode], rows: Message) -> list[str]:
    """Return the channels of the open alarms, and then of the others that are marked in these rows."""
    marked = [episode for episode in episodes if _span(episode, rows)]
    marked.sort(key=lambda episode: episode.cleared is not None)
    return [name for episode in marked for name in _channels(episode.event)]


def trends_view(rows: Message, episodes: list[Episode], choice: Choice, infos: Message) -> Message:
    """Return the chosen channels' series, with their alarms' spans.

    Args:
        rows: An answer with samples.
        infos: By name, the `unit` and `description` of the channels that have them.
    """
    spans = [(episode.event, span) for episode in episodes if (span := _span(episode, rows))]

    def channel(name: str, group: str, *series: str) -> Message:
        column = rows[group].index(name)
        info = infos.get(name, {})
        return {
            "name": printable(name),
            "unit": printable(info.get("unit", "")),
            "description": printable(info.get("description", "")),
            # Unexplained readings that name no channel are marked on them all.
            "spans": [span for event, span in spans if name in (_channels(event) or [name])],
            **{each: [finite(row[column]) for row in rows[each]] for each in series},
        }

    sensors = [
        channel(name, "sensors", "readings", "cleaned", "expected", "expected_std")
        | {"drift": finite(rows.get("drift", {}).get(name))}
        for name in choice.sensors["items"]
    ]
    inputs = [channel(name, "inputs", "probability") for name in choice.inputs["items"]]
    for each in inputs:
        each["probability"] = [None if chance is None else round(chance, 3) for chance in each["probability"]]
    return {
        "index": rows["index"],
        "time": [finite(time) for time in rows["time"]],
        "sensors": choice.sensors | {"items": sensors},
        "inputs": choice.inputs | {"items": inputs},
    }


def actuator_view(rows: Message, name: str, episodes: list[Episode], info: Message) -> Message:
    """Return the estimated attack on an input that is no sensor, which has no reading to show instead."""
    column = rows["inputs"].index(name)
    spans = [_span(episode, rows) for episode in episodes if episode.event["input"] == name]
    return {
        "name": printable(name),
        "unit": printable(info.get("unit", "")),
        "description": printable(info.get("description", "")),
        "spans": [span for span in spans if span],
        "attack": [finite(row[column]) for row in rows["attack"]],
    }


def _channels(event: Message) -> list[str]:
    return list(event.get("channels", ())) if event["input"] is None else [event["input"]]


def _span(episode: Episode, rows: Message) -> Message | None:
    """Return the rows from `start` to before `stop` during which an alarm stood, and that of its `onset`."""
    raised, cleared = episode
    indices = rows["index"]
    if episode.event["kind"] == "stale" or not indices:
        return None

    def is_here(event: Message | None) -> bool:
        if event is None or not indices[0] <= event["index"] <= indices[-1]:
            return False
        # A reset starts the indices afresh, so the time must agree too, where the sample was kept.
        row = bisect_left(indices, event["index"])
        return indices[row] != event["index"] or event["time"] in (None, finite(rows["time"][row]))

    if cleared and not (is_here(raised) or is_here(cleared)):
        return None
    start = bisect_left(indices, raised["index"]) if raised else 0
    stop = bisect_left(indices, cleared["index"]) if cleared else len(indices)
    return {
        "level": level_of(episode.event["kind"]).name,
        "onset": bisect_left(indices, episode.event["onset"]),
        "start": start,
        # In a thinned trend, a brief alarm may fall between two samples.
        "stop": min(max(stop, start + 1), len(indices)),
    }
