"""The monitor's estimates as `filtered` and `smoothed` publications, which docs/wire-format.md describes.

Their arrays become lists of numbers on the wire. ormsgpack writes those straight from NumPy, which is
eight times as fast as making the lists for msgpack, and gives the same bytes.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import ormsgpack
from numpy.typing import NDArray

from streamslds.estimators.results import MonitorBlock
from streamslds.kernel.estimates import Estimates
from streamslds.service import wire
from streamslds.service.wire import PAGE, Message, Publication


def filtered(stream: str, block: MonitorBlock, inputs: tuple[str, ...]) -> Iterator[Publication]:
    """Yield an estimate for each sample that came, and so none for the missing samples of a gap."""
    has_gaps = len(block.rows) < len(block.score)
    for start in range(0, len(block.rows), PAGE):
        page = slice(start, start + PAGE)
        rows = block.rows[page] if has_gaps else page
        message = _message("filtered", stream, block.filtered, rows)
        message["score"] = block.score[rows]
        message["cleaned"] = block.cleaned[rows]
        message["expected"] = block.expected[rows]
        message["expected_std"] = block.expected_std[rows]
        message["active"] = _active(block, block.rows[page], inputs)
        yield _publication(message)


def smoothed(stream: str, estimates: Estimates) -> Iterator[Publication]:
    """Yield estimates that have become final."""
    for start in range(0, len(estimates), PAGE):
        yield _publication(_message("smoothed", stream, estimates, slice(start, start + PAGE)))


def _message(kind: str, stream: str, estimates: Estimates, rows: Any) -> Message:
    assert estimates.probability is not None
    arrays = estimates.x[rows], estimates.u[rows], estimates.x_std[rows], estimates.u_std[rows]
    times = estimates.time[rows].tolist()
    if math.isnan(sum(times)):
        times = [None if math.isnan(time) else time for time in times]
    return wire.message(
        kind,
        stream=stream,
        n=estimates.x.shape[1],
        m=estimates.u.shape[1],
        index=estimates.index[rows],
        time=times,
        values=np.concatenate(arrays, axis=1, dtype="<f8").tobytes(),
        probability=estimates.probability[rows],
    )


def _active(block: MonitorBlock, rows: NDArray[np.int64], inputs: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Return the names of the inputs in alarm at each of these rows."""
    active: list[tuple[str, ...]] = [()] * len(rows)
    if block.active.any():
        for k in np.flatnonzero(block.active[rows].any(axis=1)).tolist():
            active[k] = block.names(rows[k], inputs)
    return active


def _publication(message: Message) -> Publication:
    # ormsgpack takes a contiguous array as it is, and hands any other to `default`.
    body = ormsgpack.packb(message, default=np.ascontiguousarray, option=ormsgpack.OPT_SERIALIZE_NUMPY)
    return Publication(wire.topic(message["type"], message["stream"]), body)
