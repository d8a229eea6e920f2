"""Expectation propagation for `spike-slab`: the steps between two smoothing passes.

Each input at each sample has a Gaussian *site* N(μ, γ), which stands in for its true prior in the pass.
With the site taken out of the posterior, what is left is the evidence on that input: a Gaussian
likelihood with precision λ = s / (1 − γs) and information h = (q + μs) / (1 − γs). Evidence times true
prior has a mean and a variance, and the site moves towards the Gaussian that would give the same.

Plain expectation propagation diverges when sensors are few, because the sites' means feed each other.
Three departures stop that, and none of them acts once every input is clearly on or off:

- A site's variance is positive and hardly wider than the slab.
- Its mean stays within two of its standard deviations of zero, and a sample's means together add no
  more than one unit of variance a sensor.
- Where inputs outnumber sensors, doubt about some widens all the sites of their sample, so that a
  wrong support can be left.

The window's planes are in the inputs' own units, and all else here is in noise units.
"""

import math

import numpy as np

from streamslds.kernel.jit import Int, Matrix, Real, Stack, Vector, compiled, ready
from streamslds.kernel.passes import MEAN, U_MEAN, U_VARIANCE, VARIANCE, Q, S
from streamslds.kernel.window import Window
from streamslds.methods import activity
from streamslds.methods.activity import ACTIVITY, START, STAY, Activity
from streamslds.methods.yardstick import noise
from streamslds.support.arrays import Array

# The part of the way that a site moves in a step, when it widens and when it narrows. An input that is
# active with less than the chance `_SURELY_OFF` goes nearly all the way.
_WIDEN = 0.3
_NARROW = 0.6
_SURELY_OFF = 1e-4
# The farthest that a site's mean may be from zero, in the site's standard deviations.
_REACH = 2.0
# The parts of a sample's doubt that a site takes before and after its mean is set; and the most doubt.
_MATCHED = 0.7
_UNMATCHED = 0.3
_MOST_DOUBT = 0.5
# The weight of the slab's tail. A site so many times wider than its slab is far out in that tail.
_TAIL = 1e-3
_FAR_OUT = 100.0
# Rounding leaves no digits of a reading's noise beside a wider variance, or of a smaller 1 − γs.
_WIDEST = 1e28
_RESOLVED = 1e-13

# The planes of the evidence. SLAB is the slab's variance, widened where the tail applies.
_PRECISION, _INFORMATION, _RATIO, _SLAB = range(4)


