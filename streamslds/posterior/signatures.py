"""How an attack that no filter knows of shows in the innovations of the attack-free filter.

That effect is linear in the attack, and is called its signature (Willsky and Jones 1976). The inputs here are
the model's own, followed by a hidden one for each sensor that has none.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.kernel import step
from streamslds.kernel.algebra import aligned
from streamslds.kernel.sliding import Systems
from streamslds.model import Model
from streamslds.model.plant import joint_noise
from streamslds.posterior.prior import ECHO, MEMORIES
from streamslds.support.arrays import Array, root

_SETTLING = 600  # samples for the gains to settle


class Settled(NamedTuple):
    """The attack-free filter long after its start. `whitening` times its innovation is standard normal."""

    whitening: Array
    gain: Array


class FirstEffects(NamedTuple):
    """How many samples a step on each input takes to reach a sensor, and the state that it then gives."""

    delays: Array
    states: Array


def sensor_of_each(B: Array, D: Array) -> NDArray[np.intp]:
    """Return, for each input, the one sensor that it adds to if it does nothing else, and otherwise -1."""
    only_adds = ~B.any(axis=0) & (np.count_nonzero(D, axis=0) == 1)
    return np.where(only_adds, np.abs(D).argmax(axis=0), -1)


@lru_cache(maxsize=64)
def hidden(model: Model) -> tuple[int, ...]:
    """Return the sensors that get a hidden input, whose attacks are reported as unexplained.

    There are none if the model has more actuators than sensors, since those can explain any reading.
    """
    sensors = sensor_of_each(model.B, model.D)
    if np.sum(sensors < 0) > model.p:
        return ()
    return tuple(sorted(set(range(model.p)) - set(sensors.tolist())))


def system_of(model: Model, M: Array, noise: Array) -> Systems:
    """Return one sample's matrices as a set of one, with columns for the hidden inputs and the commands.

    A command's column is never attacked. It is given a variance while the command is unknown.
    """
    hidden_columns = np.eye(len(M))[:, list(hidden(model))]
    M = np.hstack([M, hidden_columns, np.vstack([model.D_command, model.B_command])])
    wide = aligned(1, *M.shape)
    wide[0, :, : M.shape[1]] = M
    tall = aligned(1, *M.T.shape)
    tall[0, :, : len(M)] = M.T
    return Systems(wide, tall, noise[None].copy())


@lru_cache(maxsize=64)
def usual_system(model: Model) -> Systems:
    """Return the model's own matrices."""
    noise = joint_noise(model.Q, model.R, model.S)
    M = np.block([[model.C, model.D], [model.A, model.B]])
    return system_of(model, M, np.stack([noise, root(noise)]))


def matrices(model: Model) -> tuple[Array, Array]:
    """Return B and D with the hidden inputs."""
    count = model.m + len(hidden(model))
    columns = usual_system(model).M[0, :, model.n : model.n + count]
    return columns[model.p :], columns[: model.p]


@lru_cache(maxsize=64)
def settled(model: Model) -> Settled:
    """Run the attack-free filter's gains until they settle."""
    n, p = model.n, model.p
    system = usual_system(model)
    J = np.zeros((p, p + n))
    work = aligned(2 * (p + n) + n + 1, p + n)
    # P0 is left out, because its default is not free of units.
    U, U_next = np.zeros((2, n, n))
    for _ in range(_SETTLING + n):
        if step.gains(J, U_next, U, system.Mt[0], system.noise[0], np.zeros(0), np.zeros(p), work):
            break
        U, U_next = U_next, U
    return Settled(whitening=J[:, :p].T, gain=-J[:, p:].T)


@lru_cache(maxsize=64)
def first_effects(model: Model) -> FirstEffects:
    """Follow a unit step on each input until it reaches a sensor."""
    B, D = matrices(model)
    found = FirstEffects(np.zeros(D.shape[1]), np.zeros(B.shape))
    unseen = ~D.any(axis=0)
    effect = total = B
    for delay in range(1, model.n + 1):
        if not unseen.any():
            break
        rounding_error = 1e-12 * (np.abs(model.C) @ np.abs(effect))
        shown = unseen & (np.abs(model.C @ effect) > rounding_error).any(axis=0)
        found.delays[shown] = delay
        found.states[:, shown] = total[:, shown]
        unseen = unseen & ~shown
        effect = model.A @ effect
        total = total + effect
    return found


@lru_cache(maxsize=64)
def state_errors(model: Model) -> Array:
    """Return the filter's state error under the unit attack of each step test, as (tests, states, inputs).

    A test with the memory λ looks for a step whose age is geometric, with the ratio λ.
    """
    B, D = matrices(model)
    whitening, gain = settled(model)
    closed_loop = model.A - gain @ model.C
    missed = B - gain @ D  # what one sample of the attack adds to the error
    errors = []
    for memory in MEMORIES:
        added = memory * missed + (1 - memory) * first_effects(model).states
        errors.append(np.linalg.solve(np.eye(model.n) - memory * closed_loop, added))
    seen_later = np.linalg.norm(whitening @ model.C @ missed, axis=0)
    seen_at_once = np.linalg.norm(whitening @ D, axis=0)
    errors[ECHO] = missed * (B.any(axis=0) & D.any(axis=0) & (seen_later > seen_at_once))
    return np.array(errors)


@lru_cache(maxsize=64)
def signatures(model: Model) -> Array:
    """Return what each step test looks for in the whitened innovation, as (tests, sensors, inputs)."""
    D = matrices(model)[1]
    direct = np.array([D * (test != ECHO) for test in range(len(MEMORIES))])
    return settled(model).whitening @ (model.C @ state_errors(model) + direct)


def absorbed(model: Model) -> Array:
    """Return, a row an input, where a lasting unit attack takes the state of a filter that believes it."""
    B, D = matrices(model)
    gain = settled(model).gain
    # The states are scaled by how much they show, so that their units do not matter.
    scale = np.sqrt(observability(model))[:, None]
    scale[scale == 0] = 1
    settling = scale * (np.eye(model.n) - model.A + gain @ model.C) / scale.T
    return (np.linalg.lstsq(settling, scale * (gain @ D - B))[0] / scale).T


def observability(model: Model) -> Array:
    """Return the information that the coming innovations hold about an error in each state."""
    whitening, gain = settled(model)
    effect = whitening @ model.C
    power = model.A - gain @ model.C
    gramian = effect.T @ effect
    # Each round doubles the number of samples, up to just over the number of states.
    for _ in range(max(model.n, 16).bit_length()):
        gramian = gramian + power.T @ gramian @ power
        power = power @ power
    return np.diag(gramian).copy()
