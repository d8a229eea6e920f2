"""Rows that begin with a label for which the header has no cell, as R and pandas can write them."""

import pytest

VALUES = [[1.5, 20.0], [2.5, 21.0], [0.5, 22.0], [3.5, 23.0]]
DATES = [f"2024-01-31 12:00:0{k}" for k in range(4)]
SECONDS = [1706702400.0 + k for k in range(4)]


def table(labels, separator, *, quote='"', times=None):
    """Write the values as R's write.table does."""
    names = ["time", "a", "b"] if times else ["a", "b"]
    lines = [[f"{quote}{name}{quote}" for name in names]]
    for k, label in enumerate(labels):
        time = [f"{quote}{times[k]}{quote}"] if times else []
        lines.append([f"{quote}{label}{quote}", *time, *map(str, VALUES[k])])
    return "".join(separator.join(line) + "\n" for line in lines)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("names", [None, ["a", "b"]])
@pytest.mark.parametrize("labels", [[1, 2, 3, 4], [0, 1, 2, 3], [7, 8, 12, 13], ["w", "x", "y", "z"]])
@pytest.mark.parametrize(
    ("separator", "quote", "times"),
    [
        (" ", '"', DATES),
        (",", '"', None),
        ("\t", "", DATES),
        (",", "", None),
        (" ", "", ["0", "5", "10", "15"]),
    ],
)
def test_row_names_are_left_out(read, live, names, labels, separator, quote, times):
    log = read(table(labels, separator, quote=quote, times=times), names, live=live)
    assert (log.names, log.values) == (("a", "b"), VALUES)
    assert log.times == (SECONDS if times == DATES else [0, 5, 10, 15] if times else [None] * 4)


@pytest.mark.parametrize(("separator", "quote"), [(" ", '"'), (",", "")])
def test_row_names_that_are_dates_are_the_time(read, separator, quote):
    log = read(table(DATES, separator, quote=quote), ["a", "b"])
    assert (log.times, log.values) == (SECONDS, VALUES)


def test_a_time_of_day_after_a_row_name_is_not_taken_for_the_end_of_a_date(read):
    log = read(table([1, 2, 3, 4], " ", quote="", times=[date[11:] for date in DATES]))
    assert (log.times, log.values) == ([43200, 43201, 43202, 43203], VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1.5,2,3\n2.5,3,4\n3.5,4,5\n",
        "a,b\n5,2,3\n9,3,4\n7,4,5\n",
        "sample,a\n1,2,3\n2,3,4\n3,4,5\n",
        "time,a\n1,2,3\n2,1,4\n3,4,5\n",
        "time,a\n" + "".join(f'"{date}",{k},3\n' for k, date in enumerate(DATES)),
    ],
)
def test_a_header_that_may_lack_its_last_name_is_refused(read, text):
    with pytest.raises(ValueError, match="line 1 names 2 of the 3 columns"):
        read(text)
