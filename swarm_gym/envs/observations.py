"""The kinds of observation. Each is a pure function of the default one."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.sim.kernels.features import (
    DEFENDER_FEATURES,
    FEATURE_BOUND,
    GLOBAL_FEATURES,
    feature_count,
    features_of,
)
from swarm_gym.sim.physics.workspace import make_world
from swarm_gym.sim.sensing import is_sensed
from swarm_gym.sim.state import HVU_SURVIVAL, TIME, Observation, attacker_count, state_size


class ObservationKind(ABC):
    """One value of the envs' keyword `observation`."""

    name: str
    space_depends_on: tuple[str, ...]
    """The fields of a scenario that set the team's space."""
    agent_size_depends_on: tuple[str, ...]
    """Those that set the size of one defender's observation."""

    @abstractmethod
    def space(self, scenario: Scenario) -> spaces.Box: ...

    @abstractmethod
    def agent_space(self, scenario: Scenario) -> spaces.Box:
        """The space of one row of `for_each_defender`."""

    @abstractmethod
    def observe(self, seen: Observation, horizon: int) -> Array:
        """The team's observation, always as a new array."""

    @abstractmethod
    def for_each_defender(self, seen: Observation, horizon: int, views: Array | None) -> Array:
        """(M, K, size). Under a sensor, `views` has the default observation as each senses it."""

    def check_same_space(self, old: Scenario, new: Scenario, what: str) -> None:
        """Refuse `new` in the place of `old` if it has another space."""
        if self.space(new) == self.space(old):
            return
        causes = [
            f"{name} is {getattr(new, name)}, not {getattr(old, name)}"
            for name in self.space_depends_on
            if getattr(new, name) != getattr(old, name)
        ]
        cause = "; ".join(causes) or "its agents range further or less far, which moves the bounds"
        raise ValueError(f"This scenario changes the {what} space: {cause}. Make a new env for it.")

    def _box(self, low: Any, high: Any, shape: tuple[int] | None = None) -> spaces.Box:
        """It names its kind, and SB3 saves that name with it."""
        box = spaces.Box(low, high, shape, np.float32)
        vars(box)["swarm_gym_observation"] = self.name
        return box


class FullState(ObservationKind):
    """Every agent's position, velocity and survival."""

    name = "state"
    space_depends_on = ("attackers", "defenders", "horizon")
    agent_size_depends_on = ("attackers", "defenders")

    def space(self, scenario: Scenario) -> spaces.Box:
        counts = scenario.attackers, scenario.defenders
        bound = np.full(state_size(*counts), make_world(scenario).observation_bound, np.float32)
        low, high = Observation(-bound, *counts), Observation(bound, *counts)
        low.attacker_survival[:] = low.defender_survival[:] = low.vector[HVU_SURVIVAL] = 0
        high.attacker_survival[:] = high.defender_survival[:] = high.vector[HVU_SURVIVAL] = 1
        low.vector[TIME] = 0
        high.vector[TIME] = scenario.horizon
        return self._box(low.vector, high.vector)

    def agent_space(self, scenario: Scenario) -> spaces.Box:
        team = self.space(scenario)
        # A difference of two positions spans twice their range.
        return self._box(2 * team.low, np.where(team.low < 0, 2 * team.high, team.high))

    def observe(self, seen: Observation, horizon: int) -> Array:
        return seen.vector.copy()

    def for_each_defender(self, seen: Observation, horizon: int, views: Array | None) -> Array:
        """Each is first in its own row, and the others' positions are relative to it."""
        defenders = seen.defenders
        rows = seen.vector[..., None, :].repeat(defenders, -2) if views is None else views.copy()
        frames = Observation(rows, seen.attackers, defenders)
        self_first = (np.arange(defenders)[:, None] + np.arange(defenders)) % defenders
        frames.defender_position[:] = seen.defender_position[..., self_first, :]
        frames.defender_velocity[:] = seen.defender_velocity[..., self_first, :]
        frames.defender_survival[:] = seen.defender_survival[..., self_first]
        frames.attacker_position[:] -= seen.defender_position[..., None, :]
        frames.defender_position[..., 1:, :] -= seen.defender_position[..., None, :]
        if views is not None:
            frames.attacker_position[~is_sensed(Observation(views, seen.attackers, defenders))] = 0
        return frames.vector


