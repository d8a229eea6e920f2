"""The monitor's estimates as `filtered` and `smoothed` publications, which docs/wire-format.md describes.

Each is packed at once. As lists that wait for the commit, they would keep the garbage collector busy.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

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
        message["score"] = block.score[rows].tolist()
        message["cleaned"] = block.cleaned[rows].tolist()
        message["expected"] = block.expected[rows].tolist()
        message["expected_std"] = block.expected_std[rows].tolist()
        if block.active[rows].any():
            message["active"] = [block.names(row, inputs) for row in block.rows[page].tolist()]
        else:
            message["active"] = [()] * len(message["index"])
        yield wire.publication(message)


def smoothed(stream: str, estimates: Estimates) -> Iterator[Publication]:
    """Yield estimates that have become final."""
    for start in range(0, len(estimates), PAGE):
        yield wire.publication(_message("smoothed", stream, estimates, slice(start, start + PAGE)))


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
        index=estimates.index[rows].tolist(),
        time=times,
        values=np.concatenate(arrays, axis=1, dtype="<f8").tobytes(),
        probability=estimates.probability[rows].tolist(),
    )