class Propagation:
    """The steps, on a window as it stands until its next sample.

    Those that take `newest` revisit only so many samples.
    """

    def __init__(self, window: Window) -> None:
        self.activity = Activity.of(window)
        self._window = window
        self._unit = window.memory["unit"]
        # Where each site is heading. A variance of 0 means that its input has not been weighed.
        self._aims = window.track("site_mean"), window.track("site_variance")
        self._evidence = np.empty((4, max(len(window), 2), window.model.m))

    @classmethod
    def prepare(cls, window: Window) -> None:
        """Set up an empty window, and compile the steps."""
        for step in (_move, _gather, _aim, activity.follow, activity.learn, activity.retire):
            ready(step)
        Activity.allocate(window)
        window.memory["unit"] = noise(window.model).copy()
        cls(window).learn()

    def move(self, newest: int | None = None) -> int:
        """Move the sites. Return how many samples reach back to the first input not weighed yet."""
        return ready(_move)(*self._where(newest), *self._aims)

    def weigh(self, newest: int | None = None) -> None:
        """Sweep, and update the probabilities, `u_variance`, and where the sites are heading."""
        self._window.sweep(newest)
        where = self._where(newest)
        ready(_gather)(*where, self._evidence)
        ready(activity.follow)(self.activity, self._oldest(newest), self._evidence[_RATIO])
        ready(_aim)(*where, *self._aims, self._evidence, self._window.model.p)

    def is_startled(self, newest: int) -> bool:
        """Tell whether these samples hold an input far larger than usual, and could say which it is.

        With too few sensors for that, more passes would only hand the blame round and inflate it.
        """
        if self._window.model.m > 2 * self._window.model.p:
            return False
        usual = self.activity.slab * self._unit**2
        return bool((self._window.variance[-newest:] > _FAR_OUT * usual).any())

    def reopen(self, newest: int) -> None:
        """Give an input that is far larger than usual in these samples as wide a site in all the others.

        If the plant's inverse is unstable, one input wrongly held at zero makes the later ones grow without
        end. With one width for all samples, the pass finds the bounded explanation.
        """
        variance = self._window.variance
        unit = self._unit**2
        widest = variance[-newest:].max(axis=0) / unit
        width = np.where(widest > _FAR_OUT * self.activity.slab, np.minimum(widest, 1e-3 / _RESOLVED), 0.0)
        np.maximum(variance, width * unit, out=variance)

    def learn(self) -> None:
        """Update the prior. Starts are held to half as many as there are sensors to resolve them."""
        model = self._window.model
        ready(activity.learn)(self.activity, 0.5 * model.p / max(model.m, model.p), self._evidence[0])

    def retire(self) -> None:
        """Remember what the oldest sample taught, if the next will push it out."""
        if len(self._window) == self._window.capacity:
            ready(activity.retire)(self.activity)

    def _oldest(self, newest: int | None) -> int:
        """Return the first of the window's rows to revisit."""
        return 0 if newest is None else max(len(self._window) - newest, 0)

    def _where(self, newest: int | None) -> tuple[Array, int, int, Array, Activity]:
        """Return the arguments that all the compiled steps begin with."""
        return (
            self._window.buffers.inputs,
            self._window.first,
            self._oldest(newest),
            self._unit,
            self.activity,
        )


_WHERE = (Stack, Int, Int, Vector, ACTIVITY)


@compiled(*_WHERE, Matrix, Matrix)
def _move(
    inputs: Array, first: int, oldest: int, unit: Array, a: Activity, mean: Array, variance: Array
) -> int:
    """An input not weighed yet gets the prior's variance, unless it was given more from outside."""
    rows, m = mean.shape
    start = a.rates[START]
    stay = a.rates[STAY]
    unseen = 0
    for k in range(oldest, rows):
        mu = inputs[MEAN, first + k]
        gamma = inputs[VARIANCE, first + k]
        for j in range(m):
            if variance[k, j]:
                target = variance[k, j] * unit[j] ** 2
                narrow = 1 - (1 - _NARROW) * min(a.probability[k, j] / _SURELY_OFF, 1.0)
                part = _WIDEN if target > gamma[j] else narrow
                gamma[j] = (1 - part) * gamma[j] + part * target
                mu[j] += part * (mean[k, j] * unit[j] - mu[j])
            else:
                prior = (start + (stay - start) * a.before[k, j]) * a.slab[j]
                gamma[j] = min(max(gamma[j], prior * unit[j] ** 2), _WIDEST * unit[j] ** 2)
                unseen = max(unseen, rows - k)
    return unseen


@compiled(Real, Real, Real, Real)
def _slab(variance: float, widest: float, lam: float, h: float) -> tuple[float, float]:
    """Return the likelihood ratio of active to inactive, and the slab variance that applies.

    The tail takes an input far larger than those seen so far. It is a second slab, as wide as the
    evidence asks but at most `widest`, whose weight falls as it widens.
    """
    widening = 1 + variance * lam
    log_ratio = 0.5 * h**2 * variance / widening
    if widest > variance and h**2 > lam * widening > 0:
        wide = min((h**2 / lam - 1) / lam, widest)
        odds = _TAIL * math.exp(min(0.5 * h**2 * wide / (1 + wide * lam) - log_ratio, 200.0))
        odds *= math.sqrt(variance * widening / (wide * (1 + wide * lam)))
        variance += (wide - variance) * odds / (1 + odds)
        log_ratio += math.log1p(odds)
    return math.exp(min(log_ratio, 200.0)) / math.sqrt(widening), variance


