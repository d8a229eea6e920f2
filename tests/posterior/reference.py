"""The posterior in plain NumPy, with dense covariances. docs/posterior.md gives its equations.

Start at `Reference.update`, which takes one sample through the five stages:

1. Prior and transitions: `reference_prior`.
2. Proposals: `reference_proposals`.
3. Weights: `reference_weights`, with the expected readings of `reference_levels`.
4. Reduction: `Pool`, below.
5. Verdict: `Verdict`, below.

`reference_filter` has the data that they share. The package gives only settings and a model's constants.

The reference has no limit on a hypothesis's rank. It leaves out commands, what `observing` does to readings
that are rounded, at rest, cut off or back from a lapse, accepted attacks, crowds, and all alarms
but `attack`.
"""

import numpy as np
from scipy.special import logit, softmax

from streamslds.alarms import verdict
from streamslds.posterior import births, marginals, observing, reduction, search
from streamslds.posterior.prior import BIAS, KEPT, LEVEL_TEST, NOISE, SPIKE, STEP_TESTS, SURE, SUSPECTS
from streamslds.posterior.suspects import PLAIN_JUMP
from streamslds.posterior.threshold import threshold
from tests.posterior import reference_prior as prior
from tests.posterior import reference_proposals as proposals
from tests.posterior import reference_weights as weights
from tests.posterior.reference_filter import Feed, Hypothesis
from tests.posterior.reference_levels import Witnesses


