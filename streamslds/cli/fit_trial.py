"""The short evaluation with which `streamslds fit` ends."""

import numpy as np

from streamslds.cli.terminal import note, progress
from streamslds.evaluation import Evaluation, evaluate
from streamslds.identification.fitting import fit_log
from streamslds.identification.log import Log, split_off
from streamslds.model import ChannelKind

MOST_ROWS = 10_000
FEWEST_ROWS = 30
# Forgeries of each kind: about so many in all, and from one to `MOST_FORGERIES` for each sensor.
FORGERIES = 40
MOST_FORGERIES = 5


def try_out(log: Log, *, order: int | None, feedthrough: bool) -> Evaluation | None:
    """Fit a second model without some of the rows, and evaluate it on those. None if there are too few.

    The model that is written has seen every row, so no row could test it.
    """
    parts = split_off(log, MOST_ROWS)
    if parts is None or len(parts[1]) < FEWEST_ROWS:
        note("the log is too short to hold rows out for a trial, so try the model with `streamslds evaluate`")
        return None
    rest, held_out = parts
    with progress("Fitting again, without the held-out rows") as show:
        model = fit_log(rest, order=order, feedthrough=feedthrough, progress=show).model
    # The rows are in the model's terms already: increments, unwrapped angles and so on.
    kinds = {
        name: ChannelKind(period=kind.period, on_change=kind.on_change) for name, kind in model.kinds.items()
    }
    readings, commands = np.hsplit(held_out, [model.p])
    with progress("Evaluating") as show:
        return evaluate(
            model.replace(kinds=kinds),
            readings,
            commands=commands if model.commands else None,
            rates=(),
            budget=None,
            forgeries=min(max(FORGERIES // model.p, 1), MOST_FORGERIES),
            progress=show,
        )
