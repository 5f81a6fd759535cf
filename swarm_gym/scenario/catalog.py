"""The scenarios behind the registered environments. A change to one takes a new -vN."""

import math
from collections import UserDict
from collections.abc import Mapping
from typing import Any

from swarm_gym.scenario.prior import Prior
from swarm_gym.scenario.scenario import PINCER, Scenario
from swarm_gym.scenario.starts import names_of, spherical

FLAGSHIP = "SwarmDefense-v0"
SMOOTH = "SwarmDefenseSmooth-v0"
SMALL = "SwarmDefenseSmall-v0"

_FROM_ANYWHERE = {
    name: Prior(nominal, *ends)
    for index, center in enumerate(PINCER)
    for name, nominal, ends in zip(
        names_of(index), spherical(center), [(12, 20), (-math.pi, math.pi), (-1, 1)], strict=True
    )
}


def _sphere(center: tuple[int, int, int], radius: float) -> dict[str, Any]:
    return {"groups": [{"center": center, "radius": radius}]}


_SETTINGS: dict[str, dict[str, Any]] = {
    FLAGSHIP: {},
    "SwarmDefenseFrontal-v0": {"attacker_start": _sphere((20, 0, 0), 3)},
    "SwarmDefenseBoids-v0": {"model": "boids"},
    "SwarmDefenseHard-v0": {
        "defenders": 5,
        "coupling": "weighted",
        "prior": {"bearing": (-math.pi, math.pi)},
    },
    SMOOTH: {"constants": {"softening": 1.7, "ramp": 2}, "effort": 0.01},
    SMALL: {
        "attackers": 12,
        "defenders": 2,
        "horizon": 20,
        "constants": {"softening": 1, "ramp": 2},
        "attacker_start": _sphere((8, 1, 1), 1.5),
        "defender_start": _sphere((0, 0, 0), 3),
        "effort": 0.01,
    },
    "SwarmDefenseRandom-v0": {"coupling": "sampled", "prior": _FROM_ANYWHERE},
    "SwarmDefenseFog-v0": {
        "horizon": 32,
        "coupling": "weighted",
        # Quick defenders would need no memory: their own positions could add up the sightings.
        "constants": {"defender_thrust": 0.3},
        "attacker_start": _sphere((18, 0, 0), 3),
        "prior": {"bearing": (-math.pi, math.pi), "rise_1": (-1, 1)},
        "sensor": {"detection": 0.02, "noise": 25},
    },
}


class _Catalog(UserDict[str, Any]):
    """Settings become a scenario on first use, so that an import does not load pydantic."""

    def __getitem__(self, env_id: str) -> Scenario:
        if isinstance(settings := self.data[env_id], dict):
            self.data[env_id] = Scenario(**settings)
        return self.data[env_id]


SCENARIOS: Mapping[str, Scenario] = _Catalog(_SETTINGS)


def env_id_of(scenario: Scenario) -> str | None:
    return next((env_id for env_id, known in SCENARIOS.items() if known == scenario), None)
