"""What the posterior needs to know of a model. It is worked out once, and shared by all its monitors."""

import math
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np

from streamslds.kernel import step
from streamslds.kernel.algebra import aligned
from streamslds.kernel.jit import Matrix, Stack, compiled
from streamslds.kernel.records import Record, Records
from streamslds.kernel.sliding import Systems
from streamslds.model import Model
from streamslds.model.plant import joint_noise
from streamslds.posterior.prior import (
    DRIFT_TIME,
    ECHO,
    MEMORIES,
    MOST_ATTACKS,
    TESTS,
    UNUSUAL,
)
from streamslds.support.arrays import Array, root

# sensor: the one sensor that the input adds to, if it does nothing else, and otherwise -1. unit: how much.
# delay: the samples that it takes to reach a sensor.
# loudest: which of the two tests for a spike sees more.
# noise: the size of a spike that matches the noise. ceiling: the largest size that the filter resolves.
# odds: its prior log-odds, against those of the others.
# spread, step: the standard deviations of its sensor's readings, and of their changes.
INPUT = Record(whole="sensor delay loudest", real="unit noise ceiling odds spread step")
# identified: the model was fitted to a log. excess: how much its residuals hang together.
# resolved: if it has more actuators than sensors, how many attacks one sample can place; otherwise 0.
TRUST = Record(whole="identified resolved", real="excess")

# Sizes in units of the noise. An input that only adds to one sensor has a column of the factor to itself.
_LOUDEST, _LOUDEST_SENSOR = 1e6, 1e115
_SETTLING = 600  # samples for the gains to settle


class Plant(NamedTuple):
    """A model's constants. Its inputs are followed by a hidden one for each sensor that has none."""

    trust: Records
    inputs: Records
    scales: Array  # what divides the z² of each test of each input, by the calibration
    memories: Array  # of each test for a bias
    lengths: Array  # of its settled signature
    start: Array  # the state's error when a unit step on each input first shows, in a column for each memory
    absorbed: Array  # by input, where a unit level that it knows nothing of takes the filter's state
    directions: Array  # the settled signatures, a row of unit length for each test for a bias
    rotation: Array  # turns the whitened innovation so that each entry is nearest to its own sensor's
    loudest: Array  # how many times its usual variance each of those entries may reach
    drift_gain: Array  # what each of them adds to the sensors' offsets


PLANT = numba.typeof(
    Plant(TRUST.zeros(1), INPUT.zeros(1), *map(np.zeros, [1] * 3 + [(1, 1)] * 4 + [1, (1, 1)]))
)


@lru_cache(maxsize=64)
def hidden(model: Model) -> tuple[int, ...]:
    """Return the sensors that get a hidden input, whose attacks are reported as unexplained.

    There are none if the model has more actuators than sensors, since those can explain any reading.
    """
    sensors = _sensors(model.B, model.D)
    return () if np.sum(sensors < 0) > model.p else tuple(sorted(set(range(model.p)) - set(sensors.tolist())))


def system_of(model: Model, M: Array, noise: Array) -> Systems:
    """Return one sample's matrices with the hidden inputs added, as a set of one."""
    M = np.hstack([M, np.eye(len(M))[:, list(hidden(model))]])
    wide, tall = aligned(1, *M.shape), aligned(1, *M.T.shape)
    wide[0, :, : M.shape[1]], tall[0, :, : len(M)] = M, M.T
    return Systems(wide, tall, noise[None].copy())


@lru_cache(maxsize=64)
def usual_system(model: Model) -> Systems:
    """Return the model's own matrices."""
    noise = joint_noise(model.Q, model.R, model.S)
    return system_of(
        model, np.block([[model.C, model.D], [model.A, model.B]]), np.stack([noise, root(noise)])
    )


def matrices(model: Model) -> tuple[Array, Array]:
    """Return B and D with the hidden inputs."""
    columns = usual_system(model).M[0, :, model.n : model.n + model.m + len(hidden(model))]
    return columns[model.p :], columns[: model.p]


@lru_cache(maxsize=64)
def settled(model: Model) -> tuple[Array, Array]:
    """Return the whitening V⁻ᵀ and the gain G of the attack-free filter, long after its start."""
    n, p, system = model.n, model.p, usual_system(model)
    J = np.zeros((p, p + n))
    _settle(J, np.zeros((2, n, n)), system.Mt[0], system.noise[0], aligned(2 * (p + n) + n + 1, p + n))
    return J[:, :p].T, -J[:, p:].T


@compiled(Matrix, Stack, Matrix, Stack, Matrix)
def _settle(J: Array, U: Array, Mt: Array, noise: Array, work: Array) -> None:
    # P0 is left out, because its default is not free of units.
    for k in range(_SETTLING):
        if step.gains(J, U[1 - k % 2], U[k % 2], Mt, noise, work[-1, :0], work[-1], work[:-1]):
            break


def starts(model: Model) -> list[Array]:
    """Return, for each test for a bias, the state's error when a unit attack on each input first shows."""
    (B, D), (white, G), (_, start) = matrices(model), settled(model), _first_effects(model)
    missed = B - G @ D
    later, now = (np.linalg.norm(white @ effect, axis=0) for effect in (model.C @ missed, D))
    echoes = B.any(axis=0) & D.any(axis=0) & (later > now)
    return [missed * echoes if test == ECHO else start for test in range(len(MEMORIES))]


