"""A stream's state, as each release wrote it, opens whole.

`python -m tests.feed.test_stored VERSION` writes the fixture of a new format version.
Never rewrite released ones.
"""

import sys
from dataclasses import asdict
from pathlib import Path

import pytest

from streamslds import Model, Monitor
from streamslds.stream import Stream

FIXTURES = Path(__file__).parent.parent / "fixtures"
PLANT = Model.load(FIXTURES / "model-v1.json")


def offer(stream, k, *, seq=None, commands=None):
    """Sample k of a plant at rest, whose sensor a reads 6 too high from sample 15."""
    y = [10.0 + 0.1 * (k % 3) + 6 * (k >= 15), 0.1 * (k % 2), -5.0 - 0.1 * (k % 4)]
    stream.offer(stream.check(y, k if seq is None else seq, 100 + k / 2, commands, "run"))


def interrupted():
    """A stream in mid-attack, with samples that are ready, a gap among them, and a leap that is held."""
    stream = Stream(Monitor(PLANT, window=4), max_gap=40)
    for k in range(20):
        offer(stream, k, commands=None if k else [0.0])
    stream.advance()
    for k in (19, 20, 23):
        offer(stream, k)
    offer(stream, 50, seq=24)
    return stream


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("stream-v*.bin")), ids=lambda path: path.name)
def test_a_saved_stream_carries_on(path):
    stream = Stream.from_bytes(path.read_bytes(), PLANT)
    assert (stream.max_gap, stream.ready, stream.held, stream.monitor.active) == (40, 2, 1, ("a",))
    assert (stream.has("run", 24), stream.has("run", 25)) == (True, False)
    stream = Stream.from_bytes(stream.to_bytes(), PLANT)
    offer(stream, 20)
    offer(stream, 51, seq=25)
    steps = stream.advance().steps
    assert [(s.filtered.index, s.filtered.time) for s in steps] == [
        (k, 100 + k / 2) for k in (20, 23, 50, 51)
    ]
    assert steps[0].active == ("a",)
    counted = {name: count for name, count in asdict(stream.counters).items() if count}
    assert counted.pop("resent") == (1 if path.name < "stream-v3" else 2)
    assert counted == {"samples": 24, "missing": 28, "duplicates": 2}


if __name__ == "__main__":
    with open(FIXTURES / f"stream-v{int(sys.argv[1])}.bin", "xb") as file:
        file.write(interrupted().to_bytes())
