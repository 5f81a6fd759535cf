"""The batched simulator as an SB3 VecEnv."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from swarm_gym._checks import Array, whole
from swarm_gym.envs.engagements import Engagements
from swarm_gym.envs.single import SwarmDefenseEnv
from swarm_gym.scenario import ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP


class SwarmDefenseVecEnv(VecEnv):
    """Equals a `DummyVecEnv` of `SwarmDefenseEnv`, in one kernel call."""

    def __init__(self, batch: Engagements) -> None:
        self.batch, self.scenario, self.render_mode = batch, batch.scenario, batch.render_mode
        super().__init__(batch.count, batch.observation_space, batch.action_space)
        self.metadata = dict(SwarmDefenseEnv.metadata)
        self._generators = np.random.default_rng().spawn(batch.count)

    def reset(self) -> Array:
        pins = [self.batch.pins(options) for options in self._options]
        for row, seed in enumerate(self._seeds):
            if seed is not None:
                self._generators[row] = np.random.default_rng(seed)
        self._reset_seeds()
        self._reset_options()
        return self._restart(pins)

    def _restart(self, pins: Sequence[dict[str, float]] = ()) -> Array:
        self.reset_infos = self.batch.reset(range(self.num_envs), self._generators, pins)
        return self.batch.observations()

    def step_async(self, actions: Array) -> None:
        self._actions = self.batch.checked_actions(actions)

    def step_wait(self) -> VecEnvStepReturn:
        rewards = self.batch.step(self._actions).astype(np.float32)
        observations, ended = self.batch.observations(), ~self.batch.running
        self.batch.show()
        infos = [
            {"hvu_survival": survival, "TimeLimit.truncated": False}
            for survival in self.batch.hvu_survival().tolist()
        ]
        if ended.all():  # every episode has the same length, so they end together
            for info, observation in zip(infos, observations, strict=True):
                info["terminal_observation"] = observation
            observations = self._restart()
        return observations, rewards, ended, infos

    def get_images(self) -> Sequence[Array | None]:
        return [self.batch.render(row) for row in range(self.num_envs)]

    def close(self) -> None:
        self.batch.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        rows = self._get_indices(indices)
        if attr_name == "state":
            return [self.batch.state(row) for row in rows]
        return [getattr(self, attr_name) for _ in rows]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"Batched envs have no {attr_name} of their own; use set_options.")

    def env_method(
        self, method_name: str, *_: Any, indices: VecEnvIndices = None, **__: Any
    ) -> list[Any]:
        if method_name != "render":
            raise AttributeError(f"Batched envs have no {method_name}() of their own.")
        return [self.batch.render(row) for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def make_vec_env(
    scenario: ScenarioLike = FLAGSHIP, n_envs: int = 1, seed: int | None = None, **keywords: Any
) -> SwarmDefenseVecEnv:
    """`n_envs` episodes side by side. It takes the keywords of `gym.make`."""
    env = SwarmDefenseVecEnv(Engagements(n_envs, scenario, **keywords))
    if seed is not None:
        env.seed(whole("seed", seed, 0))
    return env
