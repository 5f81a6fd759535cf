"""The draws that decide when each agent is destroyed under `sampled` coupling."""

from collections.abc import Sequence

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.sim.hits import Hits, damage_at, damage_of, survival_of
from swarm_gym.sim.state import Layout

_MOST_ENDURED = 45.0  # exp of its negative is still a number that the kernels keep.


def draw_luck(generators: Sequence[np.random.Generator], unhit: Layout, hits: Hits) -> Array:
    """(M, N + K): exp of the damage that each agent can still take, given what it has outlived.

    Each agent uses one uniform draw, whatever the hits.
    """
    counts = unhit.attackers, unhit.defenders
    chances = 1 - np.array([generator.random(sum(counts)) for generator in generators])
    luck = 1 / chances
    sides = [
        (slice(counts[0]), unhit.attacker_survival, hits.attacker),
        (slice(counts[0], None), unhit.defender_survival, hits.defender),
    ]
    for agents, so_far, count in sides:
        if count > 1:
            fatal = damage_at(chances[:, agents] * survival_of(so_far, count), count)
            luck[:, agents] = np.exp(fatal.clip(max=_MOST_ENDURED) - damage_of(so_far))
    return np.maximum(luck, 1 + 1e-6)
