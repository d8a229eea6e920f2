"""Telling from its cells what a line holds: readings, names or units."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from streamslds.files.cells.dates import is_clock, read_stamp, rough_seconds
from streamslds.files.cells.names import bare
from streamslds.files.cells.numbers import is_missing, is_number, is_quantity
from streamslds.support.time_names import is_time_name

_COUNTER_NAMES = (
    "index",
    "idx",
    "id",
    "row",
    "record",
    "sample",
    "step",
    "number",
    "no",
    "nr",
    "n",
    "k",
    "i",
)


@lru_cache(maxsize=1024)
def is_time(cell: str) -> bool:
    """Tell whether a cell is a date or a time of day."""
    return is_clock(cell) or read_stamp(cell) is not None


@lru_cache(maxsize=1024)
def is_value(cell: str) -> bool:
    """Tell whether a cell is a reading or a time."""
    return is_number(cell) or is_time(cell) or is_quantity(cell)


def count_values(cells: Sequence[str]) -> int:
    """Count the readings and times in a row."""
    return sum(is_value(cell) or cell.strip().lower() == "nan" for cell in cells)


def text_positions(cells: Sequence[str]) -> set[int]:
    """Return the positions of the cells that hold words."""
    return {k for k, cell in enumerate(cells) if not is_value(cell) and not is_missing(cell)}


def trimmed(cells: list[str]) -> list[str]:
    """Return a row without the empty cells at its end."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)]


def is_caption(cells: list[str], names: list[str], row: Sequence[str] = ()) -> bool:
    """Tell whether a line has a mere word, such as a unit, wherever the `names` or a `row` have times."""
    places = {k for k, name in enumerate(names) if is_time_name(name)}
    places |= {k for k, cell in enumerate(row) if is_time(cell)}
    texts = [cells[k] for k in places if k < len(cells)]
    return bool(texts) and all(re.fullmatch(r"\D+", text) and not is_missing(text) for text in texts)


def has_row_names(names: list[str], rows: list[list[str]], last_line: str) -> bool:
    """Tell whether each row begins with a label that has no cell in the header, as R's `write.table` does.

    The header could as well lack its last name, and then every channel would be read from its neighbour's
    column. So the labels must look like labels, and a column that is named as the time must hold times.
    """
    labelled = [row for row in rows if len(row) == len(names) + 1]
    if 2 * len(labelled) <= len(rows) or not any(row[-1].strip() for row in labelled):
        return False
    labels = [row[0].strip() for row in labelled]
    if len(set(labels)) < len(labels):
        return False
    time_columns = [k for k, name in enumerate(names) if is_time_name(name)]
    if time_columns and not _are_times([row[time_columns[0] + 1] for row in labelled]):
        return False
    if is_time(labels[0]):
        # An unquoted date and its time of day are two cells under one name, if spaces separate the cells.
        return not time_columns and not is_clock(labelled[0][1])
    if last_line.startswith('"') and not last_line.endswith('"'):
        return True  # R puts quotes around a label, and none around a number
    if all(label.isdecimal() for label in labels):
        if time_columns and is_time(labelled[0][time_columns[0] + 1]):
            return True
        # Under a lone name, 12,5 and 13,5 are more likely to have decimal commas.
        may_be_named = len(names) == 1 or bare(names[0]) in _COUNTER_NAMES
        steps = [int(later) - int(earlier) for earlier, later in pairwise(labels)]
        # Rows that were filtered out leave gaps in the count.
        return not may_be_named and len(steps) > 1 and min(steps) == 1
    return len(labels) > 1 and len(text_positions(labels)) == len(labels)


def _are_times(cells: list[str]) -> bool:
    """Tell whether cells are dates or times of day, or numbers that only rise."""
    seconds = [rough_seconds(cell) for cell in cells]
    return is_time(cells[0]) or all(earlier < later for earlier, later in pairwise(seconds))
