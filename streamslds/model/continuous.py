"""Sampling a continuous-time plant, and reading other libraries' state-space systems."""

import math
from typing import Any

import numpy as np


def sampled(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the matrices that change when a plant is sampled with a zero-order hold."""
    from scipy.linalg import expm, matrix_balance

    # Balancing makes the step below, and so the accuracy, independent of the states' units.
    A, (scale, _) = matrix_balance(fields["A"], permute=False, separate=True)
    n, outer = len(A), np.outer(scale, scale)
    size = np.abs(fields["Q"] / outer).max() or 1.0
    # Van Loan's block holds exp(-A h), which overflows for a stiff plant: take a short step and double it.
    doublings = max(0, math.frexp(np.linalg.norm(A, 1) * fields["dt"])[1])
    h, zero = fields["dt"] / 2**doublings, np.zeros((n, n))
    step, hold = np.hsplit(expm(np.block([[A * h, np.eye(n)], [zero, zero]]))[:n], 2)
    noise = step @ expm(np.block([[-A * h, fields["Q"] / outer / size], [zero, A.T * h]]))[:n, n:]
    for _ in range(doublings):
        step, hold, noise = step @ step, hold + step @ hold, noise + step @ noise @ step.T
    step, hold = (scale[:, None] * matrix / scale for matrix in (step, hold * h))
    held = {name: hold @ fields[name] for name in ("B", "B_command", "x_offset")}
    return {"A": step, "Q": (noise + noise.T) / 2 * h * size * outer, **held}


def system_fields(system: Any, dt: float | None) -> tuple[dict[str, Any], bool]:
    """Return `Model`'s arguments for a state-space system, and whether its time is continuous."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(
            f"expected a scipy.signal or python-control state-space system, not a {type(system).__name__}; "
            "convert a transfer function with to_ss() or control.ss()"
        )
    fields = {"A": system.A, "C": system.C, "B_command": system.B, "D_command": system.D, "dt": dt}
    for ours, theirs in (("states", "state"), ("sensors", "output"), ("commands", "input")):
        fields[ours] = getattr(system, f"{theirs}_labels", None)
    # Continuous time is dt None in scipy and 0 in python-control; True is an unknown period in both.
    if not system.dt:
        if dt is None:
            raise ValueError("the system is continuous: give the sample period dt")
        return fields, True
    if system.dt is not True:
        if dt is not None and not math.isclose(dt, system.dt):
            raise ValueError(f"dt is {dt}, but the system is sampled every {system.dt}")
        fields["dt"] = system.dt
    return fields, False
