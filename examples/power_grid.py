"""A power grid with more ways to attack it than sensors: 17 attack inputs and 7 phase angles.

Ten machines on a made-up network obey the linearised swing equation

    inertia * d²angle/dt² + damping * d angle/dt = -(power that flows out over the lines) - load

An attacker may switch load at any of the ten buses, or forge any of the seven measured angles.
Seven readings cannot be solved for 17 unknowns; the monitor manages because few are used at once.
An alarm's size is rough when it is raised and settles later. For its first samples a forged angle
looks like a load at that bus, so in some runs the load is suspected too, and then cleared.
"""

import numpy as np

from streamslds import FixedLagSmoother, Model, Monitor, methods
from streamslds.plants import simulate

BUSES, MEASURED, RATE = 10, [1, 2, 4, 5, 7, 8, 10], 10  # samples a second
LINES = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 8), (8, 9), (9, 10), (10, 1), (2, 7), (4, 9)]
# The input, its start and end in seconds, and its size: power in per unit, angles in radians.
ATTACKS = [("load3", 10, 25, 0.2), ("angle7", 18, 32, 0.02), ("load8", 45, 55, -0.1)]


def grid():
    flow = np.zeros((BUSES, BUSES))  # per unit of power for each radian
    for line in LINES:
        ends = np.array(line) - 1
        flow[np.ix_(ends, ends)] += 2.0 * np.array([[1, -1], [-1, 1]])
    flow[0, 0] += 4.0  # bus 1 is tied to a much larger grid
    inertia, damping = np.linspace(0.1, 0.2, BUSES)[:, None], 0.3
    zero, one = np.zeros((BUSES, BUSES)), np.eye(BUSES)
    return Model.from_continuous(
        dt=1 / RATE,
        A=np.block([[zero, one], [-flow / inertia, -damping * one / inertia]]),
        B=np.vstack([zero, -one / inertia]),
        C=np.hstack([one, zero])[np.array(MEASURED) - 1],
        Q=np.r_[np.zeros(BUSES), (0.002 / inertia[:, 0]) ** 2],  # ordinary loads flicker
        R=0.002**2,
        P0=0.002**2,
        inputs=[f"load{bus}" for bus in range(1, BUSES + 1)],
        sensors=[f"angle{bus}" for bus in MEASURED],
    ).with_sensor_attacks()


def angle_error(estimator, states, readings):
    """Return the steps, and the error of the final estimates of all ten angles in milliradians."""
    steps = estimator.update_many(readings)
    final = [step.smoothed for step in steps if step.smoothed] + estimator.flush()
    error = np.array([estimate.x for estimate in final]) - states
    return steps, 1000 * np.sqrt(np.mean(error[:, :BUSES] ** 2))


def main(seed=0):
    model, count = grid(), 70 * RATE
    print(f"{model.n} states, {model.p} sensors, {model.m} attack inputs\n\nAttacks")
    attacks = np.zeros((count, model.m))
    for name, start, end, size in ATTACKS:
        attacks[start * RATE : end * RATE, model.inputs.index(name)] = size
        print(f"  {start:4.1f} s to {end:4.1f} s  {name:8} {size:+.3f}")
    states, readings = simulate(model, count, inputs=attacks, seed=seed)

    print("\nAlarms")
    steps, error = angle_error(Monitor(model, false_alarm_rate=1e-5), states, readings)
    for event in (event for step in steps for event in step.events):
        size = "" if event.size is None else f"{event.size:+.3f}"
        print(f"  {event.time:4.1f} s  {event.state:8} {event.input or event.kind:8} {size}")

    _, plain = angle_error(FixedLagSmoother(model, method=methods.Gaussian(0)), states, readings)
    print(
        f"\nError of the angles: {error:.1f} mrad; with a Kalman smoother that expects no attack, {plain:.1f}"
    )

    # Sparsity is an assumption. With all seven sensors in hand, an attacker can subtract a load's effect.
    hidden = np.zeros((count, model.m))
    hidden[10 * RATE :, model.inputs.index("load3")] = 0.2
    hidden[:, BUSES:] = (
        simulate(model, count, seed=seed)[1] - simulate(model, count, inputs=hidden, seed=seed)[1]
    )
    steps, error = angle_error(
        Monitor(model, false_alarm_rate=1e-5), *simulate(model, count, inputs=hidden, seed=seed)
    )
    alarms = sum(event.state == "raised" for step in steps for event in step.events)
    print(f"The same load3, with all sensors forged to hide it: {alarms} alarms, error {error:.1f} mrad")


if __name__ == "__main__":
    main()
