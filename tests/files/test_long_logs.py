"""A log gives the same samples wherever its chunks end, and numbers are read and written exactly."""

import gzip
import io
import os
import random
import sys
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from streamslds.feed import Channels
from streamslds.feed.rows import Rows
from streamslds.files import LogOptions
from streamslds.files.log import open_log
from streamslds.files.source import is_live


@pytest.fixture
def small(monkeypatch):
    """Treat a few lines as a chunk."""
    monkeypatch.setattr("streamslds.files.source._BATCH", 150)
    monkeypatch.setattr("streamslds.files.assembling._ENOUGH", 30)


@pytest.mark.parametrize("seed", range(20))
def test_any_order_and_overlap_gives_the_sorted_log(read, small, seed):
    chance = random.Random(seed)
    times = sorted(chance.sample(range(80), 70))
    values = [[chance.randrange(100) for _ in "ab"] for _ in times]
    if seed % 2:
        header, rows = "time,a,b", [f"{t},{a},{b}" for t, (a, b) in zip(times, values, strict=True)]
    else:
        pairs = zip(times, values, strict=True)
        header, rows = "time,tag,value", [f"{t},{'ab'[j]},{row[j]}" for t, row in pairs for j in (0, 1)]
    cuts = [0, *sorted(chance.sample(range(1, len(rows)), 4)), len(rows)]
    exports = [
        rows[max(0, a - chance.randrange(9)) : b][:: chance.choice([1, -1])] for a, b in pairwise(cuts)
    ]
    chance.shuffle(exports)
    log = read("\n".join([header, *(row for export in exports for row in export)]), ["a", "b"], period=1.0)
    assert (log.times, log.values) == (times, values)


def test_a_quoted_cell_may_span_two_chunks(read, small):
    log = read("a,remark\n" + "".join(f'{k},"{"x" * k}\nand more"\n' for k in range(60)), ["a"])
    assert log.values == [[k] for k in range(60)]


def test_a_command_between_samples_makes_none_of_its_own(tmp_path, small):
    rows = [(k, "a", k) for k in range(60)] + [(0, "pump", 1), (40.5, "pump", 2)]
    (tmp_path / "log").write_text("time,tag,value\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    with open_log(tmp_path / "log", LogOptions(), ["a", "pump"]) as log:
        samples = Rows.joined(list(log.blocks(Channels(("a",), ("pump",)), 1.0)))
    assert samples.times.tolist() == samples.values[:, 0].tolist() == list(range(60))
    assert np.flatnonzero(samples.values[:, 1] > 0).tolist() == [0, 41]


def test_only_what_is_out_of_order_counts_towards_the_limit(read, small, monkeypatch):
    monkeypatch.setattr("streamslds.files.sorting.MAX_HELD", 5000)
    rows = [f"{k},{k}" for k in range(1000)]
    assert len(read("\n".join(["time,a", *rows[:500], *rows[450:]])).times) == 1000
    with pytest.raises(ValueError, match=r"sorting its rows needs over .* Export them oldest first"):
        read("\n".join(["time,a", *rows[::-1]]))


def test_a_compressed_log_may_not_unpack_without_end(read, monkeypatch):
    monkeypatch.setattr("streamslds.files.source._ANY_EXPANSION", 100_000)
    with pytest.raises(ValueError, match="unpacks to over 200 times its size"):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 200_000))


@pytest.mark.parametrize("seed", range(12))
def test_an_untidy_log_reads_alike_in_one_chunk_and_in_many(read, monkeypatch, seed):
    chance = random.Random(seed)
    separator, mark = chance.choice([",.", ";,", "\t."])
    pattern = chance.choice(["%F %T", '"%FT%T.%fZ"', "%d.%m.%Y %T", "%m/%d/%Y %I:%M:%S %p"])
    odd = [
        "",
        "Bad",
        "1e3",
        " -2",
        "-",
        "-.5",
        "5.",
        '"7"',
        "1.2.3",
        "0.1234567890123456789",
        "x",
        '"',
        "+1",
        "1e",
        "e1",
        "1e-+2",
    ]

    def line(k):
        moment = datetime(2024, 1, 31, 23, 55) + timedelta(seconds=k + 0.25 * ("%f" in pattern))
        cells = [f"{chance.gauss(0, 1e3):.{chance.randrange(11)}f}" for _ in "ab"]
        cells[0] = chance.choice(odd) if k > 100 and chance.random() < 0.01 else cells[0]
        stamp = moment.strftime(pattern).replace("0000Z", chance.choice(["Z", "0Z"]))
        if k > 100 and chance.random() < 0.004:
            stamp = stamp.replace(chance.choice(stamp), chance.choice(":.x"), 1)
        row = separator.join([stamp, *(cell.replace(".", mark) for cell in cells)])
        return row + chance.choice(["\n", f"\n{header}", "\n# remark", separator]) * (chance.random() < 0.003)

    header = separator.join(["time", "a", "b"])
    text = "\n".join([header, *map(line, range(900))])
    whole = read(text, skip_bad_rows=True)
    monkeypatch.setattr("streamslds.files.source._BATCH", 2000)
    chunked = read(text, skip_bad_rows=True)
    assert len(whole.lines) > 400
    assert (chunked.lines, chunked.times, chunked.values) == (whole.lines, whole.times, whole.values)
    assert chunked.notes == whole.notes


@pytest.mark.parametrize("form", ["%r", "%.18e", "%+.17g", "%.3E", "%.20f", "%.1f"])
def test_numbers_are_read_as_python_reads_them(read, form):
    chance = np.random.default_rng(0)
    values = chance.normal(size=20_000) * 10.0 ** chance.integers(-6, 9, 20_000)
    cells = [form % x for x in [*values.tolist(), *(2.0**k for k in range(-9, 60))]]
    cells += ["9007199254740993", "4503599627370496.5", "0.99999999999999994", "1e22", "1e23", "0e999"]
    assert read("\n".join(["a", *cells]), ["a"]).values == [[float(cell)] for cell in cells]


def test_a_pipe_that_claims_to_seek_is_still_read_as_it_comes(monkeypatch):
    class WindowsPipe(io.BufferedReader):
        def seekable(self):
            return True

        def tell(self):
            return 0

    reading, writing = os.pipe()
    with WindowsPipe(io.FileIO(reading)) as pipe, open(writing, "wb", buffering=0) as sender:
        assert is_live(pipe)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
        sender.write(b"a,b\n1,2\n")
        with open_log("-", LogOptions(), ["a", "b"]) as log:
            assert next(log.blocks()).values.tolist() == [[1, 2]]


def test_tags_that_are_read_in_turn_make_one_sample_a_period(read):
    rows = (f"{k + j / 5},{tag},{k}\n" for j, tag in enumerate("abcd") for k in range(50))
    log = read("time,tag,value\n" + "".join(rows))
    assert log.values == [[k] * 4 for k in range(50)]
    assert "nearest 1 s" in log.notes


def test_a_clock_that_is_set_far_into_a_file_is_followed(read):
    count, set_at = 50_000, 49_000
    rows = [f"{1e9 + k + 5 * (tag == 'b' and k >= set_at)},{tag},{k}" for k in range(count) for tag in "abc"]
    found = read("\n".join(["time,tag,value", *rows]), period=1.0)
    assert found.values[-500:] == [[k] * 3 for k in range(count - 500, count)]
    assert "the clock of 'b' is 5 s ahead" in found.notes
