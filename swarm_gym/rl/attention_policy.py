"""The attention network for SB3's PPO, with a critic that may be told θ.

Saved models name this file, so it cannot move.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from swarm_gym.common.checks import Array
from swarm_gym.envs.actions import WAYPOINT_RANGE, WaypointBox
from swarm_gym.envs.observations import FULL_STATE, kind_with_layout
from swarm_gym.envs.settings import HAZARD_FLOOR
from swarm_gym.envs.telling import without_theta
from swarm_gym.policies.learned.attention import (
    DESCRIPTION,
    REACH,
    describe,
    embed,
    followed_by,
    layer_sizes,
    steer,
)
from swarm_gym.rl.gaussian import LeanGaussian
from swarm_gym.rl.networks import with_layout
from swarm_gym.sim.state import TIME, Observation, attacker_count

_GAINS = {"sense": 1.0, "mix": 1.0, "team": 0.5, "gates": 0.03, "keep": 0.03}
_NEEDS = (
    'AttentionPolicy needs an env with observation="state" and action="waypoint", and no wrapper '
    "that changes its observations or actions."
)


def described(seen: Observation, horizon: float, scaled_thetas: Array) -> Array:
    """A row for each defender: its description, then any θ and the damage for the critic."""
    hazard = -np.log(seen.hvu_survival.clip(min=1e-30))
    told = np.column_stack([scaled_thetas, np.log1p(hazard / HAZARD_FLOOR) / 2])
    return followed_by(np, describe(np, seen, horizon), told)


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


class _Describer(BaseFeaturesExtractor):
    """Describes the env's own observations. It has no weights, and passes no gradient."""

    def __init__(self, observation_space: spaces.Box, defenders: int) -> None:
        space, told = without_theta(observation_space)
        if kind_with_layout(space, defenders) is not FULL_STATE:
            raise ValueError(_NEEDS)
        super().__init__(observation_space, defenders * (DESCRIPTION + len(told) + 1))
        (self._size,) = space.shape
        self._counts = attacker_count(self._size, defenders), defenders
        self._horizon = float(space.high[TIME])

    def forward(self, observations: Tensor) -> Tensor:
        state, thetas = np.split(observations.detach().cpu().numpy(), [self._size], 1)
        seen = Observation(np.ascontiguousarray(state), *self._counts)
        if (seen.time != seen.time.round()).any() or (seen.time < 0).any():
            raise ValueError(_NEEDS)
        rows = described(seen, self._horizon, thetas)
        return torch.as_tensor(rows).flatten(1).to(observations)


class _Layers(nn.ModuleDict):
    def __init__(self, told: int, width: int, gates: bool, **cues: Any) -> None:
        sizes = layer_sizes(told, width, **cues)
        if not gates:
            del sizes["gates"]
        super().__init__({name: nn.Linear(*size) for name, size in sizes.items()})
        for name, layer in self.items():
            ActorCriticPolicy.init_weights(layer, _GAINS[name])

    def forward(self, name: str, inputs: Tensor) -> Tensor:
        return self[name](inputs)


class _ActorAndCritic(nn.Module):
    """What SB3 calls the MLP extractor. The two halves share no weights."""

    def __init__(self, defenders: int, row: int, width: int, tell_theta: bool, cues: Any) -> None:
        super().__init__()
        self.latent_dim_pi = 3 * defenders
        self.latent_dim_vf = 2 * width
        self._shape = (defenders, row)
        self._told = row - DESCRIPTION
        # The damage is the critic's alone.
        self._actor_row = row - 1 if tell_theta else DESCRIPTION
        self.actor = _Layers(self._actor_row - DESCRIPTION, width, gates=True, **cues)
        self.critic = _Layers(self._told, width, gates=False)
        self.judge = nn.Linear(width + self._told, 2 * width)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: Tensor) -> Tensor:
        return steer(self.actor, features.unflatten(1, self._shape)[..., : self._actor_row])

    def stand_at(self, radius: float) -> None:
        """Move an untrained actor's waypoints this far from the HVU, toward their defenders."""
        self.actor.state_dict()["gates.bias"][0] = radius / (REACH * WAYPOINT_RANGE)

    def forward_critic(self, features: Tensor) -> Tensor:
        rows = features.unflatten(1, self._shape)
        team = (rows[..., :1].mT @ embed(self.critic, rows))[:, 0] / self._shape[0]
        return self.judge(torch.cat([team, rows[:, 0, -self._told :]], 1)).relu()


class AttentionPolicy(ActorCriticPolicy):
    """For PPO and A2C: the network that turns with the scene, and plays any numbers of agents.

    Give the class to SB3, as in `PPO(AttentionPolicy, env)`, and its settings as `policy_kwargs`.
    If the env has `tell_theta`, the critic reads θ.

    Args:
        observation_space: The env's, under `observation="state"`, not normalised.
        action_space: The env's, under `action="waypoint"`.
        width: The size of the hidden layers.
        tell_theta: Whether the actor reads θ too. Results then mark it as told.
        log_std_init: The logarithm of the exploration noise at the start.
        cues: Set by `rl.train`, for an actor that only backpropagation can train.
        **keywords: Those of SB3's `ActorCriticPolicy`, but for `use_sde`. The network's layout is
            fixed, so `net_arch` and `activation_fn` are refused.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Box,
        lr_schedule: Schedule,
        width: int = 32,
        tell_theta: bool = False,
        log_std_init: float = -2.0,
        cues: dict[str, int] | None = None,
        **keywords: Any,
    ) -> None:
        self.width = width
        self.tell_theta = tell_theta
        self.cues = cues or {}
        self._defenders = action_space.shape[0] // 3
        # The layers set their own first weights.
        layout: dict[str, Any] = {"net_arch": [], "activation_fn": nn.ReLU, "ortho_init": False}
        is_described = observation_space.shape[:-1] == (self._defenders,)
        if not is_described:
            if not isinstance(action_space, WaypointBox):
                raise ValueError(_NEEDS)
            if tell_theta and not without_theta(observation_space)[1]:
                raise ValueError("tell_theta needs an env that was made with tell_theta=True.")
            layout["features_extractor_class"] = _Describer
            layout["features_extractor_kwargs"] = {"defenders": self._defenders}
        keywords = with_layout("AttentionPolicy", keywords, layout)
        super().__init__(
            observation_space, action_space, lr_schedule, log_std_init=log_std_init, **keywords
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {
            "width": self.width,
            "tell_theta": self.tell_theta,
            "cues": self.cues,
        }

    def _build_mlp_extractor(self) -> None:
        row = self.features_dim // self._defenders
        self.mlp_extractor: Any = _ActorAndCritic(
            self._defenders, row, self.width, self.tell_theta, self.cues
        )

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_dist = LeanGaussian(self.log_std.numel())
        self.action_net = nn.Identity()
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)
