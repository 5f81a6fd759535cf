"""The attention network for SB3's PPO, with a critic that is told θ.

Checkpoints name this file, so it cannot move.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch import Tensor, nn

from swarm_gym._checks import Array
from swarm_gym.envs.rewards import HAZARD_FLOOR
from swarm_gym.policies.learned.attention import (
    DESCRIPTION,
    describe,
    embed,
    followed_by,
    layer_sizes,
    steer,
)
from swarm_gym.rl.gaussian import LeanGaussian
from swarm_gym.rl.vec_env import SwarmDefenseVecEnv
from swarm_gym.scenario.start_parameters import hidden_parameters, scaled_hidden

_GAINS = {"sense": 1.0, "mix": 1.0, "team": 0.5, "gates": 0.03}


class Described(VecEnvWrapper):
    """A row for each defender: its description, then the hidden θ and the damage for the critic."""

    def __init__(self, venv: VecEnv, batched: SwarmDefenseVecEnv) -> None:
        self._batch = batched.batch
        self._priors = batched.scenario.priors
        shape = batched.scenario.defenders, DESCRIPTION + len(hidden_parameters(self._priors)) + 1
        super().__init__(venv, spaces.Box(-np.inf, np.inf, shape, np.float32))

    def _note_thetas(self) -> None:
        thetas = map(self._batch.theta, range(self.num_envs))
        rows = np.array([[theta[name] for name in self._priors] for theta in thetas])
        self._thetas = scaled_hidden(self._priors, rows)

    def _inputs(self) -> Array:
        seen = self._batch.default_observation()
        hazard = -np.log(seen.hvu_survival.clip(min=1e-30))
        told = np.column_stack([self._thetas, np.log1p(hazard / HAZARD_FLOOR) / 2])
        return followed_by(np, describe(np, seen, self._batch.scenario.horizon), told)

    def reset(self) -> Array:
        self.venv.reset()
        self._note_thetas()
        return self._inputs()

    def step_wait(self) -> Any:
        _, rewards, ended, infos = self.venv.step_wait()
        if ended.any():
            self._note_thetas()
            # The last observation is of the wrong kind now, and no value is bootstrapped from it.
            for info in infos:
                info.pop("terminal_observation", None)
        return self._inputs(), rewards, ended, infos


class PairedBuffer(RolloutBuffer):
    """Takes each group's mean from the advantages. The critic still learns the whole return."""

    def __init__(self, *arguments: Any, group: int, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._group = group

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Array) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        if self._group > 1:
            groups = self.advantages.reshape(self.buffer_size, -1, self._group)
            groups -= groups.mean(2, keepdims=True)


class _Layers(nn.ModuleDict):
    def __init__(self, told: int, width: int, gates: bool) -> None:
        sizes = layer_sizes(told, width)
        if not gates:
            del sizes["gates"]
        super().__init__({name: nn.Linear(*size) for name, size in sizes.items()})
        for name, layer in self.items():
            ActorCriticPolicy.init_weights(layer, _GAINS[name])

    def forward(self, name: str, inputs: Tensor) -> Tensor:
        return self[name](inputs)


class _ActorAndCritic(nn.Module):
    """What SB3 calls the MLP extractor. The two halves share no weights."""

    def __init__(self, defenders: int, row: int, width: int, tell_theta: bool) -> None:
        super().__init__()
        self.latent_dim_pi = 3 * defenders
        self.latent_dim_vf = 2 * width
        self._shape = (defenders, row)
        self._told = row - DESCRIPTION
        # The damage is the critic's alone.
        self._actor_row = row - 1 if tell_theta else DESCRIPTION
        self.actor = _Layers(self._actor_row - DESCRIPTION, width, gates=True)
        self.critic = _Layers(self._told, width, gates=False)
        self.judge = nn.Linear(width + self._told, 2 * width)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: Tensor) -> Tensor:
        return steer(self.actor, features.unflatten(1, self._shape)[..., : self._actor_row])

    def forward_critic(self, features: Tensor) -> Tensor:
        rows = features.unflatten(1, self._shape)
        team = (rows[..., :1].mT @ embed(self.critic, rows))[:, 0] / self._shape[0]
        return self.judge(torch.cat([team, rows[:, 0, -self._told :]], 1)).relu()


class AttentionPolicy(ActorCriticPolicy):
    """For an env behind `Described`."""

    def __init__(
        self, *arguments: Any, width: int, tell_theta: bool = False, **keywords: Any
    ) -> None:
        self.width = width
        self.tell_theta = tell_theta
        keywords["ortho_init"] = False
        super().__init__(*arguments, **keywords)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {
            "width": self.width,
            "tell_theta": self.tell_theta,
        }

    def _build_mlp_extractor(self) -> None:
        shape: Any = self.observation_space.shape
        self.mlp_extractor: Any = _ActorAndCritic(shape[0], shape[1], self.width, self.tell_theta)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_dist = LeanGaussian(self.log_std.numel())
        self.action_net = nn.Identity()
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)
