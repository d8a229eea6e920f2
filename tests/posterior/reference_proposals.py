"""Stage 2 of the reference: the running tests, and the attacks that they propose."""

from dataclasses import dataclass

import numpy as np

from streamslds.posterior import children, learning, proposals, suspects
from streamslds.posterior.plant import calibrated_tests
from streamslds.posterior.prior import (
    BIAS,
    ECHO,
    FROZEN,
    FROZEN_TEST,
    LEVEL_TEST,
    MEMORIES,
    NOISE,
    NOISE_GROWTH,
    NOISE_TEST,
    RAMP,
    REPLACED,
    SPIKE,
    STEP_TESTS,
    TESTS,
    WIDE,
)
from tests.posterior.reference_filter import Attack
from tests.posterior.reference_prior import flat_std
from tests.posterior.reference_weights import forged_density


@dataclass
class Suspect:
    input: int
    test: int  # its strongest
    log_odds: float  # of one more attack, by that test


class RunningTests:
    """Every test of every input. Each array has a row a test and a column an input."""

    def __init__(self, feed):
        self.feed = feed
        shape = TESTS, feed.m
        self.calibrated, self.mean_square = calibrated_tests(feed.model)
        self.strain = np.ones(shape)
        self.widening = np.ones(shape)
        self.past_total = np.zeros(shape)
        self.past_information = np.zeros(shape)
        self.onset = np.zeros(shape, int)
        self.attacked = set()  # the inputs under attack in the hypothesis that the past sums are for
        self.anchor = np.zeros(feed.p)  # the value at which each sensor may have frozen

    @property
    def variance(self):
        return self.calibrated * np.maximum(self.widening, 1)

    def size(self, test, j):
        """Return the level of the attack that a step test sees."""
        return self.total[test, j] / self.information[test, j]

    def suspects(self, hypothesis):
        """Run the tests on a hypothesis's residuals, and return every input, the likeliest first."""
        self._start_sums(hypothesis)
        upset = self._test_for_steps(hypothesis)
        for j, known in enumerate(self.feed.inputs):
            if self.information[known.spike_test, j] > 0 and not hypothesis.garbage:
                self._test_for_noise(hypothesis, j)
                if known.sensor >= 0 and self.feed.settings.frozen_odds:
                    self._test_for_freeze(hypothesis, j, upset[j])
                if self.feed.has_level(j):
                    self._test_level(hypothesis, j)
        found = [self._rate(hypothesis, j) for j in range(self.feed.m)]
        return sorted(found, key=lambda suspect: -suspect.log_odds)

    def keep(self, leader):
        """Fade the sums of the last run, which was on the leader, for the next sample."""
        self.attacked = set(leader.attacks)
        self.onset[self.past_total * self.total <= 0] = self.feed.now
        self.onset[self.square <= 1] = self.feed.now + 1
        memory = np.append(MEMORIES, np.ones(TESTS - STEP_TESTS))[:, None]
        self.past_total = memory * self.total
        self.past_information = memory**2 * self.information

    def follow_strain(self, held):
        """Widen each test of an unsuspected input by as much as its mean square has outgrown the log's."""
        settings = self.feed.settings
        memory = np.append(MEMORIES, np.zeros(TESTS - STEP_TESTS))
        time = np.maximum(settings.strain_time, learning.STRAIN_LOOKS * (1 + memory) / (1 - memory))
        square = np.minimum(self.square, learning.LARGEST_STRAIN**2) * np.maximum(self.widening, 1)
        shown = (square + learning._LEAST_MEAN_SQUARE) / (self.mean_square + learning._LEAST_MEAN_SQUARE)
        for j, known in enumerate(self.feed.inputs):
            strain = self.strain[:, j]
            if not self.information[known.spike_test, j] > 0:
                continue
            if held[j] > 0.5:
                self.strain[:, j] = np.minimum(strain, self.widening[:, j])
            else:
                strain = strain + (shown[:, j] - strain) / time
                self.widening[:, j] += (strain - self.widening[:, j]) / time
                self.strain[:, j] = np.minimum(strain, settings.most_strain**2)

    def _start_sums(self, hypothesis):
        """Start from the past sums, but restart those of each input whose attack began, changed or ended."""
        self.total = self.past_total.copy()
        self.information = self.past_information.copy()
        self.square = np.zeros_like(self.total)
        renewed = {j for j, attack in hypothesis.attacks.items() if attack.since == self.feed.now}
        for j in sorted(renewed | (self.attacked ^ set(hypothesis.attacks))):
            if j in hypothesis.attacks:
                self._regress_out(j)
            self.total[:, j] = 0.0
            self.information[:STEP_TESTS, j] = 0.0

    def _regress_out(self, j):
        """Take out of every step test what a new attack on input j explains of its past."""
        for test in range(ECHO + 1, STEP_TESTS):
            g = self.feed.signatures[test]
            lengths = np.linalg.norm(g, axis=0)
            if self.information[test, j] > 0 and lengths[j] > 0:
                z = self.total[test, j] / np.sqrt(self.information[test, j])
                correlation = _ratio(g[:, j] @ g, lengths[j] * lengths)
                self.total[test] -= correlation * z * np.sqrt(self.information[test])

    def _test_for_steps(self, hypothesis):
        """Match the residual with each signature. Return how far each input's tests widen for an upset."""
        feed = self.feed
        settings = feed.settings
        scale = hypothesis.scale
        e = np.zeros(feed.p) if hypothesis.garbage else hypothesis.residual.mean / scale
        g = feed.signatures / scale[:, None]
        match = np.clip(e, -settings.clipping, settings.clipping) @ g
        match[: ECHO + 1] = e @ g[: ECHO + 1]
        information = (g**2).sum(axis=1)

        # What the hypothesis itself can take up of a spike is no information about one.
        explained = hypothesis.residual.covariance / np.outer(scale, scale)
        left = information[SPIKE] - np.diag(g[SPIKE].T @ explained @ g[SPIKE])
        information[SPIKE] = np.where(left > proposals._RESOLUTION * information[SPIKE], left, 0)

        upset = np.ones(feed.m)
        if settings.upset_power:
            others = np.maximum(e @ e - _ratio(match[SPIKE] ** 2, information[SPIKE]), 0)
            spread = (settings.freedom + others) / (settings.freedom + feed.p - 1)
            upset = np.where(information[SPIKE] > 0, spread**settings.upset_power, 1)
        # A calm plant sharpens only the tests for a spike.
        widths = np.array([upset if test <= ECHO else np.maximum(upset, 1) for test in range(STEP_TESTS)])
        steps = slice(STEP_TESTS)
        self.total[steps] += match / widths
        self.information[steps] += information / widths
        self.square[steps] = _ratio(self.total[steps] ** 2, self.information[steps] * self.variance[steps])
        return upset

    def _accumulate(self, test, j, log_ratio):
        """Add to Page's cumulative sum."""
        self.total[test, j] = max(self.total[test, j] + log_ratio, 0)
        self.square[test, j] = 2 * self.total[test, j] / self.variance[test, j]

    def _test_for_noise(self, hypothesis, j):
        feed = self.feed
        spike = feed.inputs.spike_test[j]
        square = self.square[spike, j] * self.variance[spike, j]
        if (i := feed.inputs.sensor[j]) >= 0:
            square *= hypothesis.scale[i] ** 2 / (feed.variance[i] + feed.settings.least_variance)
        square = min(square, feed.settings.clipping**2)
        self._accumulate(NOISE_TEST, j, ((1 - 1 / NOISE_GROWTH) * square - np.log(NOISE_GROWTH)) / 2)
        # This test's information is the running mean of the attack's square.
        self.information[NOISE_TEST, j] += (self.size(spike, j) ** 2 - self.information[NOISE_TEST, j]) / 5

    def _test_for_freeze(self, hypothesis, j, upset):
        feed = self.feed
        i = feed.inputs.sensor[j]
        if hypothesis.shape(j) >= FROZEN or np.isnan(feed.last[i]):
            self.total[FROZEN_TEST, j] = 0.0
            return
        if self.past_total[FROZEN_TEST, j] == 0:
            self.anchor[i] = feed.last[i]
        std = abs(feed.inputs.unit[j]) / np.sqrt(self.information[SPIKE, j])
        honest = feed.log_density(self.square[SPIKE, j] * self.variance[SPIKE, j]) - np.log(std)
        frozen = forged_density(feed, i, FROZEN, feed.reading[i] - self.anchor[i], std / np.sqrt(upset))
        self._accumulate(FROZEN_TEST, j, frozen - honest - proposals._FREEZE_MARGIN)

    def _test_level(self, hypothesis, j):
        feed = self.feed
        memory = feed.settings.level_memory
        variance = self.variance[LEVEL_TEST, j]
        limit = proposals._WIDEST_LEVEL * np.sqrt(variance)
        z = feed.level_residual(hypothesis.filtered, j) / feed.level_std[feed.inputs.sensor[j]]
        mean = memory * self.total[LEVEL_TEST, j] + (1 - memory) * np.clip(z, -limit, limit)
        self.total[LEVEL_TEST, j] = mean
        self.square[LEVEL_TEST, j] = mean**2 / variance

    def _rate(self, hypothesis, j):
        """Return input j's strongest test, and the log-odds that it gives to one more attack."""
        feed = self.feed
        known = feed.inputs[j]
        bar = feed.threshold**2
        squares = self.square[:, j]
        test = ECHO + int(squares[ECHO:].argmax())
        plain = suspects.PLAIN_JUMP
        if squares[SPIKE] >= squares[test] or squares[SPIKE] > max(plain * bar, squares[test] / plain):
            test = SPIKE

        log_odds = feed.log_density(bar) - feed.log_density(squares[test])
        if squares[test] > bar:
            log_odds -= np.log(squares[test] / bar) / 2
            log_odds += min(self._second_opinion(hypothesis, test, j), 0)
        if log_odds > 0 and test < STEP_TESTS:
            log_odds += feed.log_density((self.size(test, j) / known.largest) ** 2)
        if j in hypothesis.attacks and hypothesis.attacks[j].since == feed.now:
            log_odds = -np.inf
        return Suspect(j, test, log_odds + feed.settings.birth + known.log_odds)

    def _second_opinion(self, hypothesis, test, j):
        """Return what the levels say of a step, or the innovations of an attack that the levels see."""
        feed = self.feed
        if not feed.has_level(j):
            return 0.0
        residual = feed.level_residual(hypothesis.filtered, j)
        if test < STEP_TESTS and feed.settings.onset_evidence:
            std = feed.expected_std[feed.inputs.sensor[j]]
            after = residual - feed.inputs.unit[j] * self.size(test, j)
            gain = feed.log_density((after / std) ** 2) - feed.log_density((residual / std) ** 2)
            return gain - feed.settings.onset_evidence
        if test == LEVEL_TEST:
            slow = suspects._SLOW_TEST, j
            level = residual / feed.inputs.unit[j] / 2
            return (level * self.total[slow] - level**2 * self.information[slow] / 2) / self.variance[slow]
        return 0.0