class Reference:
    """The posterior of one feed.

    After each sample, `held` is each input's probability over the hypotheses, `probability` also counts the
    attacks that have no hypothesis, and `levels` is each attack's mean.
    """

    def __init__(self, model, false_alarm_rate):
        self.feed = Feed(model, threshold(model, false_alarm_rate))
        self.pool = Pool(Hypothesis.first(self.feed))
        self.tests = proposals.RunningTests(self.feed)
        self.witnesses = Witnesses(self.feed) if model.levels else None
        self.verdict = Verdict(self.feed, false_alarm_rate)
        self.levels = np.zeros(self.feed.m)

    def update(self, reading):
        feed = self.feed
        pool = self.pool
        last_claim = pool.leader.claim

        # Every hypothesis goes on as it was, and is weighed by the sample.
        if feed.now >= 0:
            for hypothesis in pool:
                prior.predict(feed, hypothesis)
        feed.take(reading, pool.leader)
        self._expect(pool.leader.predicted)
        for hypothesis in pool:
            hypothesis.prior = hypothesis.weight + prior.log_going_on(feed, hypothesis)
            hypothesis.weight = hypothesis.prior + weights.log_likelihood(feed, hypothesis)

        # Attacks end and begin. Each new hypothesis is weighed and merged into the pool as it is made.
        has_fired = self._add_attacks(self._end_attacks())
        last_leader = pool.leader
        pool.prune()

        suspects = self.tests.suspects(pool.leader)
        if has_fired or pool.leader.claim != last_claim:
            if self.witnesses:
                self.witnesses.note_lapses(last_leader, pool.leader)
            self._expect(pool.leader.filtered)
        self._sum_up(suspects)
        self._learn()
        self.verdict.decide(pool, self.held, self.tests)

    def _expect(self, z):
        if self.witnesses:
            widening = self.tests.widening[LEVEL_TEST, self.feed.sensors.input]
            self.witnesses.expect(self.pool.leader, z, widening)

    def _end_attacks(self):
        """Offer the endings of the leader and of its chief rival. Return the hypothesis to test first."""
        pool = self.pool
        rival = pool.likeliest(lambda each: not each.is_null)
        has_rival = rival is not None and rival is not pool.leader
        self._offer_endings(pool.leader)
        if has_rival and (self.feed.fitted or not pool.leader.is_null):
            self._offer_endings(pool.now_standing_for(rival))
        best = pool.likeliest(lambda each: not each.garbage)
        has_just_ended = any(at == self.feed.now and j not in best.attacks for j, at in best.ended.items())
        return best if pool.leader.garbage or has_just_ended else pool.leader

    def _offer_endings(self, parent):
        for child in prior.with_fewer_attacks(self.feed, parent.copy(), self.levels):
            self._weigh_and_offer(child)

    def _weigh_and_offer(self, child):
        child.weight = child.prior + weights.log_likelihood(self.feed, child)
        self.pool.admit(child)

    def _fired(self, hypothesis):
        """Return the suspects if a test of this hypothesis has passed the threshold, and otherwise none."""
        suspects = self.tests.suspects(hypothesis)
        return suspects if suspects[0].log_odds >= self.feed.settings.birth else []

    def _add_attacks(self, parent):
        """Add attacks, one at a time, for as long as a test fires. Return whether any was proposed."""
        feed = self.feed
        pool = self.pool
        if not self._fired(parent):
            return False
        if not pool.leader.garbage:
            # If an ending does not explain the sample, it leads only by chance.
            parent = pool.leader
            if not self._fired(parent):
                return False

        # A weak attack may have lost the lead for a while, and the new one may have come on top of it.
        rival = pool.likeliest(lambda each: not each.is_null)
        if parent.is_null and not feed.fitted and rival and rival.prior > parent.prior - search._CLOSE_RIVAL:
            self._offer_births(rival, self._fired(rival))

        noise = observing._WILD_THRESHOLDS * feed.threshold * feed.innovation_std * pool.leader.scale
        wild = np.sum(abs(feed.innovation) > np.maximum(noise, observing._WILD_SPREADS * feed.sensors.spread))
        most = feed.plant.settings["most_attacks"][0]
        for _ in range(1 if wild > most else 2 * most):
            child = self._offer_births(parent, self._fired(parent))
            if child is None:
                break
            if len(child.attacks) > 1:
                self._offer_endings(child)
            parent = pool.likeliest(lambda each: not each.garbage)
        if wild > 1 and not pool.leader.garbage:
            child = pool.leader.copy()
            child.garbage = 1
            child.prior -= 2 * prior.birth_cost(feed)
            self._weigh_and_offer(child)
        return True

    def _offer_births(self, original, suspects):
        """Offer a child for each leading suspect and each shape. Return the likeliest that was kept."""
        feed = self.feed
        parent = original.copy()
        is_full = len(parent.attacks) == feed.plant.settings["most_attacks"][0]
        kept = set()
        for suspect in suspects[:SUSPECTS]:
            j = suspect.input
            log_odds = suspect.log_odds
            if log_odds < suspects[0].log_odds - births._RIVAL or (is_full and j not in parent.attacks):
                continue
            jump_prior = parent.prior + feed.inputs.log_odds[j] - prior.birth_cost(feed)
            for shape, share in proposals.shape_shares(feed, suspect).items():
                child = proposals.with_attack(self.tests, parent, suspect, shape)
                likelihood = weights.log_likelihood(feed, child)
                if suspect.test == SPIKE and feed.fitted and shape == BIAS:
                    # A real sensor also jumps by itself, as often as its calibrated test says.
                    parent.weight = max(parent.weight, jump_prior + likelihood - log_odds)
                    standing = self.pool.now_standing_for(original)
                    standing.weight = max(standing.weight, parent.weight)
                    if self.tests.square[SPIKE, j] > PLAIN_JUMP * feed.threshold**2:
                        log_odds = jump_prior + likelihood - parent.weight
                if suspect.test == SPIKE and not feed.fitted:
                    child.weight = jump_prior + np.log(share) + likelihood
                else:
                    # The test stands for the likelihood ratio since the attack's onset.
                    child.weight = parent.weight + log_odds + np.log(share)
                child.prior = child.weight - likelihood
                if self.pool.admit(child):
                    kept.add(child.claim)
        return self.pool.likeliest(lambda each: each.claim in kept)

    def _sum_up(self, suspects):
        feed = self.feed
        self.held = np.array([self.pool.probability_of_any({j}) for j in range(feed.m)])
        counted = [each for each in self.pool if np.exp(each.weight) > marginals._NEGLIGIBLE]
        means = [each.filtered.mean[feed.n :] for each in counted]
        self.levels = softmax([each.weight for each in counted]) @ means

        odds = np.zeros(feed.m)
        for suspect in suspects:
            odds[suspect.input] = np.exp(min(suspect.log_odds - feed.settings.birth, 0))
        self.probability = np.maximum(self.held, odds / (1 + odds.sum()))

    def _learn(self):
        feed = self.feed
        leader = self.pool.leader
        if feed.fitted and not leader.garbage:
            trusted = feed.seen & (self.held[feed.sensors.input] < 0.5) & (len(leader.attacks) <= 1)
            weights.follow_usual_variance(feed, leader)
            for hypothesis in self.pool:
                weights.follow_mean(feed, hypothesis, trusted)
            if self.witnesses:
                self.witnesses.follow_drift(trusted)
            self.tests.follow_strain(self.held)
        self.tests.keep(leader)
        if self.witnesses:
            self.witnesses.remember(leader)
        for hypothesis in self.pool:
            weights.follow_added_noise(feed, hypothesis)
            if feed.fitted:
                weights.follow_recent_noise(feed, hypothesis)
        feed.last = np.where(feed.seen, feed.reading, feed.last)


