"""Taking out of a log what a model must not learn, and listing what was taken out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from streamslds.identification.compression import Compression, find_compression, restored
from streamslds.identification.faults import find_faults
from streamslds.identification.given import Given
from streamslds.identification.preparing import Prepared
from streamslds.identification.saturation import find_limits
from streamslds.identification.suspects import SHORTEST, Suspect, joined
from streamslds.model.info import NO_INFO, ChannelInfo
from streamslds.support.arrays import runs
from streamslds.support.text import counted


@dataclass(frozen=True, slots=True)
class Stretch:
    """Rows of a log that a fit has left out.

    Attributes:
        record: Which of the records it lies in, counted from 0.
        first_row, last_row: Its ends, both included, counted from 0 in that record.
        start, end: The times of those rows in seconds, or None if the log has no times.
        sensors: The sensors that were wrong.
        reason: "disagreement" if those sensors did not agree with the other channels, "shutdown" if nearly
            all read next to nothing, or "dropout" if they held a logger's code. Of a dropout only those
            sensors' readings are left out, and otherwise the whole rows.
    """

    record: int
    first_row: int
    last_row: int
    start: float | None
    end: float | None
    sensors: tuple[str, ...]
    reason: str


def censor(prepared: Prepared, sensors: tuple[str, ...], stated: Collection[str]) -> None:
    """Blank the readings at the ends of each sensor's range. Find those ends, unless its kind is `stated`."""
    for j, name in enumerate(sensors):
        kind = prepared.kinds[name]
        if kind.totaliser or kind.angle:
            continue
        if name not in stated:
            floor, ceiling = find_limits(prepared.whole, j)
            kind = prepared.kinds[name] = replace(kind, floor=floor, ceiling=ceiling)
        column = prepared.whole[:, j]
        for word, limit in ("below", kind.floor), ("above", kind.ceiling):
            if limit is not None:
                pinned = column == limit
                column[pinned] = np.nan
                prepared.remarks[j].append(
                    f"cannot read {word} {limit:g} ({counted(int(pinned.sum()), 'row')})"
                )


def note_beyond_range(prepared: Prepared, sensors: tuple[str, ...], infos: Mapping[str, ChannelInfo]) -> None:
    """Remark on readings that lie outside a sensor's stated range. It is then likely to be a mistake."""
    for j, name in enumerate(sensors):
        kind = prepared.kinds[name]
        ends = infos.get(name, NO_INFO).range
        if ends and not (kind.totaliser or kind.angle):
            column = prepared.whole[:, j]
            if beyond := int(np.sum((column < ends[0]) | (column > ends[1]))):
                prepared.remarks[j].append(
                    f"{counted(beyond, 'reading')} outside its stated range of {ends[0]:g} to {ends[1]:g}"
                )


def leave_out_faults(prepared: Prepared, given: Given) -> list[Stretch]:
    """Blank the rows of faulty stretches, and list them.

    Whole rows go, so that it does no harm if the wrong sensor is blamed.
    """
    p = len(given.sensors)
    starts = np.cumsum([len(table) for table in given.tables[:-1]], dtype=int)
    faults = find_faults(prepared.whole, p, starts)
    for fault in (*faults.disagreeing, *faults.shutdowns):
        prepared.whole[fault.start : fault.stop, :p] = np.nan
    return _listed(faults.disagreeing, "disagreement", given) + _listed(faults.shutdowns, "shutdown", given)


def long_dropouts(prepared: Prepared, given: Given) -> list[Stretch]:
    """List the dropouts that last."""
    lasting = [
        Suspect(start, stop, [j])
        for j, column in enumerate(prepared.dropouts.T)
        for start, stop in runs(column)
        if stop - start >= SHORTEST
    ]
    return _listed(joined(lasting), "dropout", given)


def decompress(prepared: Prepared, sensors: tuple[str, ...]) -> dict[str, Compression]:
    """Draw what a historian has removed from the sensors that it compressed, and return those by name."""
    random = np.random.default_rng(0)
    compressed = {}
    for j, name in enumerate(sensors):
        column = prepared.whole[:, j]
        if not prepared.kinds[name].totaliser and (found := find_compression(column)):
            column[:] = restored(column, found, random)
            compressed[name] = found
            tolerance = np.format_float_positional(found.tolerance, 2, fractional=False, trim="-")
            prepared.remarks[j].append(
                f"compressed to within about {tolerance} "
                f"({found.method} between points {found.spacing:.0f} rows apart)"
            )
    return compressed


def _listed(suspects: list[Suspect], reason: str, given: Given) -> list[Stretch]:
    """Turn rows of all tables, end to end, into stretches of the records as they were given."""
    stretches = []
    offset = 0
    for record, rows in enumerate(given.rows):
        for suspect in suspects:
            first = max(suspect.start - offset, 0)
            last = min(suspect.stop - offset, len(rows)) - 1
            if first <= last:
                start, end = given.times[record][[first, last]].tolist() if given.times else (None, None)
                sensors = tuple(given.sensors[j] for j in suspect.sensors)
                stretches.append(
                    Stretch(record, int(rows[first]), int(rows[last]), start, end, sensors, reason)
                )
        offset += len(rows)
    return stretches
