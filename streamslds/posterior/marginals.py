"""What the hypotheses together say of each input: how likely an attack on it is, and how large."""

import math

from streamslds.kernel.jit import compiled
from streamslds.posterior.filters import level_column
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import (
    KEPT,
    OFF,
)
from streamslds.posterior.state import POOL, SHARED, Pool, Shared

_NEGLIGIBLE = 1e-3  # A hypothesis less likely than this has no part in an attack's mean, however wild it is.


@compiled(PLANT, POOL, SHARED)
def sum_up(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Give each input its probability of being under attack, and the attack's mean."""
    total = 0.0
    counted = 0.0
    for state in shared.inputs:
        state.held = state.value = 0.0
        state.holder = -1
    for h in range(KEPT):
        hypothesis = pool.hypotheses[h]
        if not hypothesis.live:
            continue
        weight = math.exp(hypothesis.weight)
        total += weight
        counted += weight if weight > _NEGLIGIBLE else 0.0
        for j in range(len(shared.inputs) if hypothesis.attacks else 0):
            state = shared.inputs[j]
            if pool.attacks[h, j].shape != OFF:
                state.held += weight
                if weight > _NEGLIGIBLE:
                    state.value += weight * pool.filtered[h, 0, level_column(plant, j)]
                if state.holder < 0 or hypothesis.weight > pool.hypotheses[state.holder].weight:
                    state.holder = h

    # An attack that has no hypothesis has only the odds that its test gives.
    untried = 1.0
    for state in shared.inputs:
        state.probability = math.exp(min(state.log_odds - plant.settings[0].birth, 0.0))
        untried += state.probability
    for state in shared.inputs:
        state.held /= total
        state.value /= counted
        state.probability = min(max(state.held, state.probability / untried), 1.0)
