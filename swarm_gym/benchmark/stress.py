"""Changes at test time that show whether a controller has only memorised its scenario."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from swarm_gym.common.checks import SMALLEST, Array
from swarm_gym.common.randomness import generator
from swarm_gym.policies.online.policy import OnlinePolicy
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario, Sensor
from swarm_gym.scenario.constants import MAX_DELAY
from swarm_gym.scenario.starts import cartesian, names_of, spherical, start_parameters
from swarm_gym.scenario.theta_sets import SPLITS, VERSION

UNCHANGED, MOVED, ANY_DIRECTION, SAMPLED, NOISE, DELAY = CHANGES = (
    "no change",
    "groups moved",
    "any direction",
    "sampled coupling",
    "sensor noise",
    "sensor delay",
)
DEVIATION = 1.0
ADDED_NOISE = 0.3
ADDED_DELAY = 1


def stressed(
    scenario: Scenario, thetas: Array, split: str, seed: int
) -> dict[str, tuple[Scenario, Array]]:
    """For each change that applies, its scenario and its θ, which keep all else of `thetas`."""
    changes = _with_other_starts(scenario, thetas, split, seed)
    if scenario.coupling != "sampled":
        changes[SAMPLED] = scenario.replace(coupling="sampled"), thetas
    sensor = scenario.sensor or Sensor()
    noisier = dataclasses.replace(sensor, noise=sensor.noise + ADDED_NOISE)
    later = dataclasses.replace(sensor, delay=min(sensor.delay + ADDED_DELAY, MAX_DELAY))
    changes[NOISE] = scenario.replace(sensor=noisier), thetas
    changes[DELAY] = scenario.replace(sensor=later), thetas
    return changes


def can_play(policy: Policy, changed: Scenario) -> bool:
    return not isinstance(policy, OnlinePolicy) or policy.can_play(changed)


def left_out(scenario: Scenario, policies: Mapping[str, Policy]) -> list[str]:
    notes = [
        f"{name} needs the exact state, so it is not scored under sensor noise or delay."
        for name, policy in policies.items()
        if isinstance(policy, OnlinePolicy) and policy.needs_exact_state
    ]
    if not scenario.attacker_start.groups:
        notes.append("The stress test moves no groups, since attacker_start lists positions.")
    if scenario.coupling == "sampled":
        notes.append("The stress test leaves the coupling, which is sampled already.")
    return notes


def _with_other_starts(
    scenario: Scenario, thetas: Array, split: str, seed: int
) -> dict[str, tuple[Scenario, Array]]:
    placement: dict[str, float] = {}
    for index, group in enumerate(scenario.attacker_start.groups):
        distance, *direction = spherical(group.center)
        placement.update(zip(names_of(index), (max(distance, SMALLEST), *direction), strict=True))
    if not placement:
        return {}
    # As fixed parameters that each episode pins, they leave every random draw as it was.
    placed = scenario.replace(prior={**placement, **scenario.prior})
    names = list(placed.prior)
    rows = placed.theta_rows([{}]).repeat(len(thetas), 0)
    rows[:, [names.index(name) for name in scenario.prior]] = thetas
    columns = np.reshape([names.index(name) for name in placement], (-1, 3))
    moved = rows.copy()
    turned = rows.copy()
    shape = (len(rows), len(columns))
    noise, draws = (generator(SPLITS[split], seed, VERSION, label) for label in (1, 2))

    centers = np.stack(cartesian(*rows[:, columns].transpose(2, 0, 1)), -1)
    centers += DEVIATION * noise.standard_normal((*shape, 3))
    moved[:, columns] = [[spherical(center) for center in episode] for episode in centers.tolist()]
    limits = start_parameters(scenario.attacker_start)
    for column in columns[:, 0]:
        limit = limits[names[column]]
        moved[:, column] = moved[:, column].clip(limit.minimum, limit.maximum)
    turned[:, columns[:, 1:]] = draws.uniform(-1, 1, (*shape, 2)) * (np.pi, 1)
    return {MOVED: (placed, moved), ANY_DIRECTION: (placed, turned)}