@lru_cache(maxsize=64)
def signatures(model: Model) -> Array:
    """Return what each test looks for in the whitened innovation, as (memories, sensors, inputs)."""
    (B, D), (white, G) = matrices(model), settled(model)
    L, E, found = model.A - G @ model.C, B - G @ D, []
    for test, (memory, start) in enumerate(zip(MEMORIES, starts(model), strict=True)):
        error = np.linalg.solve(np.eye(model.n) - memory * L, memory * E + (1 - memory) * start)
        found.append(white @ (model.C @ error + D * (test != ECHO)))
    return np.array(found)


@lru_cache(maxsize=64)
def plant_of(model: Model) -> Plant:
    """Return the constants of a model."""
    inputs, trust, white, p = _inputs(model), TRUST.zeros(1), settled(model)[0], model.p
    innovation = np.linalg.norm(np.linalg.inv(white), axis=1)
    left, _, right = np.linalg.svd(white * innovation)
    rotation, drift_gain = left @ right, np.zeros((p, p))
    scales, loudest = np.ones((TESTS, len(inputs))), np.ones(p)
    if (actuators := np.count_nonzero(inputs["sensor"] < 0)) > p:
        # After Donoho and Tanner (2009). With fewer sensors, no sparse method can guide the posterior.
        resolved = p / (2 + 2 * math.log(actuators / p))
        trust["resolved"] = resolved if resolved >= 3 else p
    if (calibration := model.calibration) is not None:
        names = model.inputs + (None,) * len(hidden(model))
        scales[:] = np.transpose([calibration.scales_of(name) for name in names])
        # A calibration of version 1 has neither these nor the excess. Its slow tests' scales hint at that.
        usual = [
            calibration.sensors.get(name, (10 * size, math.sqrt(2) * size, 4.0))
            for name, size in zip(model.sensors, innovation.tolist(), strict=True)
        ]
        guess = np.clip(np.median(scales[3:5]) / 1.3 - 1, 0, 1)
        trust["identified"], trust["excess"] = True, calibration.excess if calibration.sensors else guess
        spread, change, loudest[:] = np.transpose(usual)
        own = np.flatnonzero(inputs["sensor"] >= 0)
        sensors, unit = inputs["sensor"][own], np.abs(inputs["unit"][own])
        inputs["spread"][own], inputs["step"][own] = spread[sensors] / unit, change[sensors] / unit
        inputs["odds"][inputs["sensor"] < 0] = -UNUSUAL / 4
        drift_gain[:] = _drift_gain(model, rotation.T @ white, spread)
    directions = np.hstack(list(signatures(model))).T.copy()
    lengths = np.linalg.norm(directions, axis=1)
    return Plant(
        trust,
        inputs,
        scales.ravel() ** 2,
        np.repeat(MEMORIES, len(inputs)),
        lengths,
        np.ascontiguousarray(np.hstack(starts(model))),
        _absorbed(model),
        directions / lengths[:, None].clip(1e-300),
        np.ascontiguousarray(rotation),
        loudest,
        drift_gain,
    )


def _absorbed(model: Model) -> Array:
    (B, D), G = matrices(model), settled(model)[1]
    moved = np.linalg.lstsq(np.eye(model.n) - model.A + G @ model.C, G @ D - B)[0]
    return np.pad(moved.T, ((0, 0), (0, MOST_ATTACKS))).copy()  # No level moves.


def _inputs(model: Model) -> Records:
    B, D = matrices(model)
    inputs, spikes = INPUT.zeros(D.shape[1]), np.linalg.norm(signatures(model)[: ECHO + 1], axis=1)
    inputs["sensor"], inputs["delay"] = _sensors(B, D), _first_effects(model)[0]
    inputs["unit"] = D[inputs["sensor"], np.arange(len(inputs))]
    inputs["loudest"], seen = spikes.argmax(axis=0), spikes.max(axis=0)
    inputs["spread"] = inputs["step"] = inputs["noise"] = 1 / np.where(seen > 0, seen, 1.0)
    inputs["ceiling"] = np.where(inputs["sensor"] < 0, _LOUDEST, _LOUDEST_SENSOR) * inputs["noise"]
    inputs["odds"][model.m :] = -UNUSUAL if model.m else 0.0
    return inputs


def _drift_gain(model: Model, white: Array, spread: Array) -> Array:
    """Return the gain that follows an offset in `DRIFT_TIME` samples, if it shows in the innovation.

    One that the filter absorbs is followed more slowly. And no step is more than a quarter of what the next
    innovation will show of it, or the offsets would chase their own moves.
    """
    G = settled(model)[1]
    lasting = np.eye(model.p) - model.C @ np.linalg.lstsq(np.eye(model.n) - model.A + G @ model.C, G)[0]
    left, shown, right = np.linalg.svd(white @ lasting * spread)
    sudden = np.linalg.norm(white * spread @ right.T, axis=0)
    return left / (DRIFT_TIME * (shown + 1 / 4) + 4 * sudden) @ right * spread


def _sensors(B: Array, D: Array) -> Array:
    return np.where(~B.any(axis=0) & (np.count_nonzero(D, axis=0) == 1), np.abs(D).argmax(axis=0), -1)


@lru_cache(maxsize=64)
def _first_effects(model: Model) -> tuple[Array, Array]:
    """Return how many samples a step on each input takes to show, and what it has then done to the state."""
    B, D = matrices(model)
    delay, start, unseen, effect = np.zeros(D.shape[1]), np.zeros(B.shape), ~D.any(axis=0), B
    total = B
    for k in range(1, model.n + 1):
        if not unseen.any():
            break
        shown = unseen & (np.abs(model.C @ effect) > 1e-12 * (np.abs(model.C) @ np.abs(effect))).any(axis=0)
        delay[shown], start[:, shown], unseen = k, total[:, shown], unseen & ~shown
        effect = model.A @ effect
        total = total + effect
    return delay, start
