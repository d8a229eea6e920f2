"""The sliding smoother equals one dense solve over all the samples so far."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds.kernel import sliding
from streamslds.kernel.sliding import MEAN, PROBABILITY, VARIANCE, Systems
from tests.reference import dense, random_model, stable

N, M, P = 3, 2, 4


class Feed:
    """A ring with the whole record beside it. Sample k has the noise of `models[systems[k]]`."""

    def __init__(self, rng, lag, count, radius=0.9):
        self.model = random_model(rng, N, M, P, A=stable(rng, N, radius), y_offset=0)
        self.models = [self.model, self.model.replace(R=9 * self.model.R)]
        whole = np.array([np.block([[each.C, each.D], [each.A, each.B]]) for each in self.models])
        noise = [np.block([[each.R, each.S.T], [each.S, each.Q]]) for each in self.models]
        planes = np.array([[each, np.linalg.cholesky(each).T] for each in noise])
        self.sets = Systems(whole, whole.transpose(0, 2, 1).copy(), planes)
        self.ring, self.lag = sliding.allocate(N, M, P, lag), lag
        self.ring.x[0], self.ring.U[0, 0] = self.model.x0, np.linalg.cholesky(self.model.P0).T
        self.Y, self.systems = 2 * rng.normal(size=(count, P)), np.zeros(count, int)
        self.priors = np.zeros((count, 3, M))
        self.priors[:, PROBABILITY] = rng.random((count, M))

    def take(self, k, again=False):
        """Filter sample k, or `again` all of the window up to it. Return the newest and oldest estimates."""
        ring, first, out = self.ring, max(k - self.lag + 1, 0) if again else k, np.empty((2, 2 * N + 3 * M))
        for number in range(first, k + 1):
            slot = number % self.lag
            ring.sample[slot], ring.inputs[slot] = (
                np.append(self.Y[number], self.model.x_offset),
                self.priors[number],
            )
            ring.slots["system"][slot] = self.systems[number]
        sliding.advance(ring, self.sets, first, k + 1, first > 0 and not again)
        sliding.deliver(*out, ring, self.sets, k % self.lag)
        return out

    def exact(self, k):
        """Return a row for each sample up to k, as the ring gives it."""
        priors, R = self.priors[: k + 1], [self.models[each].R for each in self.systems]
        found = dense(self.model, self.Y[: k + 1], priors[:, VARIANCE], priors[:, MEAN], matrices={"R": R})
        return np.hstack([found.x, found.u, found.x_std, found.u_std, priors[:, PROBABILITY]])

    def check(self, k, again=False):
        (newest, oldest), exact = self.take(k, again), self.exact(k)
        assert_allclose(newest, exact[k], atol=1e-8)
        if k + 1 >= self.lag:
            assert_allclose(oldest, exact[k + 1 - self.lag], atol=1e-8)


@pytest.mark.parametrize("lag", [1, 2, 5, 12])
def test_changing_priors_noise_and_missing_readings(lag):
    rng = np.random.default_rng(lag)
    feed = Feed(rng, lag, 30)
    feed.Y[rng.random(feed.Y.shape) < 0.2] = feed.Y[17] = np.nan
    feed.priors[:, MEAN], feed.systems = rng.normal(size=(30, M)), rng.integers(0, 2, 30)
    feed.priors[:, VARIANCE] = rng.choice([0, 0.5, 20], (30, M))
    for k in range(30):
        feed.check(k)


@pytest.mark.parametrize("change", ["reading", "variance", "mean", "noise"])
@pytest.mark.parametrize("lag", [1, 4])
def test_steady_gains_are_reused_until_something_changes(lag, change):
    feed = Feed(np.random.default_rng(0), lag, 62, radius=0.5)
    array, place, value = {
        "reading": (feed.Y, (50, 1), np.nan),
        "variance": (feed.priors, (50, VARIANCE, 1), 4.0),
        "mean": (feed.priors, (50, MEAN, 1), 4.0),
        "noise": (feed.systems, 50, 1),
    }[change]
    array[place] = value
    for k in range(48):
        feed.take(k)
    assert feed.ring.slots["steady"].min() > 2 * lag
    for k in range(48, 62):
        feed.check(k)


@pytest.mark.parametrize("at", [3, 40, 42, 44])
def test_revised_priors_reach_the_estimates(at):
    feed = Feed(np.random.default_rng(1), 5, 52, radius=0.5)
    for k in range(at):
        feed.take(k)
    feed.priors[at - 3 : at + 2, [MEAN, VARIANCE], 0] = 3.0, 10.0
    for k in range(at, at + 7):
        feed.check(k, again=k == at)


@pytest.mark.parametrize("count", [3, 6, 14])
def test_the_last_samples_are_read_at_once(count):
    rng = np.random.default_rng(2)
    feed = Feed(rng, 6, count)
    feed.priors[:, VARIANCE] = rng.choice([0, 5], (count, M))
    for k in range(count):
        feed.take(k)
    out = np.empty((min(count, 6), 2 * N + 3 * M))
    sliding.read_last(out, feed.ring, feed.sets, count)
    assert_allclose(out, feed.exact(count - 1)[-6:], atol=1e-8)


@pytest.mark.parametrize("lag", [1, 5])
@pytest.mark.parametrize("missing", [False, True])
def test_revised_means_reach_the_estimates_and_leave_the_gains_steady(lag, missing):
    rng = np.random.default_rng(3)
    feed = Feed(rng, lag, 70, radius=0.5)
    if missing:
        feed.Y[[52, 58], 1] = np.nan
    for k in range(48):
        feed.take(k)
    for k in range(48, 70):
        first = k - rng.integers(lag)
        feed.priors[first:k, MEAN] = rng.normal(size=(k - first, M))
        feed.ring.inputs[np.arange(first, k) % lag] = feed.priors[first:k]
        sliding.revise_means(feed.ring, feed.sets, first, k)
        feed.check(k)
    assert missing or feed.ring.slots["steady"].min() > 2 * lag
