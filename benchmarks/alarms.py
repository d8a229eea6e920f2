"""False alarms, naming and the reliability of probabilities, on simulated plants with a known model."""

import argparse
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

from benchmarks.common import table
from streamslds.posterior.signatures import signatures
from tests.alarms.test_attacks import biased, named_in_time
from tests.alarms.test_false_alarms import false_alarms
from tests.alarms.test_probability import EDGES, reliability
from tests.reference import paper_setting, redundant_plant


def enumerate_onsets(model, Y):
    """Return the log-likelihood ratio of a bias on each of two actuators, after each sample.

    It is summed over every onset, and over normal priors on the size of 1σ, 3σ and 9σ in the long run.
    """
    A, B, C, x, P = model.A, model.B[:, :2], model.C, model.x0, model.P0
    prior = (np.array([1, 3, 9])[:, None, None] / np.linalg.norm(signatures(model)[-1], axis=0)[:2]) ** 2
    errors, (match, information), ratios = np.zeros((len(Y), 2, model.n)), np.zeros((2, len(Y), 2)), []
    for k, y in enumerate(Y):
        precision, innovation, shown = np.linalg.inv(C @ P @ C.T + model.R), y - C @ x, errors @ C.T
        match += shown @ precision @ innovation
        information += (shown @ precision * shown).sum(axis=2)
        each = (match**2 / (information + 1 / prior) - np.log1p(information * prior)) / 2
        ratios.append(logsumexp(each[:, : k + 1], axis=(0, 1)) - np.log(len(prior)))
        G = A @ P @ C.T @ precision
        x, P, errors = A @ x + G @ innovation, (A - G @ C) @ P @ A.T + model.Q, errors @ (A - G @ C).T
        errors[: k + 1] += B.T
    return np.array(ratios)


def named_by_enumeration(seed, size):
    """Whether the exact posterior names the actuator: as soon as it is 90 % sure, and at the deadline."""
    model, (target,), Y = biased(seed, size, 1, 2)
    ratios = enumerate_onsets(model, Y)
    # Such a sum passes a level once in at least as many samples, and there are two.
    found, lead = ratios.max(axis=1) > np.log(2 / 1e-4), ratios[:, target] - ratios[:, 1 - target]
    sure = lead[found & (abs(lead) > np.log(9))]
    return len(sure) > 0 and sure[0] > 0, found[-1] and lead[-1] > 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1_000_000, help="attack-free samples for each rate")
    parser.add_argument("--runs", type=int, default=400, help="plants for each attack")
    options, rng = parser.parse_args(), np.random.default_rng(2026)

    plants = {
        "redundant plant": redundant_plant(rng),
        "n = 4, m = 6, p = 4": paper_setting(2026, 1, n=4, m=6, p=4)[0],
    }
    rows = [
        [name, f"{missing:.0%}"]
        + [f"{false_alarms(model, rate, options.samples, missing, rng):.2f}" for rate in (1e-3, 1e-4)]
        for name, model in plants.items()
        for missing in (0, 0.2)
    ]
    table(["plant", "readings missing", "alarms / stated, at 1e-3", "at 1e-4"], rows)

    attacks = {
        "one sensor": (1, 0),
        "two sensors": (2, 0),
        "the one actuator": (1, 1),
        "one of two actuators": (1, 2),
    }
    seeds = range(1000, 1000 + options.runs)
    rows = [
        [name, *(f"{np.mean([named_in_time(seed, size, *attack) for seed in seeds]):.1%}" for size in (5, 1))]
        for name, attack in attacks.items()
    ]
    exact = [np.mean([named_by_enumeration(seed, size) for seed in seeds], axis=0) for size in (5, 1)]
    for when, shares in zip(("once it is 90 % sure", "at the deadline"), np.transpose(exact), strict=True):
        rows.append([f"the same, by exact enumeration, {when}", *(f"{share:.1%}" for share in shares)])
    table(["lasting bias on", "5σ, named within 3 samples", "1σ, within 100"], rows)

    (_, stated, often), (_, _, seldom) = (reliability(range(options.runs // 4), 10_000, k) for k in (10, 1))
    rows = [
        [f"{low:g} to {high:g}", *(f"{share:.3f}" for share in shares)]
        for (low, high), *shares in zip(pairwise(EDGES), stated, often, seldom, strict=True)
    ]
    table(["probability", "its mean", "under attack, if attacks are frequent", "if they are rare"], rows)


if __name__ == "__main__":
    main()
