"""Dead time: a sensor that follows another channel many rows later, as at the end of a belt or a pipe.

A regression on the past reaches so far only with a weight for every row between, most of them noise. So the
delay is found first, by cross-correlation. The delayed channel then joins the regression as one more known
input, and the model gets a line of states that carries it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import block_diag

from streamslds.model import Model
from streamslds.support.arrays import Array

# A shorter delay is within the regression's own reach.
SHORTEST = 10
# The most states that all delay lines together may add to a model, and the longest delay that is looked for.
MOST_STATES = 200
LONGEST = 1000
# The line ends so many rows early, since the response may begin before its peak.
EARLY = 3
# A delay must take this share off the variance of the sensor's errors, in each half of the log.
LEAST_GAIN = 0.2
# The search fits its own short autoregression, with at most so many lags and regressors.
_DEPTH = 6
_REGRESSORS = 120
# It uses fewer rows when there are many pairs of channels, within these bounds.
_MOST_PRODUCTS = 4_000_000
_ROWS = (3000, 20_000)
# A correlation is worth a trial if it is so many standard errors from zero.
_SIGNIFICANT = 6.0


class Delay(NamedTuple):
    """The sensor in column `target` follows the channel in column `source` by so many `rows`."""

    source: int
    target: int
    rows: int

    @property
    def states(self) -> int:
        """The length of its delay line."""
        return self.rows - EARLY


def find_delays(records: list[Array], p: int) -> list[Delay]:
    """Return at most one delay for each of the `p` sensors, shortest first. The records are standardised."""
    most = int(np.clip(_MOST_PRODUCTS // (p * records[0].shape[1]), *_ROWS))
    table = np.concatenate([record[:most] for record in records])[:most]
    count, width = table.shape
    lengths = np.array([len(record) for record in records])
    longest = min(LONGEST, count // 10, int(lengths @ lengths / lengths.sum()) // 3)
    depth = min(_DEPTH, max(1, _REGRESSORS // width))
    if longest <= SHORTEST or count < 10 * depth * width:
        return []
    past = np.column_stack([np.ones(count), *(delayed(table, lag) for lag in range(1, depth + 1))])
    innovations = _residuals(table, past)
    # Spikes that happen to lie a fixed distance apart are no delay.
    spread = innovations.std(axis=0).clip(1e-9)
    size = next_fast_len(count + longest)
    spectra = rfft((innovations / spread).clip(-4, 4).T.astype(np.float32), size)

    delays = []
    for target in range(p):
        correlations = (
            np.abs(irfft(spectra[target] * spectra.conj(), size)[:, SHORTEST : longest + 1]) / count
        )
        cycle = int(correlations[target].argmax()) + SHORTEST
        correlations[target] = 0
        source, lag = np.unravel_index(correlations.argmax(), correlations.shape)
        delay = Delay(int(source), target, int(lag) + SHORTEST)
        if correlations.max() > max(_SIGNIFICANT / np.sqrt(count), 0.1) and _helps(delay, cycle, table, past):
            delays.append(delay)
    return sorted(delays, key=lambda delay: delay.rows)


def affordable(delays: list[Delay]) -> list[Delay]:
    """Return the delays, of those given shortest first, whose lines fit in a model."""
    kept: list[Delay] = []
    for delay in delays:
        if sum(line_lengths([*kept, delay]).values()) <= MOST_STATES:
            kept.append(delay)
    return kept


def line_lengths(delays: Sequence[Delay]) -> dict[int, int]:
    """Return the states that each source's line needs. Delays of one source share it."""
    return {delay.source: delay.states for delay in sorted(delays, key=lambda delay: delay.rows)}


def delayed(values: Array, rows: int) -> Array:
    """Return the values so many rows earlier. Before the start they are taken to be the first."""
    return values[(np.arange(len(values)) - rows).clip(0)]


def with_delayed_columns(record: Array, delays: Sequence[Delay]) -> Array:
    """Return a record with a further column for each delay: what comes out of its line."""
    columns = [delayed(record[:, delay.source], delay.states) for delay in delays]
    return np.column_stack([record, *columns]) if delays else record