class Pool:
    """Stage 4: at most `KEPT` hypotheses, no two with the same claim."""

    def __init__(self, null):
        self.by_claim = {null.claim: null}
        self._leading_claim = null.claim

    def __iter__(self):
        return iter(self.by_claim.values())

    @property
    def leader(self):
        """The hypothesis whose claim led when the pool was last pruned."""
        return self.by_claim[self._leading_claim]

    def now_standing_for(self, hypothesis):
        """Return what a hypothesis has been merged into, or else itself."""
        return self.by_claim.get(hypothesis.claim, hypothesis)

    def likeliest(self, condition):
        return max(filter(condition, self), key=lambda each: each.weight, default=None)

    def probability_of_any(self, inputs):
        """Return the probability that any of these inputs is under attack."""
        return softmax([each.weight for each in self]) @ [bool(inputs & set(each.attacks)) for each in self]

    def admit(self, child):
        """Merge a child into the pool, or put it in place of a weaker one. Return whether it was kept."""
        if twin := self.by_claim.get(child.claim):
            total = np.logaddexp(twin.weight, child.weight)
            child = child if child.weight > twin.weight else twin
            child.prior += total - child.weight
            child.weight = total
        elif len(self.by_claim) == KEPT:
            spare = [each for each in self if not (each.is_null or each is self.leader)]
            weakest = min(spare, key=lambda each: each.weight)
            if weakest.weight >= child.weight:
                return False
            del self.by_claim[weakest.claim]
        self.by_claim[child.claim] = child
        return True

    def prune(self):
        """Give the likeliest hypothesis a log-weight of zero, and drop all but the null far behind it."""
        leader = max(self, key=lambda each: each.weight)
        top = leader.weight
        self._leading_claim = leader.claim
        for each in self:
            each.weight -= top
        self.by_claim = {each.claim: each for each in self if each.weight > -reduction.BEAM or each.is_null}


class Verdict:
    """Stage 5: an alarm is raised above one probability, and cleared below another.

    While rivals share the blame, the probability that the likeliest of them needs for its name falls.
    """

    def __init__(self, feed, false_alarm_rate):
        self.feed = feed
        self.clearing = min(feed.settings.clearing * false_alarm_rate, feed.settings.most_clearing)
        self.open = set()  # the inputs in alarm
        self.waited = 0.0  # the summed log-odds of an attack that has no name yet
        self.evidence = np.zeros(feed.m)  # the z² of each alarm's attack so far
        self.doubted = np.zeros(feed.m, int)  # for how many samples in a row it has been too unlikely

    def decide(self, pool, held, tests):
        feed = self.feed
        was_open = set(self.open)
        unnamed = self._unnamed(pool)
        has_rival = unnamed > SURE
        if has_rival:
            self.waited += min(logit(min(unnamed, 1)), verdict.CERTAIN)
        elif unnamed < 0.5:
            self.waited = 0.0
        clearing = max(self.clearing, 1 - SURE) if has_rival else self.clearing
        for j in range(feed.m):
            if held[j] > 0.5:
                self._add_evidence(pool.likeliest(lambda each, j=j: j in each.attacks), j, held[j], tests)
            if j not in self.open:
                if held[j] > SURE and j in pool.leader.attacks:
                    self.open.add(j)
                continue
            # A strong alarm stays open a little longer, in case it comes back.
            self.doubted[j] = self.doubted[j] + 1 if held[j] < clearing else 0
            strength = np.clip(np.log(self.evidence[j] / feed.threshold**2) / verdict._STRONG, 0, 1)
            if self.doubted[j] > (0 if has_rival else feed.settings.off_delay * strength):
                self.open.remove(j)
                self.doubted[j] = 0

        waiting = [j for j in pool.leader.attacks if j not in was_open | self.open]
        if waiting and self.waited:
            suspect = max(waiting, key=lambda j: held[j])
            if held[suspect] > SURE - self.waited / feed.settings.patience:
                self.open.add(suspect)
        if self.open != was_open and self._unnamed(pool) <= SURE:
            self.waited = 0.0

    def _unnamed(self, pool):
        """Return the probability that some input is under attack and not in alarm."""
        return pool.probability_of_any(set(range(self.feed.m)) - self.open)

    def _add_evidence(self, holder, j, held, tests):
        feed = self.feed
        attack = holder.attacks[j]
        known = feed.inputs[j]
        if j not in self.open:
            self.evidence[j] = attack.evidence
        if known.sensor >= 0 and not feed.seen[known.sensor]:
            return
        if attack.born < feed.now:
            lasts = attack.shape < NOISE
            noise = known.lasting_noise if lasts else known.noise
            variance = tests.variance[STEP_TESTS - 1 if lasts else known.spike_test, j]
            self.evidence[j] += (feed.level(holder.filtered, j) / noise) ** 2 / variance
        surplus = np.log(held / max(1 - held, np.exp(-verdict.CERTAIN)) * (1 - SURE) / SURE)
        self.evidence[j] = max(self.evidence[j], feed.threshold**2 + 2 * surplus)
