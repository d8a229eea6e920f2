"""Estimating a whole record at once."""

from streamslds.estimators.forms import Rows
from streamslds.estimators.matrices import Matrices, own_matrices_of_each
from streamslds.estimators.samples import Intake
from streamslds.estimators.unknown_commands import with_unknown_commands
from streamslds.kernel.estimates import Result
from streamslds.kernel.window import Window
from streamslds.methods import Method, registry
from streamslds.model import Model


def smooth(
    model: Model,
    Y: Rows,
    method: str | Method = "sbl",
    *,
    commands: Rows | None = None,
    matrices: Matrices | None = None,
) -> Result:
    """Estimate the state and the inputs at every sample of `Y` from all of them.

    `Y` and `commands` have one row a sample, as for `update`. `matrices` maps a name such as "A" to
    one matrix a sample; A[k], B[k] and Q[k] describe the step from sample k to k + 1.
    `method` is the prior on the inputs: one of `streamslds.methods`, or its name.

    >>> model = Model(A=[[0.9]], C=[[1], [1], [1]], Q=0.01, R=0.01).with_sensor_attacks()
    >>> abs(smooth(model, [[0, 0, 0], [0, 5, 0], [0, None, 0]]).u[1]).round().tolist()
    [0.0, 5.0, 0.0]
    """
    intake = Intake(model)
    rule = registry.resolve(method)
    raw = intake.forms.table(Y, commands)
    intake.check(raw)
    if not len(raw):
        raise ValueError("Y has no samples")
    window = Window(model, len(raw))
    rule.prepare(window)
    for k, own in enumerate(own_matrices_of_each(model, matrices, len(raw))):
        sample = intake.convert(raw[k : k + 1], own)
        system = None if own is None else own.system
        window.append(sample.values[0], with_unknown_commands(model, system, sample.commands, sample.effects))
    return rule.fit(window)
