"""Envs in groups that meet the same episodes."""

from collections.abc import Sequence
from typing import Any

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper


class Paired(VecEnvWrapper):
    """Groups of envs meet the same θ. If `centred`, each is rewarded for beating its group's mean.

    The luck of the draw then cancels, and what is left is the effect of the actions.
    """

    def __init__(self, venv: VecEnv, group: int, centred: bool) -> None:
        super().__init__(venv)
        self._group = group
        self._centred = centred

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        seeds = self.venv.seed(seed)
        self.unwrapped._seeds = [seeds[row // self._group] for row in range(self.num_envs)]
        return self.unwrapped._seeds

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        if self._centred:
            rewards = rewards - rewards.reshape(-1, self._group).mean(1).repeat(self._group)
        return observations, rewards, ended, infos
