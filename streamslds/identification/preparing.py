"""From a log as it was written to the numbers that a model describes, with a note of what was done."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamslds.estimators.channels import Channels
from streamslds.identification import recognising
from streamslds.identification.dropouts import find_dropouts, is_wild
from streamslds.identification.given import Given, held
from streamslds.model.kinds import BAD, ChannelKind
from streamslds.support.arrays import Array, Mask
from streamslds.support.text import counted

# An unwrapped angle may stray from its mean by this many standard deviations, or turns if that is more.
# Further out, it has slipped by a turn.
REACH_STD, REACH_TURNS = 8, 0.75


class Prepared(NamedTuple):
    """The records in the model's terms, the channels' kinds, and `remarks` on each sensor.

    The `tables` are views of `whole`, which holds them end to end. `dropouts` marks the readings that were.
    """

    whole: Array
    tables: list[Array]
    kinds: dict[str, ChannelKind]
    remarks: list[list[str]]
    dropouts: Mask

    @property
    def notes(self) -> list[str]:
        """The remarks on each sensor as one text."""
        return [", ".join(remarks) for remarks in self.remarks]


def prepare(
    given: Given, stated: Mapping[str, ChannelKind], hold: bool, excluded: Mask | None = None
) -> Prepared:
    """Blank the `excluded` rows and the dropouts, find the kinds that are not `stated`, and apply them."""
    p, whole = len(given.sensors), np.concatenate(given.tables)
    tables = np.split(whole, np.cumsum([len(table) for table in given.tables[:-1]], dtype=int))
    # Dropouts are judged by how long a value stood, so what is held is held first.
    for table in tables:
        table[:, p:] = held(table[:, p:])
        for j, name in enumerate(given.sensors):
            if hold or (name in stated and stated[name].on_change):
                table[:, j] = _converted(table[:, j], ChannelKind(on_change=True), 0.0)
    if excluded is not None:
        whole[excluded, :p] = BAD
    angles = [
        stated[name].angle if name in stated else recognising.angle_range(whole[:, j])
        for j, name in enumerate(given.sensors)
    ]
    turns = [angle[1] - angle[0] if angle else 0.0 for angle in angles] + [0.0] * len(given.commands)
    dropout, real = find_dropouts(whole, p, turns)
    whole[:, p:][dropout[:, p:]] = np.nan
    for table in tables:
        table[:, p:] = held(table[:, p:])

    kinds, notes = dict(stated), []
    for j, name in enumerate(given.sensors):
        column, records = whole[:, j], [table[:, j] for table in tables]
        wild = is_wild(column) & ~real[:, j]
        marks = column[dropout[:, j] & ~wild]
        column[wild | dropout[:, j]] = BAD
        kind = (
            stated[name] if name in stated else _kind(records, angles[j] or recognising.angle_range(column))
        )
        if hold:
            kind = replace(kind, on_change=True, period=1)
        unheld = not (kind.on_change or kind.totaliser) and recognising.looks_on_change(records)
        kinds[name] = kind = _convert(
            records, replace(kind, period=1) if unheld and name not in stated else kind
        )
        if kind.totaliser:  # a meter that was exchanged or set
            leaps = is_wild(column)
            column[leaps], wild = np.nan, wild | leaps
        remarks = _described(kind)
        if unheld:
            remarks.append(
                "seems to be logged on change: if an empty cell means no change, use --hold (hold=True)"
            )
        if len(marks):
            values = [f"{value:g}" for value in np.unique(marks)]
            shown = ", ".join(values[:3] + ["..."] * (len(values) > 3))
            remarks.append(f"{counted(len(marks), 'dropout')} ({shown}) left out")
        if wild.any():
            remarks.append(f"{wild.sum()} wild left out")
        notes.append(remarks)
    return Prepared(whole, tables, kinds, notes, dropout[:, :p])


def _kind(records: list[Array], angle: tuple[float, float] | None) -> ChannelKind:
    period = recognising.reading_period(records)
    if angle is None:
        return ChannelKind(totaliser=recognising.is_totaliser(records), period=period)
    kind = ChannelKind(angle=angle, period=period)
    unwrapped = [_converted(record, kind, 0.0) for record in records]
    return replace(kind, totaliser=recognising.is_rotation(unwrapped, angle[1] - angle[0]))


def _convert(records: list[Array], kind: ChannelKind) -> ChannelKind:
    """Put a sensor's records in the model's terms, in place. Return its kind, with an angle's limits."""
    if not (kind.on_change or kind.totaliser or kind.angle):
        return kind
    seen = np.concatenate([record[~np.isnan(record)] for record in records])
    if not kind.angle or kind.totaliser or kind.unwrapped or not len(seen):
        for record in records:
            record[:] = _converted(record, kind, 0.0)
        return kind
    start, turn = kind.angle[0], kind.angle[1] - kind.angle[0]
    direction = float(np.angle(np.exp(2j * np.pi * seen / turn).sum())) * turn / (2 * np.pi)
    for record in records:
        record[:] = _converted(record, kind, direction)
        if not np.isnan(record).all():
            record -= turn * np.round((np.nanmean(record) - direction) / turn)
    seen = np.concatenate(records)
    shift = turn * np.floor((np.nanmean(seen) - start) / turn)
    for record in records:
        record -= shift
    centre, reach = np.nanmean(seen) - shift, max(REACH_STD * np.nanstd(seen), REACH_TURNS * turn)
    return replace(kind, unwrapped=(round(centre - reach, 3), round(centre + reach, 3)))


def _converted(record: Array, kind: ChannelKind, usual: float) -> Array:
    """Return one sensor's readings as a monitor will see them."""
    table = np.array(record, dtype=np.float64).reshape(-1, 1)
    Channels([kind], np.array([usual])).convert(table)
    return table[:, 0]


def _described(kind: ChannelKind) -> list[str]:
    remarks = []
    if kind.angle:
        start, end = kind.angle
        remarks.append(f"{'rotating ' * kind.totaliser}angle ({start:.4g} to {end:.4g})")
    elif kind.totaliser:
        remarks.append("totaliser (its increments are modelled)")
    if kind.period > 1:
        remarks.append(f"slow (read every {kind.period} rows)")
    if kind.on_change:
        remarks.append("held on change")
    if kind.states:
        remarks.append(
            f"text states ({', '.join(f'{word} is {value:g}' for word, value in kind.states.items())})"
        )
    return remarks
