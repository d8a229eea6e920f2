"""The order in which a micro-batch's rows were sent, which Spark does not keep.

The feed layer needs it to tell a channel whose clock is ahead, since readings that were taken together
arrive together. Every tie is broken, so that a task that Spark runs again gives the same rows.
"""

from streamslds.feed.channel_clock import JUMP
from streamslds.feed.entries import PART, Entry, first_channel
from streamslds.feed.stream import Stream


def in_order(entries: list[Entry], stream: Stream) -> list[Entry]:
    """Sort a micro-batch by the numbers of its one session, or else by when each row was probably sent."""
    entries = sorted(entries, key=_by_time)
    sessions = {None if entry.seq is None else entry.session for entry in entries}
    if len(sessions) == 1 and None not in sessions:
        return sorted(entries, key=lambda entry: entry.seq or 0)
    if not stream.dt:
        return entries

    rows_of: dict[int, list[int]] = {}  # by the first channel of a part
    for row, entry in enumerate(entries):
        if entry.kind == PART:
            rows_of.setdefault(first_channel(entry.data), []).append(row)
    offsets = stream.clock_offsets
    names = stream.channels.names
    times = {
        channel: [entries[row].time - offsets.get(names[channel], 0.0) for row in rows]
        for channel, rows in rows_of.items()
    }
    holding = stream.channels.holding
    sensors = [own for channel, own in times.items() if channel not in holding]
    sent = [entry.time or 0.0 for entry in entries]
    for channel, rows in rows_of.items():
        own = _times_sent(times[channel], sensors, stream.dt, not stream.counters.samples)
        for row, time in zip(rows, own, strict=True):
            sent[row] = time
    return [entries[row] for row in sorted(range(len(entries)), key=sent.__getitem__)]


def _by_time(entry: Entry) -> tuple[float, int, str, bytes]:
    return entry.time or 0.0, -1 if entry.seq is None else entry.seq, entry.session or "", entry.data


def _times_sent(own: list[float], sensors: list[list[float]], dt: float, is_first_batch: bool) -> list[float]:
    """Return a channel's times, or those of most sensors if its clock is ahead of theirs.

    It is ahead if it has as many readings as they have, and yet ends later. A batch may end within a sample,
    so the counts may differ by one.
    """
    alike = [times for times in sensors if abs(len(times) - len(own)) <= 1]
    behind = [times for times in alike if (own[-1] - times[-1]) / dt - (len(own) - len(times)) >= JUMP]
    if 2 * len(behind) <= len(sensors):
        return own
    usual = max(behind)
    first = round((own[0] - usual[0]) / dt)  # the place of its first reading among theirs
    if abs(first) > 1:
        # It may complete the last batch's sample. To be early does no harm if the feed knows its turn.
        first = 0 if is_first_batch else -1
    places = range(first, first + len(own))
    nearest = [max(0, min(place, len(usual) - 1)) for place in places]
    return [usual[near] + (place - near) * dt for place, near in zip(places, nearest, strict=True)]
