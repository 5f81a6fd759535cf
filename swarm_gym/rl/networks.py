"""The team network as an SB3 feature extractor, and a PPO policy that shares its heads too."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from swarm_gym.policies.team import embed_team, layer_sizes
from swarm_gym.rl.compiled_team import MAX_WIDTH, compiled_outputs, kernel_can_read
from swarm_gym.rl.gaussian import LeanGaussian
from swarm_gym.sim.features import feature_count

_ADAM_MODES = {"fused", "foreach", "differentiable"}


def _on_columns(layer: Any, inputs: torch.Tensor, plus: Any = None) -> torch.Tensor:
    """A layer on (in, M) or (agents, in, M). Only a plain one is applied without calling it."""
    if type(layer) is not nn.Linear or _is_hooked(layer):
        outputs = layer(inputs.movedim(-1, 0)).movedim(0, -1)
        return outputs.clone() if plus is None else outputs + plus
    return _affine(layer, inputs, plus)


def _affine(layer: nn.Linear, inputs: torch.Tensor, plus: Any = None) -> torch.Tensor:
    bias = layer.bias[:, None] if plus is None else layer.bias[:, None] + plus
    if inputs.ndim == 2:
        return torch.addmm(bias, layer.weight, inputs)
    return torch.baddbmm(bias, layer.weight.expand(len(inputs), -1, -1), inputs)


class _TensorLayers:
    """The team network's `Layers` in torch."""

    def __init__(self, layers: nn.ModuleDict) -> None:
        self._layers = layers

    def columns(self, rows: torch.Tensor) -> torch.Tensor:
        return rows.T.contiguous()

    def linear(self, name: str, inputs: torch.Tensor, plus: Any = None) -> torch.Tensor:
        return _on_columns(self._layers[name], inputs, plus)

    def relu(self, values: torch.Tensor) -> torch.Tensor:
        return values.relu_()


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
        layers = _TensorLayers(self.layers)
        return embed_team(torch, layers, observations, self.kind, self.defenders, self.horizon)


class _EachDefender(nn.Linear):
    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return _affine(self, input.T.unflatten(0, (-1, self.in_features))).flatten(0, 1).T


class _TeamValue(nn.Sequential):
    def __init__(self, width: int) -> None:
        super().__init__(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
        self.width = width

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        team = input.T.unflatten(0, (-1, self.width))
        return super().forward((team.sum(0) / len(team)).T.contiguous())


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

    _kernel_fits = False  # as in a policy that was pickled whole before there was a kernel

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
        self.action_dist = LeanGaussian(self.log_std.numel())
        self.action_net = _EachDefender(self.width + 3, 3)
        self.value_net = _TeamValue(self.width + 3)  # type: ignore[assignment]
        self.init_weights(self.action_net, gain=0.01)
        with torch.no_grad():  # the steering direction passes straight through
            self.action_net.weight[:, -3:] = torch.eye(3) * 0.3
        for name, layer in self.features_extractor.named_modules():
            self.init_weights(layer, gain={"layers.role": 4.0, "layers.gates": 0.01}.get(name, 0.7))
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        plain_adam = self.optimizer_class is torch.optim.Adam and not _ADAM_MODES & settings.keys()
        if plain_adam and torch.__version__ >= "2.4":
            settings["fused"] = True  # one call for all the small tensors
        self.optimizer = self.optimizer_class(self.parameters(), **settings)
        self._prepare_kernel()

    def _prepare_kernel(self) -> None:
        extractor: Any = self.features_extractor
        critic: Any = self.value_net
        body = (extractor.layers[name] for name in ("own", "shared", "mix", "team", "gates"))
        heads = self.action_net, critic[0], critic[2]
        self._kernel_layers: list[Any] = [*body, *heads, extractor.layers["role"]]
        self._built_from = _descendants(self)[1:]
        # A subclass may have changed any step on the way.
        usual = type(self) is TeamPolicy and self.share_features_extractor
        self._kernel_fits = usual and extractor.kind == "features" and self.width <= MAX_WIDTH

    def forward(
        self, obs: torch.Tensor, deterministic: bool = False
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Act, as SB3 does while it collects a rollout.

        Args:
            obs: A batch of observations.
            deterministic: Whether to leave out the exploration noise.

        Returns:
            The actions, the values, and the actions' log-probabilities.
        """
        if not (compiled := self._compiled(obs)):
            return super().forward(obs, deterministic)
        distribution, values = compiled
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: Any, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor | None]:
        """Score actions, as SB3 does in an update.

        Args:
            obs: A batch of observations.
            actions: One for each.

        Returns:
            The values, the actions' log-probabilities, and the entropies.
        """
        if not (compiled := self._compiled(obs)):
            return super().evaluate_actions(obs, actions)
        distribution, values = compiled
        return values, distribution.log_prob(actions), distribution.entropy()

    def _kernel_parameters(self) -> list[torch.Tensor]:
        """Empty unless the kernel computes just what the modules would."""
        if not (self._kernel_fits and self.log_std.is_cpu and self.log_std.dtype == torch.float32):
            return []
        if _descendants(self)[1:] != self._built_from or any(map(_is_hooked, self._built_from)):
            return []
        return [part for layer in self._kernel_layers for part in (layer.weight, layer.bias)]

    def _compiled(self, obs: torch.Tensor) -> tuple[Any, torch.Tensor] | None:
        """The distribution and the values from the kernel, if it applies."""
        parameters = self._kernel_parameters() if kernel_can_read(obs) else []
        if not parameters or obs.shape[1:] != self.observation_space.shape:
            return None
        outputs = compiled_outputs(obs, parameters, self._outputs)
        means, values = outputs.split_with_sizes([outputs.shape[1] - 1, 1], 1)
        return self.action_dist.proba_distribution(means, self.log_std), values

    def _outputs(self, obs: torch.Tensor) -> torch.Tensor:
        features = self.features_extractor(obs)
        return torch.cat([self.action_net(features), self.value_net(features)], 1)


def _descendants(module: Any) -> list[nn.Module]:
    """`modules()`, in a tenth of the time."""
    found = [module]
    for each in found:
        found.extend(each._modules.values())
    return found


def _is_hooked(module: nn.Module) -> bool:
    forward = module._forward_hooks or module._forward_pre_hooks
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)
