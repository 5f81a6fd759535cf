"""The team network as an SB3 feature extractor, and a PPO policy that shares its heads too."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from swarm_gym.policies.team import embed_team, layer_sizes
from swarm_gym.sim.features import feature_count


class TeamExtractor(BaseFeaturesExtractor):
    """Gives `width` + 3 features for each defender, from either observation, not normalised.

    The result ignores the attackers' order, and the defenders share all weights but a bias.

    Args:
        observation_space: The env's, under `observation="state"` or `"features"`.
        defenders: Their number, K.
        width: The size of the hidden layers.
    """

    def __init__(self, observation_space: spaces.Box, defenders: int = 10, width: int = 64) -> None:
        super().__init__(observation_space, defenders * (width + 3))
        # The last entry of a "state" is the time, from 0 to the horizon.
        self.kind = "state" if observation_space.low[-1] == 0 else "features"
        if self.kind == "features" and observation_space.shape != (feature_count(defenders),):
            raise ValueError(f"These features are not those of {defenders} defenders.")
        self.defenders, self.horizon = defenders, float(observation_space.high[-1])
        sizes = layer_sizes(self.kind, defenders, width)
        self.layers = nn.ModuleDict({name: nn.Linear(*size) for name, size in sizes.items()})

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """Describe each defender's situation.

        Args:
            observations: A batch of M.

        Returns:
            (M, K × (`width` + 3)).
        """

        def layer(name: str, inputs: torch.Tensor) -> torch.Tensor:
            return self.layers[name](inputs)

        return embed_team(torch, layer, observations, self.kind, self.defenders, self.horizon)


class _EachDefender(nn.Linear):
    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return super().forward(input.unflatten(1, (-1, self.in_features))).flatten(1)


class _TeamValue(nn.Sequential):
    def __init__(self, width: int) -> None:
        super().__init__(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
        self.width = width

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return super().forward(input.unflatten(1, (-1, self.width)).mean(1))


class TeamPolicy(ActorCriticPolicy):
    """For PPO and A2C: a `TeamExtractor`, and one action head that every defender uses.

    Give the class to SB3, as in `PPO(TeamPolicy, env)`, and its settings as `policy_kwargs`.

    Args:
        observation_space: The env's, which SB3 passes.
        action_space: Likewise.
        lr_schedule: The learning rate over time, which SB3 passes.
        width: The size of the hidden layers.
        log_std_init: The logarithm of the exploration noise at the start.
        **keywords: Those of SB3's `ActorCriticPolicy`, but for `use_sde`. The network's layout is
            fixed.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Box,
        lr_schedule: Schedule,
        width: int = 64,
        log_std_init: float = -2.3,
        **keywords: Any,
    ) -> None:
        if keywords.get("use_sde"):
            raise ValueError("TeamPolicy does not support use_sde.")
        self.width = width
        keywords |= {
            "net_arch": [],
            "features_extractor_class": TeamExtractor,
            "features_extractor_kwargs": {"defenders": action_space.shape[0] // 3, "width": width},
        }
        super().__init__(
            observation_space, action_space, lr_schedule, log_std_init=log_std_init, **keywords
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"width": self.width}

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = _EachDefender(self.width + 3, 3)
        self.value_net = _TeamValue(self.width + 3)  # type: ignore[assignment]
        self.init_weights(self.action_net, gain=0.01)
        with torch.no_grad():  # the steering direction passes straight through
            self.action_net.weight[:, -3:] = torch.eye(3) * 0.3
        for name, layer in self.features_extractor.named_modules():
            self.init_weights(layer, gain={"layers.role": 4.0, "layers.gates": 0.01}.get(name, 0.7))
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)