def shape_shares(feed, suspect):
    """Return the prior probability of each shape that could have set off a suspect's test."""
    settings = feed.settings
    test = suspect.test
    is_sensor = feed.inputs.sensor[suspect.input] >= 0
    sees_level = test not in (NOISE_TEST, FROZEN_TEST)
    odds = {
        BIAS: 1.0 * sees_level,
        RAMP: settings.ramp_odds * (sees_level and test > ECHO),
        NOISE: settings.noise_odds * (test in (SPIKE, ECHO, NOISE_TEST)),
        FROZEN: settings.frozen_odds * is_sensor,
        REPLACED: settings.replaced_odds * (is_sensor and test != FROZEN_TEST),
    }
    return {shape: each / sum(odds.values()) for shape, each in odds.items() if each}


def with_attack(tests, parent, suspect, shape):
    """Return the parent with an attack of this shape, which the suspect's test has seen."""
    feed = tests.feed
    j = suspect.input
    test = suspect.test
    known = feed.inputs[j]
    child = parent.copy()
    level = _add_level(tests, child, suspect)

    earlier = parent.attacks.get(j)
    if earlier is None:
        onset = min(tests.onset[test, j], feed.now) if test > ECHO else feed.now - test
        child.attacks[j] = Attack(shape, onset - known.delay, feed.now, feed.now, tests.square[test, j])
    attack = child.attacks[j]
    attack.shape = shape
    attack.since = feed.now

    if shape == BIAS:
        attack.variance = level**2
    elif shape == RAMP:
        age = 1 / (1 - MEMORIES[test]) if test < STEP_TESTS else children._CREEPING_AGE
        attack.anchor = feed.now - age
        attack.variance = (level / age) ** 2
    else:
        attack.variance = level**2 + (feed.level(parent.filtered, j) ** 2 if earlier else 0)
        if parent.shape(j) == NOISE:
            attack.variance = max(attack.variance, earlier.variance)
        if shape >= FROZEN:
            child.predicted.redraw(feed.n + j, max(WIDE**2 * attack.variance, flat_std(feed, j) ** 2))
        elif test != SPIKE or known.delay or earlier:
            child.predicted.redraw(feed.n + j, attack.variance)
        if shape == FROZEN:
            attack.anchor = (tests.anchor if test == FROZEN_TEST else feed.reading)[known.sensor]
    return child


