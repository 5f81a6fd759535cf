"""What an agent sees. Each kind is a pure function of the default observation."""

import numpy as np
from gymnasium import spaces

from swarm_gym._checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.sim.kernels.features import (
    DEFENDER_FEATURES,
    FEATURE_BOUND,
    GLOBAL_FEATURES,
    feature_count,
    features_of,
)
from swarm_gym.sim.physics.workspace import make_world
from swarm_gym.sim.state import Observation, state_size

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


def agent_names(scenario: Scenario) -> list[str]:
    return [f"defender_{k}" for k in range(scenario.defenders)]


def own_frames(kind: str, team_observation: Array, attackers: int, defenders: int) -> Array:
    """From (..., size), a row for each defender as that defender sees it: (..., K, own size)."""
    rows = team_observation[..., None, :]
    if kind == "features":
        own = rows[..., :-GLOBAL_FEATURES].reshape(*rows.shape[:-2], defenders, DEFENDER_FEATURES)
        return np.concatenate([own, rows[..., -GLOBAL_FEATURES:].repeat(defenders, -2)], -1)
    team = Observation(team_observation, attackers, defenders)
    frames = Observation(rows.repeat(defenders, -2), attackers, defenders)
    self_first = (np.arange(defenders)[:, None] + np.arange(defenders)) % defenders
    frames.defender_position[:] = team.defender_position[..., self_first, :]
    frames.defender_velocity[:] = team.defender_velocity[..., self_first, :]
    frames.defender_survival[:] = team.defender_survival[..., self_first]
    frames.attacker_position[:] -= team.defender_position[..., None, :]
    frames.defender_position[..., 1:, :] -= team.defender_position[..., None, :]
    return frames.vector


def own_frame_space(kind: str, scenario: Scenario) -> spaces.Box:
    """The space of one row of `own_frames`."""
    if kind == "features":
        return spaces.Box(-FEATURE_BOUND, FEATURE_BOUND, (feature_count(1),), np.float32)
    team = observation_space(kind, scenario)
    # A difference of two positions spans twice their range.
    return spaces.Box(2 * team.low, np.where(team.low < 0, 2 * team.high, team.high))


def could_be_raw(kind: str, rows: Array, scenario: Scenario) -> bool:
    """Test identities that every observation obeys, and that rescaling its entries breaks.

    The rows may be the team's, or single defenders'.
    """
    rows = rows.reshape(-1, rows.shape[-1])
    time = rows[:, -1]
    if kind == "state":
        seen = Observation(rows, scenario.attackers, scenario.defenders)
        survival = np.hstack([seen.attacker_survival, seen.defender_survival, rows[:, -2:-1]])
        consistent = (time == time.round()).all()
    else:
        own = rows[:, :-GLOBAL_FEATURES].reshape(len(rows), -1, DEFENDER_FEATURES)
        survival, radius = own[..., 6], np.linalg.norm(own[..., :3], axis=-1)
        consistent = np.allclose(radius.clip(max=own[..., 8].max()), own[..., 8], 1e-3, 1e-5)
        if own.shape[1] == scenario.defenders:
            consistent &= np.allclose(survival.mean(1), rows[:, -4], 1e-3)
    in_range = time.min() >= 0 and survival.min() >= 0 and survival.max() <= 1
    return bool(consistent and in_range and (survival[time == 0] == 1).all())