class Features(ObservationKind):
    """A short summary for each defender, and one of the whole swarm."""

    name = "features"
    space_depends_on = ("defenders",)
    agent_size_depends_on = ()

    def space(self, scenario: Scenario) -> spaces.Box:
        return self._box(-FEATURE_BOUND, FEATURE_BOUND, (feature_count(scenario.defenders),))

    def agent_space(self, scenario: Scenario) -> spaces.Box:
        return self._box(-FEATURE_BOUND, FEATURE_BOUND, (feature_count(1),))

    def observe(self, seen: Observation, horizon: int) -> Array:
        return features_of(seen, horizon)

    def for_each_defender(self, seen: Observation, horizon: int, views: Array | None) -> Array:
        sensed = seen if views is None else Observation(views, seen.attackers, seen.defenders)
        team = features_of(sensed, horizon)
        each = team[..., :-GLOBAL_FEATURES].reshape(*team.shape[:-1], -1, DEFENDER_FEATURES)
        shared = team[..., -GLOBAL_FEATURES:]
        if views is None:
            return np.concatenate([each, shared[..., None, :].repeat(seen.defenders, -2)], -1)
        its_own = np.arange(seen.defenders)
        return np.concatenate([each[:, its_own, its_own], shared], -1)


FULL_STATE = FullState()
FEATURES = Features()
OBSERVATIONS = {kind.name: kind for kind in (FULL_STATE, FEATURES)}


def kind_with_layout(space: spaces.Box, defenders: int) -> ObservationKind | None:
    """`FULL_STATE` or `FEATURES`, if a space is that of a team with nothing added to it."""
    name = getattr(space, "swarm_gym_observation", None)  # A wrapper's space has none.
    if name in (None, FULL_STATE.name):
        # Many lengths fit some swarm, so the entries that may be negative must fit too.
        counts = max(1, attacker_count(space.low.size, defenders)), defenders
        signed = Observation(np.zeros(state_size(*counts), bool), *counts)
        signed.attacker_position[:] = signed.attacker_velocity[:] = True
        signed.defender_position[:] = signed.defender_velocity[:] = True
        if np.array_equal(space.low < 0, signed.vector):
            return FULL_STATE
    fits_features = space.shape == (feature_count(defenders),) and space.low[TIME] != 0
    return FEATURES if fits_features and name in (None, FEATURES.name) else None


def agent_names(scenario: Scenario) -> list[str]:
    return [f"defender_{k}" for k in range(scenario.defenders)]


def view(observation: Any, scenario: ScenarioLike) -> Observation:
    """Name the parts of a default observation, as `env.unwrapped.state` names them.

    `observation` is an array or a tensor (..., 7N + 7K + 2) from `scenario`: one, or any batch.
    The parts share its memory.
    """
    scenario = load_scenario(scenario)
    counts = scenario.attackers, scenario.defenders
    if not hasattr(observation, "shape"):
        observation = finite_array("The observation", observation)
    size = state_size(*counts)
    shape = tuple(observation.shape)
    is_features = shape[-1:] in ((feature_count(scenario.defenders),), (feature_count(1),))
    if is_features and shape[-1] == size:
        # For a few numbers of agents the sizes agree. Features have a position, and at 8 its norm.
        rows = np.reshape(observation.tolist(), (-1, size))
        radius = np.linalg.norm(rows[:, :3], axis=1).clip(max=FEATURE_BOUND)
        is_unseen = not rows[:, 6:9].any(1).all()  # A state has an attacker's position there.
        is_features = np.allclose(radius, rows[:, 8], 1e-3, 1e-5) and not is_unseen
    if is_features:
        raise ValueError(
            "This observation holds features, which sum up the attackers and do not list them. "
            "view() takes the default one, from observation='state'."
        )
    if shape[-1:] != (size,):
        raise ValueError(
            f"An observation of {scenario.attackers} attackers and {scenario.defenders} defenders "
            f"has shape (..., {size}), not {shape}."
        )
    return Observation(observation, *counts)
