"""The scenarios behind the registered environments. A change to one takes a new -vN."""

import math

from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.prior import Prior
from swarm_gym.scenario.scenario import PINCER, Scenario
from swarm_gym.scenario.start_parameters import names_of, spherical
from swarm_gym.scenario.starts import Group, Start

FLAGSHIP = "SwarmDefense-v0"
SMOOTH = "SwarmDefenseSmooth-v0"

_FROM_ANYWHERE = {
    name: Prior(nominal, *ends)
    for index, group in enumerate(PINCER.groups)
    for name, nominal, ends in zip(
        names_of(index),
        spherical(group.center),
        [(12, 20), (-math.pi, math.pi), (-1, 1)],
        strict=True,
    )
}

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
    "SwarmDefenseRandom-v0": Scenario(coupling="sampled", prior=_FROM_ANYWHERE),
}


def env_id_of(scenario: Scenario) -> str | None:
    return next((env_id for env_id, known in SCENARIOS.items() if known == scenario), None)
