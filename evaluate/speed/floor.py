"""The least time that an episode's multiplications could take."""

from functools import partial
from typing import Any

import numpy as np

from evaluate.speed.laps import turn
from swarm_gym import load_scenario
from swarm_gym.benchmark import record_episode

# Multiplications in one substep, counting a fused multiply-add as one: for a pair of attackers in
# range, for an attacker and a defender in range, and for each attacker.
# A square distance takes 3, a 1/sqrt 6 (3 in float32), a strength 3, a force on both ends 6, and
# a Φ 13. An adjoint forms these again, with their derivatives.
MULTIPLICATIONS = {
    "SwarmDefense-v0 episode": (18, 45, 68),
    "SwarmDefense-v0 256 float32": (15, 42, 61),
    "SwarmDefense-v0 gradient": (18 + 25, 45 + 86, 3 * 68),
    "SwarmDefenseBoids-v0 episode": (28, 42, 77),
    "SwarmDefenseBoids-v0 gradient": (28 + 40, 42 + 80, 3 * 77),
    "SwarmDefenseRandom-v0 episode": (20, 45, 68),
}
# At the nominal θ: d1 or the widest range of `boids`, and where Φ is cut off.
ATTACKER_RANGES = {"potential": 6.0, "boids": 2.0}
DEFENDER_RANGE = 13**0.5
SIDE = 768


def peak_rate(precision: str) -> float:
    """Multiply-adds a second in BLAS's matrix product, which comes close to the core's limit."""
    matrix = np.ones((SIDE, SIDE), precision)
    return SIDE**3 / min(turn(partial(np.matmul, matrix, matrix)) for _ in range(10))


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
    """Seconds for one episode of each lap."""
    rates = {precision: peak_rate(precision) for precision in ("float64", "float32")}
    return {
        lap: work(lap.split()[0]) @ each / rates["float32" if "32" in lap else "float64"]
        for lap, each in MULTIPLICATIONS.items()
    }
