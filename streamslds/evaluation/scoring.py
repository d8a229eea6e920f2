"""The scorer: a detector watches an honest log, and copies of it meet forgeries on the way.

`evaluate` and the benchmarks both use it. Every verdict is causal: it uses no later row.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.results import Event
from streamslds.evaluation.forgeries import Forgery
from streamslds.evaluation.watching import Watch, Watcher
from streamslds.feed.rows import Rows
from streamslds.support.arrays import Array

GRACE = 10  # rows after a forgery's end in which its alarm may still be open

_HONEST_STEP = 1000  # rows between reports of progress
_SEARCH_STEPS = (4, 16, 40)  # rows after which a trial may stop, if it has named the sensor


@dataclass(frozen=True, eq=False)
class Trial:
    """One forgery, and what the detector made of the rows from its start on.

    Attributes:
        true: The honest readings of all sensors in the forged rows.
        before: The alarms in the row before the forgery, with the columns of `Watch.alarms`.
        honest: The alarms that the forged rows have without the forgery.
    """

    forgery: Forgery
    watch: Watch
    true: Array
    before: NDArray[np.bool_]
    honest: NDArray[np.bool_]

    @cached_property
    def _alarms(self) -> NDArray[np.bool_]:
        return self.watch.alarms[: len(self.true)]

    @property
    def delay(self) -> int | None:
        """The rows until the forgery had its sensor in alarm, or None if it never had.

        A false alarm that the sensor would have had anyway earns nothing.
        """
        sensor = self.forgery.sensor
        named = self._alarms[:, sensor] & ~self.honest[: len(self._alarms), sensor]
        return int(named.argmax()) if named.any() else None

    @property
    def size_when_found(self) -> float | None:
        """The largest error that the forgery had made by then."""
        if self.delay is None:
            return None
        return float(np.nan_to_num(np.abs(self.forgery.errors[: self.delay + 1])).max())

    @property
    def named_first(self) -> bool:
        """Whether the first new alarm named the forged sensor, and nothing else."""
        new = self._alarms & ~np.vstack([self.before, self._alarms[:-1]])
        first = new[new.any(axis=1).argmax()]
        return np.flatnonzero(first).tolist() == [self.forgery.sensor]

    @property
    def held(self) -> float:
        """The share of the forged rows in which that sensor, and nothing else, was in alarm."""
        return float(np.mean(self._alarms[:, self.forgery.sensor] & (self._alarms.sum(axis=1) == 1)))

    @property
    def lingering(self) -> float | None:
        """The share of the rows past the `GRACE` in alarm, or None if the last forged row was not."""
        after = self.watch.alarms[len(self.true) + GRACE :]
        return float(after.any(axis=1).mean()) if len(after) and self._alarms[-1].any() else None

    def error_left(self, spreads: Array) -> float:
        """Return the error's energy in the cleaned readings over the forgery's, in units of `spreads`."""
        varying = spreads > 0
        errors = (self.watch.cleaned[: len(self.true)] - self.true)[:, varying] / spreads[varying]
        return float(np.nansum(errors**2) / np.nansum((self.forgery.errors / self.forgery.spread) ** 2))


class Score(NamedTuple):
    """The honest log's `alarms`, as in `Watch`, its `events`, and a trial for each forgery."""

    alarms: NDArray[np.bool_]
    events: list[Event]
    trials: list[Trial]


def score(
    watcher: Watcher,
    log: Rows,
    forgeries: Iterable[Forgery] = (),
    *,
    until_found: bool = False,
    advance: Callable[[int], None] = lambda rows: None,
) -> Score:
    """Give a detector the whole log, and try each forgery on a copy of it.

    A trial lasts twice as long as its forgery, to see the alarm clear. With `until_found` it ends once the
    sensor is named, so that only its `delay` and `size_when_found` are known. `advance` hears of the rows
    that are done, honest and forged.
    """
    by_start: defaultdict[int, list[Forgery]] = defaultdict(list)
    for forgery in forgeries:
        by_start[forgery.start].append(forgery)
    alarms: list[NDArray[np.bool_]] = []
    events: list[Event] = []
    trials: list[Trial] = []
    for start, stop in pairwise(sorted({*range(0, log.size, _HONEST_STEP), *by_start, log.size})):
        if start in by_start:
            length = max(len(forgery.readings) for forgery in by_start[start])
            honest = watcher.fork().watch(log.take(slice(start, start + length))).alarms
            for forgery in by_start[start]:
                trials.append(_try(watcher.fork(), log, forgery, alarms[-1][-1], honest, until_found))
                advance(length)
        watch = watcher.watch(log.take(slice(start, stop)))
        alarms.append(watch.alarms)
        events += watch.events
        advance(stop - start)
    return Score(np.concatenate(alarms), events, trials)


def _try(
    watcher: Watcher,
    log: Rows,
    forgery: Forgery,
    before: NDArray[np.bool_],
    honest: NDArray[np.bool_],
    until_found: bool,
) -> Trial:
    length = len(forgery.readings)
    rows = log.take(slice(forgery.start, forgery.start + (length if until_found else 2 * length)))
    forged = rows._replace(values=rows.values.copy())
    # A row without a forged reading keeps its own kind of NaN, which may mark a bad reading.
    np.copyto(forged.values[:length, forgery.sensor], forgery.readings, where=~np.isnan(forgery.readings))

    stops = [stop for stop in _SEARCH_STEPS if until_found and stop < length]
    parts: list[Watch] = []
    for start, stop in pairwise([0, *stops, forged.size]):
        parts.append(watcher.watch(forged.take(slice(start, stop))))
        alarms = np.concatenate([part.alarms for part in parts])
        cleaned = np.concatenate([part.cleaned for part in parts])
        true = rows.values[:length, : cleaned.shape[1]]
        trial = Trial(forgery, Watch(alarms, cleaned), true, before, honest)
        if trial.delay is not None:
            break
    return trial
