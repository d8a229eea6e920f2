"""LabVIEW measurement files (.lvm): segments of rows, each below a header that gives its timing."""

import math
import re
from collections.abc import Iterator
from itertools import islice

from streamslds.files.cells.dates import read_stamp
from streamslds.files.source import Source, check_length
from streamslds.files.tables.table import HEAD, Cells, Table
from streamslds.support.text import EPOCH, quoted

_TIME = "X_Value"
_FROM_1904 = 2082844800  # LabVIEW's number for 1 January 1970


def is_labview(source: Source) -> bool:
    """Tell whether a log begins as a LabVIEW measurement file does."""
    return next(source.preview(), (0, ""))[1].startswith("LabVIEW Measurement")


class LabView(Table):
    """The channels with their times in seconds: from X_Value, or else from X0 and Delta_X."""

    decimal = "."

    def __init__(self, source: Source) -> None:
        self._source = source
        self.live = source.live
        segments = _Segments()
        for number, text in islice(source.preview(), 100 * HEAD):
            try:
                self._first = segments.rows(text)
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
            if self._first:
                self.start = number
                self.columns = segments.columns
                return
        raise ValueError(f"there are no rows of readings below a line that begins with {_TIME}")

    def progress(self) -> float | None:
        return self._source.progress()

    def first_rows(self) -> list[list[str]]:
        return self._first if self.live else super().first_rows()

    def chunks(self) -> Iterator[Cells]:
        segments = _Segments()
        for batch in self._source.batches():
            yield Cells.gathered(batch.filled(), segments.rows, len(self.columns))


class _Segments:
    """Goes through the lines, and keeps the header of the segment that it is in."""

    def __init__(self) -> None:
        self.columns: list[str] = []
        self._separator = ""
        self._header: dict[str, list[str]] = {}
        self._names: list[str] = []
        self._channels: list[int] = []
        self._special = self._own_times = False
        self._count = 0  # rows of this segment
        self._shift = 0.0
        self._last = -math.inf
        self._origin = math.nan

    def rows(self, text: str) -> list[list[str]]:
        """Return a line's row, or none if it belongs to a header."""
        check_length(text)
        if not self._separator:
            self._separator = text.removeprefix("LabVIEW Measurement")[:1]
        if text.startswith("Separator"):
            self._separator = text[9:10]
        cells = text.split(self._separator or "\t")
        if cells[0] in ("***Start_Special***", "***End_Special***"):
            self._special = "Start" in cells[0]
        elif self._special or not "".join(cells).strip():
            pass
        elif cells[0] == _TIME:
            self._begin(cells)
        elif re.fullmatch(r"[A-Z*][A-Za-z_*/ ]*0?", cells[0]) and cells[0] != "NaN":
            self._header[cells[0][:30]] = [cell.replace(",", ".") for cell in cells[1:] if cell.strip()]
            if len(self._header) > HEAD:
                raise ValueError(f"{quoted(text)} is no row of readings")
        elif self._names:
            return [self._row([cell.replace(",", ".") for cell in cells])]
        return []

    def _begin(self, names: list[str]) -> None:
        if self._names not in ([], names):
            raise ValueError("this segment has other channels than the first. Save it in a file of its own")
        if not self._names:
            self._channels = [k for k, name in enumerate(names) if name.strip() not in (_TIME, "Comment", "")]
            timings = (len(set(self._header.get(key, ()))) for key in ("X0", "Delta_X"))
            self._own_times = names.count(_TIME) > 1 or (
                max(timings) > 1 and self._header.get("X_Columns") == ["No"]
            )
            for k in self._channels:
                if self._own_times or not self.columns:
                    self.columns.append(_TIME)
                self.columns.append(names[k].strip())
        self._names = names
        self._count = 0

    def _row(self, cells: list[str]) -> list[str]:
        cells += [""] * (len(self._names) - len(cells))
        row: list[str] = []
        for channel, k in enumerate(self._channels):
            if self._own_times or not row:
                given = cells[k - 1 if self._names[k - 1] == _TIME else 0].strip()
                absent = self._own_times and not cells[k].strip()
                row.append("" if absent else repr(self._time(given, channel)))
            row.append(cells[k])
        self._count += 1
        return row

    def _time(self, given: str, channel: int) -> float:
        try:
            time = float(given or self._field("X0", channel, "0"))
            time += 0 if given else self._count * float(self._field("Delta_X", channel, ""))
        except ValueError:
            problem = f"{quoted(given)} is not a time" if given else "it is empty, and there is no Delta_X"
            raise ValueError(f"{_TIME}: {problem}") from None
        time -= _FROM_1904 * (time > 1.2 * _FROM_1904 and self._header.get("Time_Pref") == ["Absolute"])
        if self._count == channel == 0:
            # A segment that counts from zero again is placed by its date, or else right after the last.
            stamp = read_stamp(" ".join(self._field(key, 0, "") for key in ("Date", "Time")))
            moment = stamp and stamp.certain and stamp.moment("year-first").replace(tzinfo=None)
            began = (moment - EPOCH).total_seconds() if moment else math.nan
            self._origin = began if self._last == -math.inf else self._origin
            if time + self._shift <= self._last:
                after = self._last + float(self._field("Delta_X", 0, "1")) - time
                self._shift = max(after, began - self._origin)
        time = round(time + self._shift, 9)
        self._last = max(self._last, time)
        return time

    def _field(self, key: str, channel: int, default: str) -> str:
        values = self._header.get(key) or [default]
        return values[min(channel, len(values) - 1)]
