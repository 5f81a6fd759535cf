"""The scenarios behind the registered environments. A change to one takes a new -vN."""

import math

from swarm_gym.scenario.scenario import Constants, Scenario
from swarm_gym.scenario.starts import Group, Start

FLAGSHIP = "SwarmDefense-v0"
SMOOTH = "SwarmDefenseSmooth-v0"

SCENARIOS = {
    FLAGSHIP: Scenario(),
    "SwarmDefenseFrontal-v0": Scenario(attacker_start=Start((Group((20, 0, 0), 3),))),
    "SwarmDefenseBoids-v0": Scenario(model="boids"),
    "SwarmDefenseHard-v0": Scenario(
        defenders=5, coupling="weighted", prior={"bearing": (-math.pi, math.pi)}
    ),
    SMOOTH: Scenario(constants=Constants(softening=1.7, ramp=2), effort=0.01),
    "SwarmDefenseSmall-v0": Scenario(
        attackers=12,
        defenders=2,
        horizon=20,
        constants=Constants(softening=1, ramp=2),
        attacker_start=Start((Group((8, 1, 1), 1.5),)),
        defender_start=Start((Group((0, 0, 0), 3),)),
        effort=0.01,
    ),
}


def env_id_of(scenario: Scenario) -> str | None:
    return next((env_id for env_id, known in SCENARIOS.items() if known == scenario), None)
