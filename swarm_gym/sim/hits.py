"""Destruction by the n-th hit, for NumPy, torch and CasADi alike.

Hits arrive as a Poisson process. An agent's *damage* D is the integral of the rate that it has met,
so exp(-D) is the chance that it is *unhit*, and it survives while it has had fewer than n hits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.scenario import Scenario

# Nothing outlives this much damage, and float32 still holds its powers.
MOST_DAMAGE = 100.0
_LEAST_UNHIT = 1e-30
_MOST_ENDURED = 45.0  # exp of its negative is still a number that the kernels keep.


class Hits(NamedTuple):
    """How many hits destroy each kind of agent."""

    attacker: int = 1
    defender: int = 1
    hvu: int = 1
    sampled: bool = False  # If so, an agent that takes several is either whole or destroyed.

    @classmethod
    def of(cls, scenario: Scenario) -> "Hits":
        constants = scenario.constants
        sides = constants.attacker_hits, constants.defender_hits
        return cls(*sides, constants.hvu_hits, scenario.coupling == "sampled" and max(sides) > 1)


ONE_HIT = Hits()


def survivable_odds(damage: Any, hits: int) -> Any:
    """The odds of 1 to n - 1 hits against none: D + D²/2! + ... + D^(n-1)/(n-1)!."""
    odds = 0.0 * damage
    for count in range(hits - 1, 0, -1):
        odds = damage / count * (1 + odds)
    return odds


def damage_of(unhit: Any, xp: Any = np) -> Any:
    return -xp.log(unhit.clip(min=_LEAST_UNHIT))


def survival_of(unhit: Any, hits: int, xp: Any = np, sampled: bool = False) -> Any:
    """With one hit, this is `unhit` itself and no copy."""
    if hits == 1:
        return unhit
    if sampled:
        return xp.sign(unhit)
    return (unhit * (1 + survivable_odds(damage_of(unhit, xp), hits))).clip(max=1)


def hazard_of(damage: Any, hits: int, xp: Any = np) -> Any:
    """-log of the survival. With one hit, this is `damage` itself and no copy."""
    if hits == 1:
        return damage
    return (damage - xp.log1p(survivable_odds(damage.clip(max=MOST_DAMAGE), hits))).clip(min=0)


def hazard_derivative(damage: Array, hits: int) -> Array:
    """That of `hazard_of`, which is the chance that a survivor's next hit is its last."""
    damage = damage.clip(max=MOST_DAMAGE)
    last = np.prod([damage / count for count in range(1, hits)], 0)
    return last / (1 + survivable_odds(damage, hits))


def damage_at(survival: Array, hits: int) -> Array:
    """The damage at which the survival has fallen this far."""
    from scipy.special import gammainccinv  # It is slow to import.

    return gammainccinv(hits, survival.clip(_LEAST_UNHIT, 1))


def draw_luck(
    generators: Sequence[np.random.Generator], swarm: Array, team: Array, hits: Hits
) -> Array:
    """(M, N + K): exp of the damage that each agent can still take, given what it has outlived.

    It decides when each is destroyed under `sampled` coupling. `swarm` and `team` hold the chances
    of being unhit. Each agent uses one uniform draw, whatever the hits.
    """
    counts = swarm.shape[-1], team.shape[-1]
    chances = 1 - np.array([generator.random(sum(counts)) for generator in generators])
    luck = 1 / chances
    sides = [
        (slice(counts[0]), swarm, hits.attacker),
        (slice(counts[0], None), team, hits.defender),
    ]
    for agents, so_far, count in sides:
        if count > 1:
            fatal = damage_at(chances[:, agents] * survival_of(so_far, count), count)
            luck[:, agents] = np.exp(fatal.clip(max=_MOST_ENDURED) - damage_of(so_far))
    return np.maximum(luck, 1 + 1e-6)