def with_delay_lines(model: Model, delays: Sequence[Delay], center: Array, scale: Array) -> Model:
    """Replace the model's last commands, one for each delay, by lines of states that their sources feed.

    A line holds its source's past values, less its `center` and over its `scale`. A sensor's noise enters
    with its reading, so that noise is process noise too. The model must have no attack inputs yet.
    """
    n, p, c = model.n, model.p, len(model.commands) - len(delays)
    lengths = line_lengths(delays)
    firsts = dict(zip(lengths, np.cumsum([0, *lengths.values()]).tolist(), strict=False))
    size = sum(lengths.values())

    # The delayed inputs are `taps` z + `tap_offset`, and the lines take in `feeds` ([y, c] - center).
    taps = np.zeros((len(delays), size))
    for row, delay in zip(taps, delays, strict=True):
        row[firsts[delay.source] + delay.states - 1] = scale[delay.source]
    tap_offset = center[[delay.source for delay in delays]]
    feeds = np.zeros((size, p + c))
    for source, first in firsts.items():
        feeds[first, source] = 1 / scale[source]
    from_sensors, from_commands = np.hsplit(feeds, [p])
    shift = block_diag(*(np.eye(length, k=-1) for length in lengths.values()))

    B, B_delayed = np.hsplit(model.B_command, [c])
    D, D_delayed = np.hsplit(model.D_command, [c])
    C = np.hstack([model.C, D_delayed @ taps])
    y_offset = model.y_offset + D_delayed @ tap_offset
    lines = from_sensors @ C + np.hstack([np.zeros((size, n)), shift])
    shared_noise = model.S @ from_sensors.T
    line_noise = from_sensors @ model.R @ from_sensors.T + 1e-12 * np.eye(size)
    return Model(
        A=np.vstack([np.hstack([model.A, B_delayed @ taps]), lines]),
        C=C,
        Q=np.block([[model.Q, shared_noise], [shared_noise.T, line_noise]]),
        R=model.R,
        S=np.vstack([model.S, from_sensors @ model.R]),
        P0=model.P0[0, 0],
        B_command=np.vstack([B, from_sensors @ D + from_commands]),
        D_command=D,
        x_offset=np.append(
            model.x_offset + B_delayed @ tap_offset, from_sensors @ y_offset - feeds @ center[: p + c]
        ),
        y_offset=y_offset,
        sensors=model.sensors,
        commands=model.commands[:c],
    )


def _helps(delay: Delay, cycle: int, table: Array, past: Array) -> bool:
    """Tell whether the delayed source predicts the target much better than the recent past does.

    The target's own values of that time, and of its likeliest `cycle` ago, count as its past too. So a daily
    pattern is not taken for a delay.
    """
    lags = range(delay.rows - EARLY, delay.rows + _DEPTH + 1)
    own_lags = {*lags, *range(cycle - 1, cycle + _DEPTH + 1), 2 * cycle, 3 * cycle}
    own = np.column_stack([past, *(delayed(table[:, delay.target], lag) for lag in own_lags)])
    wanted = np.column_stack(
        [table[:, delay.target], *(delayed(table[:, delay.source], lag) for lag in lags)]
    )
    left = _residuals(wanted[delay.rows :], own[delay.rows :])
    before = left[:, 0]
    after = _residuals(before, left[:, 1:])
    halves = zip(np.array_split(before, 2), np.array_split(after, 2), strict=True)
    return all(new @ new < (1 - LEAST_GAIN) * (old @ old) for old, new in halves)


def _residuals(wanted: Array, regressors: Array) -> Array:
    """Return what least squares leaves. A small ridge allows for constant and collinear regressors."""
    normal = regressors.T @ regressors + 1e-8 * len(regressors) * np.eye(regressors.shape[1])
    return wanted - regressors @ np.linalg.solve(normal, regressors.T @ wanted)
