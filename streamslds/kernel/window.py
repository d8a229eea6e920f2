"""A run of samples, the Gaussian prior on their inputs, and the posterior from the last pass."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamslds.formats import checkpoint
from streamslds.kernel import passes
from streamslds.kernel.estimates import Columns, Estimate, Result
from streamslds.kernel.jit import ready
from streamslds.model import Model
from streamslds.model.plant import joint_noise
from streamslds.support.arrays import Array, root

MAX_BYTES = 16 * 2**30
_SAVED_PLANES = {
    "mean": passes.MEAN,
    "variance": passes.VARIANCE,
    "q": passes.Q,
    "s": passes.S,
    "u": passes.U_MEAN,
    "u_variance": passes.U_VARIANCE,
}

# A method's compiled loop(buffers, stop, lag, samples, out). For each sample it appends a row at `stop`,
# advances the last `lag` rows, and has `passes.deliver` fill that sample's row of `out`.
Loop = Callable[[passes.Buffers, int, int, Array, Array], None]


class System(NamedTuple):
    """One sample's matrices: M = [[C, D], [A, B]], and the covariance of (v, w) on top of its factor."""

    M: Array
    noise: Array

    @classmethod
    def of(cls, matrices: Mapping[str, Array]) -> "System":
        A, B, C, D, Q, R, S = (matrices[name] for name in "ABCDQRS")
        noise = joint_noise(Q, R, S)
        return cls(np.block([[C, D], [A, B]]), np.stack([noise, root(noise)]))


class _Plane:
    """A view, one row a sample, of one of the per-input buffers."""

    def __init__(self, plane: int) -> None:
        self.plane = plane

    def __get__(self, window: "Window", owner: type) -> Array:
        return window.buffers.inputs[self.plane, window.first : window.stop]

    def __set__(self, window: "Window", value: Array | float) -> None:
        window.buffers.inputs[self.plane, window.first : window.stop] = value