def _add_level(tests, child, suspect):
    """Give the child's z the level that a test has seen, and the state error that goes with it."""
    feed = tests.feed
    j = suspect.input
    test = suspect.test
    z = child.predicted

    def step_attack(test, j):
        return feed.unit_attack(j, feed.errors[test, :, j])

    if test in (NOISE_TEST, FROZEN_TEST):
        return np.sqrt(tests.information[NOISE_TEST, j])

    if test == LEVEL_TEST:
        # The attack came on too slowly for the filter, which has absorbed it.
        direction = feed.unit_attack(j, -feed.plant.absorbed[j])
        level = feed.level_residual(child.filtered, j) / feed.inputs.unit[j]
        z.mean += level * direction
        z.widen(feed.expected_std[feed.inputs.sensor[j]] / feed.inputs.unit[j] * direction)
        return level

    level = tests.size(test, j)
    direction = step_attack(test, j)
    if test <= ECHO:
        # The present sample holds all that is known of a jump, so its prior is only wide. If it builds up
        # slowly, it may also be a smaller and older attack.
        z.widen(WIDE * level * direction)
        lengths = np.linalg.norm(feed.signatures[:, :, j], axis=1)
        for slow in range(ECHO + 1, STEP_TESTS):
            if lengths[slow] ** 2 > children._BUILDS_UP * lengths[test] ** 2:
                plain = WIDE * feed.threshold / lengths[slow]
                std = min(abs(level) * np.sqrt(lengths[test] / lengths[slow]), plain)
                z.widen(std * step_attack(slow, j))
        return level

    # An attack that was already believed has taken up a part of this one, which it now gives back.
    g = feed.signatures[test]
    for other, attack in child.attacks.items():
        if other != j and attack.shape < NOISE and g[:, other].any():
            direction -= g[:, j] @ g[:, other] / (g[:, other] @ g[:, other]) * step_attack(test, other)
    z.mean += level * direction
    z.widen(np.sqrt(tests.variance[test, j] / tests.information[test, j]) * direction)
    # The attack's age is known only roughly, and so is what it has done to the state.
    younger = test - 1 if test - 1 > ECHO else SPIKE
    z.widen(level * (step_attack(test, j) - step_attack(younger, j)))
    return level


def _ratio(top, bottom):
    """Divide, and give zero where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
