"""Reading the logs and the channels file that `streamslds fit` was given."""

from collections.abc import Sequence
from datetime import UTC
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from streamslds.cli.log_options import reading
from streamslds.cli.terminal import note, progress
from streamslds.feed import Channels
from streamslds.files import LogOptions, training
from streamslds.files.cells.names import Columns
from streamslds.files.training import Recording
from streamslds.identification.channels_file import Stated, read_channels
from streamslds.identification.excluding import TimeRange, time_ranges
from streamslds.identification.given import Given, held, read_given
from streamslds.model import ChannelKind
from streamslds.support.arrays import Array, positive
from streamslds.support.text import quoted

# A log is called uneven if this share of its steps is far from a whole number of periods.
_UNEVEN = 0.2


class Training(NamedTuple):
    """What a fit needs, and for messages the `labels` of its records' files and the `rows` that were read."""

    given: Given
    stated: Stated
    exclude: list[TimeRange]
    labels: list[str]
    rows: int


class _Logs(NamedTuple):
    """The logs in memory, the names of their columns, and the kinds of those whose words are states."""

    recordings: list[Recording]
    names: tuple[str, ...]
    worded: dict[str, ChannelKind]


def read_training(
    paths: Sequence[str],
    options: LogOptions,
    *,
    commands: Sequence[str],
    keep: Sequence[str],
    period: float | None,
    channels: str | None,
    exclude: Sequence[str],
) -> Training:
    """Read the logs, and settle which columns are sensors and commands. The arguments are the options."""
    period = None if period is None else positive("--period", period)
    time_ranges(exclude)  # A mistake in these is reported before a long log is read.
    stated = read_channels(channels)
    logs = _read_logs(paths, options, commands, [*commands, *keep, *stated.kinds], stated, period)
    columns = Columns(logs.names)
    stated = _by_column(stated, logs.names, options.ignore, f"{channels}: the channel")
    known = list(dict.fromkeys(logs.names[columns.require(name, "--command")] for name in commands))
    kept = [logs.names[columns.require(name, "--keep")] for name in keep]
    dropped = training.not_readings(logs.recordings, logs.names, {*kept, *known, *stated.kinds})
    for name, reason in dropped.items():
        note(f"left out {quoted(name)}, which {reason}; --keep {quoted(name)} uses it")
    sensors = [name for name in logs.names if name not in known and name not in dropped]
    if not sensors:
        raise ValueError("no column is left to be a sensor")

    period = period or training.sample_period(logs.recordings, hold=options.hold)
    given, labels = _on_grid(logs, sensors, known, period, options.hold)
    stated = Stated(
        {name: info for name, info in stated.infos.items() if name not in dropped},
        {name: kind for name, kind in (logs.worded | stated.kinds).items() if name not in dropped},
    )
    ranges = time_ranges(exclude, ZoneInfo(options.timezone) if options.timezone and given.times else UTC)
    return Training(given, stated, ranges, labels, sum(len(each.values) for each in logs.recordings))


def _read_logs(
    paths: Sequence[str],
    options: LogOptions,
    commands: Sequence[str],
    claimed: Sequence[str],
    stated: Stated,
    period: float | None,
) -> _Logs:
    """Read every log, with the channels of the first."""
    names: tuple[str, ...] = ()
    worded: dict[str, ChannelKind] = {}
    recordings = []
    on_change = [*commands, *(name for name, kind in stated.kinds.items() if kind.on_change)]
    for path in paths:
        with (
            reading(path, options, names or None, claimed=claimed) as log,
            progress(f"Reading {log.label}") as show,
        ):
            names = log.names
            columns = Columns(names)
            worded |= {name: ChannelKind(states=states) for name, states in log.states.items()}
            for name, kind in stated.kinds.items():
                worded |= {names[k]: kind for k in columns.matches(name) if kind.states}
            holding = (
                names if options.hold else [names[k] for name in on_change for k in columns.matches(name)]
            )
            channels = Channels.with_kinds(names, (), worded)._replace(on_change=frozenset(holding))
            recordings.append(training.read_recording(log, channels, period, show))
    return _Logs(recordings, names, worded)


def _by_column(stated: Stated, names: Sequence[str], ignored: Sequence[str], source: str) -> Stated:
    """Return what was stated under the log's own spelling of each name, without the ignored columns."""
    columns = Columns(names)
    matched = Stated({}, {})
    for name, info in stated.infos.items():
        if not columns.same(name) and Columns(ignored).matches(name):
            continue
        column = names[columns.require(name, source)]
        if column in matched.infos:
            raise ValueError(f"{source} {quoted(column)} has two tables")
        matched.infos[column] = info
        if name in stated.kinds:
            matched.kinds[column] = stated.kinds[name]
    return matched


def _on_grid(
    logs: _Logs, sensors: list[str], commands: list[str], period: float | None, hold: bool
) -> tuple[Given, list[str]]:
    """Return the logs as evenly sampled records, and the label of each record's file."""
    records: list[dict[str, Array]] = []
    times: list[Array] = []
    rows = []
    labels: list[str] = []
    for recording in logs.recordings:
        if period and (share := training.uneven_share(recording, period)) > _UNEVEN:
            note(
                f"{recording.label}: {share:.0%} of the steps are far from a multiple of {period:g} s. "
                "A log resampled to a fixed period gives a better model"
            )
        for table in training.on_grid(recording, period, hold=hold):
            records.append(dict(zip(logs.names, table.T, strict=True)))
            labels.append(recording.label)
        rows += [
            each.astype(np.intp)
            for each in _stamps(np.arange(len(recording.values), dtype=float), recording, period, hold)
        ]
        if recording.times is not None:
            times += _stamps(recording.times, recording, period, hold)
    orders = [{name: record[name] for name in commands} for record in records]
    given = read_given(records, sensors, orders if commands else None, period, hold)
    return given._replace(rows=rows, times=times if len(times) == len(records) else None), labels


def _stamps(stamps: Array, recording: Recording, period: float | None, hold: bool) -> list[Array]:
    """Put a number for each of a log's rows on the grid of its records. A gap repeats the one before it."""
    column = recording._replace(values=stamps[:, np.newaxis])
    return [held(table)[:, 0] for table in training.on_grid(column, period, hold=hold)]
