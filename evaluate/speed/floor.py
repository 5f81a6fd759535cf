"""The least time that an episode's multiplications could take."""

from functools import partial
from typing import Any

import numba
import numpy as np

from evaluate.speed.laps import BOIDS, FLAGSHIP, RANDOM, lap_for, race
from swarm_gym import load_scenario
from swarm_gym.benchmark import record_episode
from swarm_gym.sim.simd.arithmetic import multiply_add
from swarm_gym.sim.simd.memory import lanes, load, splat, store

# Multiplications in one substep, counting a fused multiply-add as one: for a pair of attackers in
# range, for an attacker and a defender in range, and for each attacker.
# A square distance takes 3, a 1/sqrt 6, a strength 3, a force on both ends 6, and a Φ 13.
MULTIPLICATIONS = {FLAGSHIP: (18, 45, 68), BOIDS: (28, 42, 77), RANDOM: (20, 45, 68)}
# At the nominal θ: d1 or the widest range of `boids`, and where Φ is cut off.
ATTACKER_RANGES = {"potential": 6.0, "boids": 2.0}
DEFENDER_RANGE = 13**0.5
ROUNDS = 10**6


@numba.njit
def _multiply_and_add(rows: Any) -> int:
    """Run twelve chains, so that none waits on itself, and count the multiply-adds.

    BLAS is no measure of the core's limit: on a processor that it does not know, it runs at half.
    """
    a, b, c, d = load(rows[0], 0), load(rows[1], 0), load(rows[2], 0), load(rows[3], 0)
    half = splat(rows[4, 0], 0)
    for _ in range(ROUNDS):
        a, b = multiply_add(a, half, half), multiply_add(b, half, half)
        c, d = multiply_add(c, half, half), multiply_add(d, half, half)
    store(rows[0], 0, 0.25 * (a + b + c + d))
    return 12 * lanes(rows[0]) * ROUNDS


def work(env_id: str) -> Any:
    """The three counts, summed over the substeps of the cage's episode."""
    scenario = load_scenario(env_id)
    episode = record_episode("cage", env_id)
    swarm = episode.attacker_position
    # Only under `decoupled` coupling does a destroyed agent still push.
    is_decoupled = scenario.coupling == "decoupled"
    pushes = (episode.attacker_survival > 0) | is_decoupled
    herds = (episode.defender_survival > 0) | is_decoupled

    def in_range(others: Any, reach: float, counted: Any) -> float:
        distances = np.linalg.norm(swarm[:, None] - others[:, :, None], axis=-1)
        return ((distances > 0) & (distances < reach) & counted).sum((1, 2)).mean()

    either = pushes[:, None] | pushes[:, :, None]
    pairs = in_range(swarm, ATTACKER_RANGES[str(scenario.model)], either) / 2
    contacts = in_range(
        episode.defender_position, DEFENDER_RANGE, herds[:, :, None] & pushes[:, None]
    )
    counts = np.array([pairs, contacts, scenario.attackers])
    return counts * scenario.horizon * scenario.substeps


def floors() -> dict[str, float]:
    """Each episode's time over its floor."""
    laps = {env_id: lap_for(env_id, "episode") for env_id in MULTIPLICATIONS}
    found, took = race(laps | {"peak": partial(_multiply_and_add, np.full((5, 3, 16), 0.5))}, 20)
    rate = found["peak"] / took["peak"]
    return {
        env_id: took[env_id] * rate / (work(env_id) @ each)
        for env_id, each in MULTIPLICATIONS.items()
    }
