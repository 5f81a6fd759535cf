"""What a recipe puts between the batched env and the learner."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from swarm_gym.common.checks import Array
from swarm_gym.policies.interface import Interface
from swarm_gym.rl.vec_env import SwarmDefenseVecEnv

_NEGLIGIBLE_COST = 0.003


class Guided(VecEnvWrapper):
    """Puts a guided interface around an env with the default spaces."""

    def __init__(self, venv: SwarmDefenseVecEnv, interface: Interface) -> None:
        super().__init__(venv, interface.input_space(venv.scenario))
        self._batch = venv.batch
        self._interface = interface

    def _inputs(self) -> Array:
        batch = self._batch
        return self._interface.inputs(batch.default_observation(), batch.scenario)

    def reset(self) -> Array:
        self.venv.reset()
        return self._inputs()

    def step_async(self, actions: Array) -> None:
        seen = self._batch.default_observation()
        self.venv.step_async(self._interface.controls(actions, seen, self._batch.scenario))

    def step_wait(self) -> Any:
        _, rewards, ended, infos = self.venv.step_wait()
        # The last observation is of the wrong kind now, and no value is bootstrapped from it.
        for info in infos:
            info.pop("terminal_observation", None)
        return self._inputs(), rewards, ended, infos


class Focused(VecEnvWrapper):
    """Draws θ more often where the cost has been high, one for each group of envs.

    Under a good policy most θ cost next to nothing, and teach as little.
    """

    def __init__(
        self, venv: VecEnv, batched: SwarmDefenseVecEnv, group: int, random: np.random.Generator
    ) -> None:
        from swarm_gym.gradients.sampler import ImportanceSampler  # It is slow to import.

        super().__init__(venv)
        self._batched = batched
        self._group = group
        self._priors = batched.scenario.priors
        self._sampler = ImportanceSampler(self._priors, random)

    def reset(self) -> Any:
        thetas, _ = self._sampler.draw(self.num_envs // self._group)
        pins = self._priors.as_dicts(thetas.repeat(self._group, 0))
        self._batched.set_options([{"theta": pin} for pin in pins])
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        if ended.all():  # They run in step.
            costs = np.array([info.get("cost", 1 - info["hvu_survival"]) for info in infos])
            self._sampler.observe(costs.reshape(-1, self._group).mean(1) + _NEGLIGIBLE_COST)
            observations = self.reset()
        return observations, rewards, ended, infos
