"""The batched simulator as an SB3 VecEnv."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from swarm_gym._checks import Array, whole
from swarm_gym.envs.engagements import OWN_ATTRIBUTES, Engagements, check_assignable
from swarm_gym.envs.generators import Generators
from swarm_gym.envs.single import SwarmDefenseEnv
from swarm_gym.envs.snapshot import Opening, Snapshot
from swarm_gym.scenario import Scenario, ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP


class SwarmDefenseVecEnv(VecEnv):
    """Equals a `DummyVecEnv` of `SwarmDefenseEnv`, in one kernel call."""

    def __init__(self, batch: Engagements) -> None:
        self.batch, self.render_mode = batch, batch.settings.render_mode
        super().__init__(batch.count, batch.observation_space, batch.action_space)
        self.metadata = dict(SwarmDefenseEnv.metadata)
        self._generators = Generators(batch.count)

    @property
    def scenario(self) -> Scenario:
        """Every env's scenario from its next reset on. Assign any that has the same spaces."""
        return self.batch.shared_scenario()

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        self.batch.assign(scenario)

    @property
    def state(self) -> list[Snapshot]:
        """A copy of each env's state, which `set_options` takes as its option "state"."""
        return self.get_attr("state")

    @property
    def theta(self) -> list[dict[str, float]]:
        """The hidden parameters of each env's present episode."""
        return self.get_attr("theta")

    def reset(self) -> Array:
        openings = [self.batch.opening(row, options) for row, options in enumerate(self._options)]
        for row, seed in enumerate(self._seeds):
            self._generators.seed(row, seed)
        self._reset_seeds()
        self._reset_options()
        return self._restart(range(self.num_envs), openings)

    def _restart(self, rows: Sequence[int], openings: Sequence[Opening] = ()) -> Array:
        infos = self.batch.reset(rows, self._generators.of(rows), openings)
        fresh = dict(zip(rows, infos, strict=True))
        self.reset_infos = [fresh.get(row, info) for row, info in enumerate(self.reset_infos)]
        return self.batch.observations()

    def step_async(self, actions: Array) -> None:
        self._actions = self.batch.checked_actions(actions)

    def step_wait(self) -> VecEnvStepReturn:
        rewards, terminated, truncated = self.batch.step(self._actions)
        observations, infos = self.batch.observations(), self.batch.infos()
        self.batch.show()
        for info, cut_short in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = cut_short
        ended = terminated | truncated
        if ended.any():
            rows = np.flatnonzero(ended).tolist()
            for row in rows:
                infos[row]["terminal_observation"] = observations[row]
            observations = self._restart(rows)
        return observations, rewards.astype(np.float32), ended, infos

    def get_images(self) -> Sequence[Array | None]:
        return [self.batch.render(row) for row in range(self.num_envs)]

    def close(self) -> None:
        self.batch.close()

    def _rows(self, indices: VecEnvIndices) -> list[int]:
        count = self.num_envs
        listed = [indices] if isinstance(indices, np.integer) else self._get_indices(indices)
        return [whole("An env's index", index, -count, count - 1) % count for index in listed]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in OWN_ATTRIBUTES:
            return [self.batch.attribute(attr_name, row) for row in self._rows(indices)]
        return [getattr(self, attr_name) for _ in self._rows(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Assign "scenario", the only attribute that can be set, to the envs at `indices`."""
        check_assignable(attr_name)
        self.batch.assign(value, self._rows(indices))

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **_: Any
    ) -> list[Any]:
        rows = self._rows(indices)
        if method_name == "render":
            return [self.batch.render(row) for row in rows]
        if method_name == "get_wrapper_attr":
            (name,) = arguments
            return self.get_attr(name, rows)
        if method_name == "set_wrapper_attr":
            name, value = arguments
            self.set_attr(name, value, rows)
            return [True] * len(rows)
        raise AttributeError(f"Batched envs have no {method_name}() of their own.")

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._rows(indices)]


def make_vec_env(
    scenario: ScenarioLike = FLAGSHIP, n_envs: int = 1, seed: int | None = None, **keywords: Any
) -> SwarmDefenseVecEnv:
    """A VecEnv of `n_envs` episodes of `scenario`, side by side.

    With a `seed`, env i is seeded with `seed + i`. `keywords` are those of `gym.make`.
    """
    env = SwarmDefenseVecEnv(Engagements(n_envs, scenario, **keywords))
    if seed is not None:
        env.seed(whole("seed", seed, 0))
    return env
