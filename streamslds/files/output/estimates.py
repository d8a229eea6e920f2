"""The estimates file: CSV with a header and one row a sample, written by Arrow."""

from collections.abc import Iterable
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamslds.files.output.replay import Standing, Verdicts
from streamslds.model import Model
from streamslds.support.arrays import Array
from streamslds.support.text import DATES, printable

# Significant digits
_TIME_DIGITS = 15
_SCORE_DIGITS = 6
_ESTIMATE_DIGITS = 10

_POWERS_OF_TEN = 10.0 ** np.arange(309)


class EstimatesWriter:
    """Writes verdicts as rows. docs/command-line.md describes the columns."""

    def __init__(self, file: TextIO, model: Model) -> None:
        self._file = file
        groups = {
            "y": model.sensors,
            "u": model.inputs,
            "u_std": model.inputs,
            "x": model.states,
            "x_std": model.states,
            "probability": model.inputs,
        }
        # The prefix also keeps a name such as "=A1" from being a formula.
        named = [f"{prefix}:{name}" for prefix, names in groups.items() for name in names]
        self._names = ["index", "time", "score", "alarm", "active", "faults", *map(printable, named)]
        self._write_csv(pa.table([[name] for name in self._names], self._names))

    def write(self, verdicts: Verdicts, *, utc: bool) -> None:
        """Add a row for each verdict. `utc` marks dates with a Z."""
        estimates = verdicts.estimates
        stretches = list(verdicts.stretches())
        standings = [standing for _, _, standing in stretches]
        stretch_of_row = np.repeat(np.arange(len(stretches)), [stop - start for start, stop, _ in stretches])
        alarm_columns = [
            pa.array([int(_is_in_alarm(standing)) for standing in standings]),
            pa.array([_cell(standing.active) for standing in standings], pa.string()),
            pa.array([_cell(_faults(standing)) for standing in standings], pa.string()),
        ]
        groups = [verdicts.cleaned, estimates.u, estimates.u_std, estimates.x, estimates.x_std]
        groups.append(verdicts.probability)
        # Column by column, the work stays in the processor's cache.
        numbers = [_rounded(column, _ESTIMATE_DIGITS) for group in groups for column in group.T]
        columns = [
            estimates.index,
            _times(estimates.time, utc),
            _rounded(verdicts.score, _SCORE_DIGITS),
            *(column.take(stretch_of_row) for column in alarm_columns),
            *numbers,
        ]
        self._write_csv(pa.table(columns, self._names))

    def _write_csv(self, table: pa.Table) -> None:
        # Arrow quotes either all text or none. It refuses to leave out quotes that some cell needs.
        texts = [column for column in table.columns if column.type == pa.string()]
        needs_quotes = any(pc.any(pc.match_substring_regex(column, '[,;"]')).as_py() for column in texts)
        options = pyarrow.csv.WriteOptions(
            include_header=False, quoting_style="needed" if needs_quotes else "none"
        )
        buffer = pa.BufferOutputStream()
        pyarrow.csv.write_csv(table, buffer, options)
        self._file.write(str(buffer.getvalue(), "utf-8"))
        self._file.flush()


def _is_in_alarm(standing: Standing) -> bool:
    """Tell whether an attack or an unexplained residual is in alarm."""
    return bool(standing.active) or any(event.input is None for event in standing.troubles)


def _faults(standing: Standing) -> list[str]:
    return [f"{event.kind}:{event.input}" for event in standing.troubles if event.input is not None]


def _rounded(values: Array, digits: int) -> Array:
    """Round to so many significant digits. Arrow then writes the shortest text that gives each number."""
    with np.errstate(all="ignore"):
        decimals = (digits - 1 - np.floor(np.log10(np.abs(values)))).astype(np.intp)
        # Only the positive powers of ten are exact, so one of these two is 1.
        up = _POWERS_OF_TEN.take(decimals, mode="clip")
        down = _POWERS_OF_TEN.take(-decimals, mode="clip")
        rounded = np.rint(values * up / down) / up * down
    return rounded + 0.0  # adding zero turns -0 into 0


def _times(seconds: Array, utc: bool) -> pa.Array:
    """Return times as dates, to the microsecond, or else as seconds. An unknown time is left empty."""
    plain = pa.array(_rounded(seconds, _TIME_DIGITS), mask=np.isnan(seconds))
    is_date = (DATES[0] <= seconds) & (seconds < DATES[1])
    if not is_date.any():
        return plain
    whole, fraction = np.divmod(np.where(is_date, seconds, 0.0), 1.0)
    microseconds = whole.astype(np.int64) * 10**6 + np.rint(fraction * 1e6).astype(np.int64)
    dates = pa.array(microseconds, pa.timestamp("us")).cast(pa.string())
    dates = pc.utf8_rtrim(pc.utf8_rtrim(dates, "0"), ".")
    dates = pc.binary_join_element_wise(dates, "Z" if utc else "", "")
    return pc.if_else(is_date, dates, plain.cast(pa.string()))


def _cell(names: Iterable[str]) -> str | None:
    """Join names into one cell, which a spreadsheet will not take for a formula. None is an empty cell."""
    text = printable("|".join(names))
    if text.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{text}"
    return text or None
