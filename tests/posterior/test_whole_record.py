"""The posterior's filters and tests, against dense Gaussian algebra on the whole record."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from streamslds import Monitor
from streamslds.posterior.prior import BIAS, ECHO, OFF, SPIKE, STEP_TESTS, WIDE
from streamslds.posterior.weights import log_likelihood
from tests.reference import redundant_plant, simulate


def covariance(model, count):
    """Return that of all the readings of an attack-free record, in one vector."""
    powers = [np.linalg.matrix_power(model.A, k) for k in range(count)]
    zero = np.zeros((model.p, model.n))
    seen = np.block(
        [[model.C @ powers[k - i] if i <= k else zero for i in range(count)] for k in range(count)]
    )
    return seen @ block_diag(model.P0, *[model.Q] * (count - 1)) @ seen.T + np.kron(np.eye(count), model.R)


def record(seed, count, missing):
    rng = np.random.default_rng(seed)
    model = redundant_plant(rng)
    Y = simulate(model, np.zeros((count, 8)), rng)[1]
    Y[:, 1:][rng.random((count, 7)) < missing] = np.nan
    return model, Y


def evidence(monitor):
    return monitor._watcher.shared.tests["square"]


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_spike_test_is_the_likelihood_ratio_of_the_whole_record(seed, missing):
    model, Y = record(seed, 12, missing)
    seen = ~np.isnan(Y.ravel())
    monitor = Monitor(model, false_alarm_rate=1e-12)
    monitor.update_many(Y)
    precision = np.linalg.inv(covariance(model, 12)[np.ix_(seen, seen)])
    last = seen[-8:]
    expected = ((precision @ Y.ravel()[seen]) ** 2 / np.diag(precision))[-last.sum() :]
    assert_allclose(evidence(monitor)[SPIKE, last], expected, rtol=1e-9)
    assert not evidence(monitor)[SPIKE, ~last].any()


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_bias_has_the_level_and_the_likelihood_of_the_whole_record(seed, missing):
    model, Y = record(seed, 25, missing)
    Y[10:, 0] += 40
    step = np.zeros(Y.shape)
    step[10:, 0] = 1

    def up_to(count):
        seen = ~np.isnan(Y[:count].ravel())
        return (
            Y[:count].ravel()[seen],
            step[:count].ravel()[seen],
            covariance(model, count)[np.ix_(seen, seen)],
        )

    # The level's prior is WIDE times as wide as its first sample's estimate.
    y, shape, V = up_to(11)
    width = WIDE * shape @ np.linalg.solve(V, y) / (shape @ np.linalg.solve(V, shape))
    densities = []
    for y, shape, V in map(up_to, (24, 25)):
        V += width**2 * np.outer(shape, shape)
        densities.append(multivariate_normal.logpdf(y, cov=V) + len(y) * np.log(2 * np.pi) / 2)
        level = width**2 * shape @ np.linalg.solve(V, y)

    monitor = Monitor(model, false_alarm_rate=1e-12)
    monitor.update_many(Y)
    posterior = monitor._watcher.posterior
    leader = posterior.status["leader"]
    assert posterior.pool.attacks["shape"][leader].tolist() == [BIAS] + [OFF] * 7
    assert_allclose(posterior.levels(leader)[0, 0], level, rtol=1e-9)

    # Likelihoods leave out the attack-free filter's normaliser, which all hypotheses share.
    before, after = (np.linalg.slogdet(up_to(count)[2])[1] for count in (24, 25))
    likelihood = densities[1] - densities[0] + (after - before) / 2
    assert_allclose(
        log_likelihood(posterior.plant, posterior.pool, posterior.shared, leader), likelihood, rtol=1e-8
    )


def test_with_no_attack_every_test_for_a_bias_is_standard_normal():
    model, Y = record(0, 20_000, 0.2)
    monitor = Monitor(model, 1, false_alarm_rate=1e-15)
    squares = []
    for block in np.split(Y, 400):
        monitor.update_block(block)
        squares.append(evidence(monitor)[ECHO + 1 : STEP_TESTS].mean(axis=1))
    assert_allclose(np.mean(squares, axis=0), 1, atol=0.12)