@compiled(*_WHERE, Stack)
def _gather(inputs: Array, first: int, oldest: int, unit: Array, a: Activity, evidence: Array) -> None:
    """Take each site out of the last sweep's posterior."""
    rows, m = a.probability.shape
    for k in range(oldest, rows):
        row = inputs[:, first + k]
        lam = evidence[_PRECISION, k]
        h = evidence[_INFORMATION, k]
        loudest = clearest = suspects = 0.0
        for j in range(m):
            scale = unit[j] / max(1 - row[VARIANCE, j] * row[S, j], _RESOLVED)
            lam[j] = row[S, j] * unit[j] * scale
            h[j] = max(min((row[Q, j] + row[MEAN, j] * row[S, j]) * scale, 1e100), -1e100)
            if lam[j] > 0:
                loudest = max(loudest, h[j] ** 2 / lam[j])
        # The suspects share the width that the best seen of them needs. A faint one would need a vast size.
        for j in range(m):
            if h[j] ** 2 > 0.5 * loudest * lam[j]:
                clearest = max(clearest, lam[j])
                suspects += 1
        widest = min(loudest / clearest / suspects, _WIDEST) if clearest else 0.0
        for j in range(m):
            evidence[_RATIO, k, j], evidence[_SLAB, k, j] = _slab(a.slab[j], widest, lam[j], h[j])


@compiled(*_WHERE, Matrix, Matrix, Stack, Int)
def _aim(
    inputs: Array,
    first: int,
    oldest: int,
    unit: Array,
    a: Activity,
    site_mean: Array,
    site_variance: Array,
    evidence: Array,
    sensors: int,
) -> None:
    """Find each input's moments under its true prior, and the site that matches them."""
    rows, m = site_mean.shape
    for k in range(oldest, rows):
        lam = evidence[_PRECISION, k]
        h = evidence[_INFORMATION, k]
        slab = evidence[_SLAB, k]
        chance = a.probability[k]
        doubt = 0.0
        offset = 0.0
        for j in range(m):
            doubt += chance[j] * (1 - chance[j]) * h[j] ** 2 * slab[j] / (1 + slab[j] * lam[j]) / m
        doubt = min(doubt, _MOST_DOUBT) * min(max(m / sensors - 1, 0.0), 1.0)
        for j in range(m):
            # If active, the input is N(size, spread).
            active = chance[j]
            spread = slab[j] / (1 + slab[j] * lam[j])
            size = h[j] * spread
            mean = active * size
            variance = active * (spread + (1 - active) * size**2)
            a.energy[k, j] = active * min(spread + size**2, _WIDEST)
            miss = inputs[U_MEAN, first + k, j] - mean * unit[j]
            inputs[U_VARIANCE, first + k, j] = variance * unit[j] ** 2 + miss**2
            if not active:
                site_mean[k, j] = site_variance[k, j] = 0.0
                continue
            # The pass gives û = μ + γ · pull, so for any γ there is a μ that makes it `mean`.
            pull = h[j] * ((1 - active) + active / (1 + slab[j] * lam[j]))
            gamma = variance / max(1 - lam[j] * variance, variance / slab[j]) + _MATCHED * doubt * spread
            if gamma * abs(pull) - abs(mean) > _REACH * math.sqrt(gamma):
                gamma = ((_REACH + math.sqrt(_REACH**2 + 4 * pull * mean)) / (2 * pull)) ** 2
            site_mean[k, j] = mean - gamma * pull
            site_variance[k, j] = gamma + _UNMATCHED * doubt * spread
            offset += site_mean[k, j] ** 2 / site_variance[k, j]
        if offset > sensors:
            for j in range(m):
                site_mean[k, j] *= math.sqrt(sensors / offset)