class Window:
    """Up to `capacity` consecutive samples, oldest first.

    A method sets the prior u ~ N(`mean`, `variance`) and calls `sweep`, which gives the posterior `u`
    and `u_variance`, and the score `q` and information `s` of every input at every sample. All these
    are (samples, inputs) views that hold until the next `append`. What a method must remember goes in
    `track` or `memory`, which are saved with the window.
    """

    mean = _Plane(passes.MEAN)
    variance = _Plane(passes.VARIANCE)
    q = _Plane(passes.Q)
    s = _Plane(passes.S)
    u = _Plane(passes.U_MEAN)
    u_variance = _Plane(passes.U_VARIANCE)

    def __init__(self, model: Model, capacity: int, *, lag: int = 0) -> None:
        """A sweep gives var x at the newest sample and `lag - 1` before it. With no lag, nothing slides."""
        n, m, p = model.n, model.m, model.p
        # Spare rows let the window slide for a while before its samples must be moved back.
        rows = capacity + 1 + (max(16, capacity // 4) if lag else 0)
        size = 8 * rows * (n * n + (p + 4) * (p + n) + 8 * m)
        if size > MAX_BYTES:
            raise ValueError(
                f"{capacity} samples of this model need {size / 2**30:.0f} GiB at once, "
                f"and the limit is {MAX_BYTES >> 30}: use FixedLagSmoother with a shorter window"
            )
        for entry in (passes.append, passes.forward, passes.backward, passes.read):
            ready(entry)
        self.model = model
        self.capacity = capacity
        self.lag = lag
        self.buffers = passes.allocate(n, m, p, rows)
        self.memory: dict[str, Array] = {}
        self.guest: Any = None  # an object of the method's own, with `state()` and `restore(window, state)`
        self._tracks: dict[str, Array] = {}
        self.columns = Columns(n, m)
        self._install(0, model_system(model))
        self.restart(model.x0, _initial_factor(model))

    def __len__(self) -> int:
        return self.stop - self.first

    def restart(self, x: Array, U: Array) -> None:
        """Drop every sample, and take N(x, UᵀU) as the prior of the next one's state."""
        self.first = self.stop = 0
        self.buffers.path[0, self.model.p :] = x
        self.buffers.U[0] = U

    @property
    def prior(self) -> tuple[Array, Array]:
        """The mean and the factor U of the oldest sample's state, given all samples before the window."""
        return self.buffers.path[self.first, self.model.p :], self.buffers.U[self.first]

    @property
    def samples(self) -> Array:
        """For each sample, the readings less their known part (NaN if missing), then the state's drift."""
        return self.buffers.sample[self.first : self.stop]

    @property
    def has_probability(self) -> bool:
        """Whether the method keeps the chance that each input is active, in the track "probability"."""
        return "probability" in self._tracks

    def system(self, k: int) -> System:
        """Return the matrices of the window's k-th sample."""
        at = self.buffers.system[self.first + k]
        return System(self.buffers.M[at, :, : self.model.n + self.model.m], self.buffers.noise[at])

    def track(self, name: str, width: int | None = None) -> Array:
        """Return a method's own (samples, width) array, which slides along; a new sample's row is zero."""
        if name not in self._tracks:
            self._tracks[name] = np.zeros(
                (len(self.buffers.system), self.model.m if width is None else width)
            )
        return self._tracks[name][self.first : self.stop]

    def _make_room(self) -> None:
        """Ready row `stop` for a sample. If the oldest must leave, its prediction becomes the prior."""
        if self.stop - self.first == self.capacity:
            self.first += 1
        if self.stop + 1 == len(self.buffers.system):
            b = self.buffers
            count = len(self) + 1
            rows: list[np.ndarray] = [
                b.system,
                b.sample,
                b.inputs.swapaxes(0, 1),
                b.J,
                b.U,
                b.path,
                b.x_variance,
            ]
            for array in (*rows, *self._tracks.values()):
                array[:count] = array[self.first :]
            self.first = 0
            self.stop = count - 1
        for array in self._tracks.values():
            array[self.stop] = 0.0

    def append(self, sample: Array, system: System | None = None) -> None:
        """Add a sample, with the model's matrices unless it brings its own."""
        self._make_room()
        ready(passes.append)(self.buffers, self.stop, sample, 0 if system is None else self._store(system))
        self.stop += 1

    def run(self, loop: Loop, samples: Array) -> Array:
        """Slide through samples in a method's compiled loop, and return what it delivered, a row a sample."""
        out = np.empty((len(samples), 2 * self.columns.width))
        done = 0
        while done < len(samples):
            self._make_room()
            end = min(done + len(self.buffers.system) - 1 - self.stop, len(samples))
            loop(self.buffers, self.stop, self.lag, samples[done:end], out[done:end])
            self.stop = self.stop + end - done
            done = end
            self.first = max(self.first, self.stop - self.capacity)
        return out

    def run_one(self, loop: Loop, sample: Array) -> Array:
        """Do as `run` for a table of one sample, with less ado."""
        out = np.empty((1, 2 * self.columns.width))
        self._make_room()
        loop(self.buffers, self.stop, self.lag, sample, out)
        self.stop += 1
        return out

    def deliver(self) -> Array:
        """Return what `run` would have for the newest sample."""
        out = np.empty((2, self.columns.width))
        ready(passes.read)(self.buffers, self.stop - 1, out[0])
        ready(passes.read)(self.buffers, max(self.stop - self.lag, self.first), out[1])
        return out.reshape(1, -1)

    def restep(self, A: Array, B: Array, Q: Array, drift: Array) -> None:
        """Give the newest sample another step to the next one, and predict that anew."""
        p = self.model.p
        last = self.stop - 1
        M, noise = (array.copy() for array in self.system(len(self) - 1))
        M[p:] = np.hstack([A, B])
        noise[0, p:, p:] = Q
        noise[1] = root(noise[0])
        if entry := self.buffers.system[last]:
            self._install(entry, System(M, noise))
        else:
            entry = self._store(System(M, noise))
        self.buffers.system[last] = entry
        self.buffers.sample[last, p:] = drift
        self.buffers.U[self.stop, 0, 0] = math.nan  # the gains are out of date
        self.sweep(newest=1)

    def sweep(self, newest: int | None = None) -> None:
        """Run the smoother. Gains are computed only from the first sample whose variance changed.

        With `newest`, only so many samples are revisited, and the others stay as the last sweep left them.
        """
        first = self.first if newest is None else max(self.first, self.stop - newest)
        ready(passes.forward)(self.buffers, first, self.stop)
        ready(passes.backward)(self.buffers, first, self.stop, True, True, self.stop - self.lag)

    def solve(self) -> None:
        """Run the smoother for the means alone: `q` and `u`, but not `s` or `u_variance`."""
        ready(passes.forward)(self.buffers, self.first, self.stop)
        ready(passes.backward)(self.buffers, self.first, self.stop, True, False, 0)

    def estimate(self, row: int, index: int, time: float | None) -> Estimate:
        """Return the estimate in a row of the buffers; var x must be known there."""
        out = np.empty(self.columns.width)
        ready(passes.read)(self.buffers, row, out)
        active = self._tracks["probability"][row].copy() if self.has_probability else None
        return self.columns.estimate(index, time, out, active)

    def complete(self) -> None:
        """Compute var x at every sample, and change nothing that a method may have written."""
        s = self.s.copy()
        u_variance = self.u_variance.copy()
        ready(passes.backward)(self.buffers, self.first, self.stop, False, True, passes.EVERY_ROW)
        self.s = s
        self.u_variance = u_variance

    def result(self, *, converged: bool = True, iterations: int = 1) -> Result:
        """Return the estimates of every sample, from the last sweep."""
        self.complete()
        out = np.empty((len(self), self.columns.width))
        for k, line in enumerate(out):
            ready(passes.read)(self.buffers, self.first + k, line)
        x, u, x_std, u_std = self.columns.split(out)
        active = self.track("probability").copy() if self.has_probability else None
        return Result(x, u, x_std, u_std, bool(converged), int(iterations), active)

    def state(self) -> dict[str, Array]:
        """Return all that `restore` needs. The gains are left out: they follow from the rest."""
        systems = self.buffers.system[self.first : self.stop]
        own = systems[systems > 0]
        return {
            "x": self.prior[0],
            "U": self.prior[1],
            "samples": self.samples,
            "own_matrices": (systems > 0).astype(float),
            "M": self.buffers.M[own, :, : self.model.n + self.model.m],
            "noise": self.buffers.noise[own],
            **{name: getattr(self, name) for name in _SAVED_PLANES},
            **{f"track.{name}": self.track(name) for name in self._tracks},
            **{f"memory.{name}": array for name, array in self.memory.items()},
            **checkpoint.nest("guest", {} if self.guest is None else self.guest.state()),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        """Take the `state` of a window of the same model and method."""
        if len(state["samples"]) > self.capacity:
            raise ValueError("it holds more samples than its window")
        self.restart(state["x"], state["U"])
        own = map(System, state["M"], state["noise"])
        for sample, brings in zip(state["samples"], state["own_matrices"], strict=True):
            self.append(sample.reshape(self.samples.shape[1]).copy(), next(own) if brings else None)
        self.mean = state["mean"]
        self.variance = state["variance"]
        self.sweep()
        for name, array in self.state().items():
            if name in _SAVED_PLANES or "." in name:
                array[...] = state[name].reshape(array.shape)
        if self.guest is not None:
            self.guest.restore(self, checkpoint.part("guest", state))

    def _store(self, system: System) -> int:
        """Keep a sample's own matrices in an entry that no sample in the window uses."""
        b = self.buffers
        if len(b.M) == 1:
            grown = {
                name: np.repeat(getattr(b, name), self.capacity + 1, axis=0) for name in ("M", "Mt", "noise")
            }
            self.buffers = b._replace(**grown)
            self._entry = 0
        self._entry = self._entry % self.capacity + 1
        self._install(self._entry, system)
        return self._entry

    def _install(self, at: int, system: System) -> None:
        b = self.buffers
        rows, columns = system.M.shape
        b.M[at, :, :columns] = system.M
        b.Mt[at, :, :rows] = system.M.T
        b.noise[at] = system.noise


@lru_cache(maxsize=64)
def model_system(model: Model) -> System:
    """Return the matrices of a sample that brings none of its own."""
    return System.of(vars(model))


@lru_cache(maxsize=64)
def _initial_factor(model: Model) -> Array:
    return root(model.P0)


@lru_cache(maxsize=64)
def visibility(model: Model) -> Array:
    """Return each input's information s with no attack, far from both ends of a record.

    1/√s is the size of a spike that just matches the noise, so this is the yardstick that frees the
    methods' defaults of units. It is 0 for an input that no sensor ever sees.
    """
    side = max(32, model.n + 1)
    window = Window(model, 2 * side)
    # P0 is left out, because its default is not free of units.
    window.restart(np.zeros(model.n), np.zeros((model.n, model.n)))
    for _ in range(2 * side):
        window.append(np.zeros(model.p + model.n))
    window.sweep()
    return window.s[side].copy()
