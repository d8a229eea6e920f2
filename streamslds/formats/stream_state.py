"""The saved state of a stream, and the steps that bring each earlier version to the present one."""

import math
import struct
from typing import Any, NamedTuple

import msgpack

from streamslds.formats.envelope import STREAM


class StreamState(NamedTuple):
    """The fields of a stream's `Policy`, its feed layer as plain values, and its monitor's checkpoint."""

    policy: Any
    feed: dict[str, Any]
    monitor: bytes


def pack(state: StreamState) -> bytes:
    """Return a state in the present version."""
    return STREAM.seal(msgpack.packb(state))


def unpack(data: bytes) -> StreamState:
    """Read a state of any version. Bytes that are not one raise ValueError, TypeError or LookupError."""
    version, body = STREAM.open(data)
    parts = msgpack.unpackb(body, use_list=False)
    state = _version_1_to_2(*parts) if version == 1 else StreamState(*parts)
    return state._replace(feed=_version_2_to_3(state.feed)) if version <= 2 else state


def _version_1_to_2(
    max_gap: int, ordering: dict[str, Any], moves: Any, commands: Any, monitor: bytes
) -> StreamState:
    """Version 1 has only the live policy and no assembly, and its clock knows only the last time."""
    time = ordering["time"]
    clock = (0.0, 0.0) if time is None else (time, 0.0, time, 1.0)
    added = {
        "period": ordering["_period"],
        "_strays": (),
        "_dropped": 0,
        "clock": struct.pack(f"<{len(clock)}d", *clock),
    }
    feed = {
        "ordering": ordering | added,
        "moves": [(*move, 0, -1) for move in moves],
        "sessions": ordering["_sessions"],
        "assembly": None,
        "commands": commands,
        "awaits_commands": False,
    }
    return StreamState((max_gap, 2, 3, False), feed, monitor)


def _version_2_to_3(feed: dict[str, Any]) -> dict[str, Any]:
    """Version 2 knows nothing of the channels' clocks, the feed's pace or the commands' rhythms."""
    ordering = feed["ordering"]
    counted = ("samples", "missing", "duplicates", "late", "wild", "restarts", "resets", "uncommanded")
    placed = [
        (rows, struct.pack("<d", times) if isinstance(times, float) else times, *rest)
        for rows, times, *rest in feed["moves"]
    ]
    commands = [{"number": value, "is_bad": False, "age": 0, "arrivals": ()} for value in feed["commands"]]
    return {
        "counters": dict(zip(counted, ordering["counters"], strict=False)),
        "sessions": feed["sessions"],
        "repeats": _repeats_2_to_3(ordering),
        "clocks": None,
        "assembly": feed["assembly"] and _assembly_2_to_3(feed["assembly"]),
        "ordering": {
            "clock": ordering["clock"],
            "period": ordering["period"],
            "pace": None,
            "held": ordering["held"],
            "keys": (
                ordering["_landmarks"][0][0] if ordering["_landmarks"] else None,
                [key for key, _ in ordering["_recent"]],
                ordering["_run"],
            ),
            "seq": ordering["seq"],
            "why_held": ordering["_doubt"],
            "refused_times": ordering["_strays"],
            "dropped": ordering["_dropped"],
            "late": (),
            "gap_debt": ordering["_spent"],
            "gap_debt_at": ordering["_spent_at"],
        },
        "queue": {"placed": placed, "left_over": None, "commands": commands},
        "awaits_commands": feed["awaits_commands"],
        "has_timed_out": False,
    }


def _repeats_2_to_3(ordering: dict[str, Any]) -> dict[str, Any]:
    """Version 2 has the checksums of whole samples only: the recent ones, and samples 1, 2, 4, 8...."""
    count = ordering["_run"]
    recent = ordering["_recent"]
    by_number = {2**k - 1: mark for k, mark in enumerate(ordering["_landmarks"])}
    by_number |= dict(enumerate(recent, count - len(recent)))
    marks = [struct.pack("<qdI?", number, *mark, False) for number, mark in sorted(by_number.items())]
    histories = []
    if recent:
        last = float(recent[-1][0])
        history = {
            "marks": b"".join(marks),
            "last": last,
            "highest": last,
            "step": 0.0,
            "next_mark": math.inf,
            "marks_passed": 0,
            "replay": None,
        }
        is_timed = len(ordering["clock"]) > struct.calcsize("<2d")
        histories.append((-1 if is_timed else -2, history))
    return {
        "histories": histories,
        "held": (),
        "behind_held": (),
        "arrivals": 0,
        "round": 0,
        "heard_in_round": (),
        "present": 0.0,
        "seq": ordering["seq"],
    }


def _assembly_2_to_3(assembly: Any) -> dict[str, Any]:
    (closed, *still_open), in_parts, carried, awaited, _, staggered, excess = assembly
    return {
        "in_parts": in_parts,
        "staggered": staggered,
        "open": still_open,
        "closed": closed,
        "witness": None,
        "awaited": awaited,
        "excess": excess,
        "carried": carried,
        "newest_stamps": (),  # one of them may have been wild, and frozen its command
        "disputed": (),
    }
