"""What an agent sees. Each kind is a pure function of the default observation."""

import numpy as np
from gymnasium import spaces

from swarm_gym._checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.sim.features import (
    DEFENDER_FEATURES,
    FEATURE_BOUND,
    GLOBAL_FEATURES,
    feature_count,
    features_of,
)
from swarm_gym.sim.state import Observation, state_size
from swarm_gym.sim.workspace import make_world

OBSERVATIONS = ("state", "features")


def observation_space(kind: str, scenario: Scenario) -> spaces.Box:
    if kind == "features":
        shape = (feature_count(scenario.defenders),)
        return spaces.Box(-FEATURE_BOUND, FEATURE_BOUND, shape, np.float32)
    counts = scenario.attackers, scenario.defenders
    bound = np.full(state_size(*counts), make_world(scenario).observation_bound, np.float32)
    low, high = Observation(-bound, *counts), Observation(bound, *counts)
    low.attacker_survival[:] = low.defender_survival[:] = low.vector[-2:] = 0
    high.attacker_survival[:] = high.defender_survival[:] = 1
    high.vector[-2:] = 1, scenario.horizon
    return spaces.Box(low.vector, high.vector)


def check_same_space(kind: str, old: Scenario, new: Scenario, what: str = "observation") -> None:
    """Refuse `new` in the place of `old` if it has another space for observations of this kind."""
    if observation_space(kind, new) == observation_space(kind, old):
        return
    causes = [
        f"{name} is {getattr(new, name)}, not {getattr(old, name)}"
        for name in (["defenders"] if kind == "features" else ["attackers", "defenders", "horizon"])
        if getattr(new, name) != getattr(old, name)
    ]
    cause = "; ".join(causes) or "its agents range further or less far, which moves the bounds"
    raise ValueError(f"This scenario changes the {what} space: {cause}. Make a new env for it.")


def observe(kind: str, seen: Observation, horizon: int) -> Array:
    """Always a new array."""
    return features_of(seen, horizon) if kind == "features" else seen.vector.copy()


def own_frames(kind: str, team_observation: Array, scenario: Scenario) -> Array:
    """One row for each defender, as that defender sees it."""
    count = scenario.defenders
    if kind == "features":
        own = team_observation[:-GLOBAL_FEATURES].reshape(count, DEFENDER_FEATURES)
        return np.hstack([own, np.tile(team_observation[-GLOBAL_FEATURES:], (count, 1))])
    team = Observation(team_observation, scenario.attackers, count)
    frames = Observation(np.tile(team_observation, (count, 1)), scenario.attackers, count)
    self_first = (np.arange(count)[:, None] + np.arange(count)) % count
    frames.defender_position[:] = team.defender_position[self_first]
    frames.defender_velocity[:] = team.defender_velocity[self_first]
    frames.defender_survival[:] = team.defender_survival[self_first]
    frames.attacker_position[:] -= team.defender_position[:, None]
    frames.defender_position[:, 1:] -= team.defender_position[:, None]
    return frames.vector
