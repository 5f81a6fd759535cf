"""The team network as an SB3 feature extractor, and a PPO policy that shares its heads too.

Saved models name this file, so it cannot move.
"""

import math
import traceback
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from swarm_gym.envs.actions import DEFAULT_GAINS, WAYPOINT_RANGE, WaypointBox
from swarm_gym.envs.observations import kind_with_layout
from swarm_gym.policies.learned.team import embed_team, layer_sizes
from swarm_gym.rl.gaussian import LeanGaussian
from swarm_gym.sim.kernels.features import GLOBAL_FEATURES, LENGTH
from swarm_gym.sim.state import TIME, Layout, attacker_count

_ADAM_MODES = {"fused", "foreach", "differentiable"}
_LOG_STD = -2.3  # This is for waypoints.
_GAINS = {"layers.role": 4.0, "layers.gates": 0.01}


def _is_hooked(module: nn.Module) -> bool:
    forward = module._forward_hooks or module._forward_pre_hooks
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)


def _affine(layer: nn.Linear, inputs: torch.Tensor, plus: Any = None) -> torch.Tensor:
    """A layer on (in, M) or (agents, in, M)."""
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
        """Only a plain layer is applied without calling it."""
        layer = self._layers[name]
        if type(layer) is nn.Linear and not _is_hooked(layer):
            return _affine(layer, inputs, plus)
        outputs = layer(inputs.movedim(-1, 0)).movedim(0, -1)
        return outputs.clone() if plus is None else outputs + plus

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
        kind = kind_with_layout(observation_space, defenders)
        if kind is None:
            raise ValueError(
                f"The team network takes the env's own state or features of {defenders} defenders, "
                f"and this space of shape {observation_space.shape} is neither. If tell_theta or "
                'a wrapper adds entries or stacks frames, remove it, or use "MlpPolicy".'
            )
        self.kind = kind.name
        self.defenders = defenders
        self.horizon = float(observation_space.high[TIME])
        sizes = layer_sizes(self.kind, defenders, width)
        self.layers = nn.ModuleDict({name: nn.Linear(*size) for name, size in sizes.items()})

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """Describe each defender's situation: (M, K × (`width` + 3)) for M observations."""
        layers = _TensorLayers(self.layers)
        return embed_team(torch, layers, observations, self.kind, self.defenders, self.horizon)

    def team_motion(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The defenders' positions and velocities, each (M, 3K)."""
        if self.kind == "features":
            each = observations[:, :-GLOBAL_FEATURES].unflatten(1, (self.defenders, -1))
            return LENGTH * each[..., :3].flatten(1), each[..., 3:6].flatten(1)
        attackers = attacker_count(observations.shape[1], self.defenders)
        seen = Layout(observations, attackers, self.defenders)
        return seen.defender_position.flatten(1), seen.defender_velocity.flatten(1)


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


def _is_loading() -> bool:
    """A saved model may list keywords that its weights never followed, and SB3 passes them on."""
    callers = (frame.f_code for frame, _ in traceback.walk_stack(None))
    return any(code.co_qualname == "BaseAlgorithm.load" for code in callers)


def with_layout(name: str, keywords: dict[str, Any], layout: dict[str, Any]) -> dict[str, Any]:
    """SB3's keywords for a policy whose `layout` is fixed."""
    if keywords.get("use_sde"):
        raise ValueError(f"{name} does not support use_sde.")
    others = [key for key in layout if keywords.get(key) not in (None, layout[key])]
    if others and not _is_loading():
        raise ValueError(
            f"{name} cannot take this {', '.join(others)}, since only its `width` can change. For "
            'layers of your own, give "MlpPolicy" a TeamExtractor as its features extractor.'
        )
    return keywords | layout


class TeamPolicy(ActorCriticPolicy):
    """For PPO and A2C: a `TeamExtractor`, and one action head that every defender uses.

    Give the class to SB3, as in `PPO(TeamPolicy, env)`, and its settings as `policy_kwargs`.

    Args:
        width: The size of the hidden layers.
        log_std_init: The logarithm of the exploration noise at the start. The default moves a
            waypoint by about 0.6.
        track: Whether the network gives waypoints, and the policy flies to them by accelerations.
            By default it does, unless the env has `action="waypoint"`.
        **keywords: Those of SB3's `ActorCriticPolicy`, but for `use_sde`. The network's layout is
            fixed, so `net_arch` and `activation_fn` are refused.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Box,
        lr_schedule: Schedule,
        width: int = 64,
        log_std_init: float | None = None,
        track: bool | None = None,
        **keywords: Any,
    ) -> None:
        self.width = width
        if track is None:
            track = not isinstance(action_space, WaypointBox)
        if log_std_init is None:
            log_std_init = _LOG_STD + track * math.log(WAYPOINT_RANGE * DEFAULT_GAINS.position)
        layout = {
            "net_arch": [],
            "activation_fn": nn.ReLU,
            "features_extractor_class": TeamExtractor,
            "features_extractor_kwargs": {"defenders": action_space.shape[0] // 3, "width": width},
        }
        keywords = with_layout("TeamPolicy", keywords, layout)
        super().__init__(
            observation_space, action_space, lr_schedule, log_std_init=log_std_init, **keywords
        )
        self.register_buffer("gains", torch.tensor(DEFAULT_GAINS) if track else None)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        tracks = self._buffers.get("gains") is not None
        return super()._get_constructor_parameters() | {"width": self.width, "track": tracks}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        if f"{prefix}gains" not in state_dict:  # Those weights give the actions themselves.
            self.gains = None
        super()._load_from_state_dict(state_dict, prefix, *rest)

    # SB3 hands the action head nothing but features, so these two keep the observations for it.
    def extract_features(self, obs: Any, features_extractor: Any = None) -> Any:
        self._seen = obs
        return super().extract_features(obs, features_extractor)

    def get_distribution(self, obs: Any) -> Distribution:
        self._seen = obs
        return super().get_distribution(obs)

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Distribution:
        mean, seen = self.action_net(latent_pi), vars(self).pop("_seen", None)
        if (gains := self._buffers.get("gains")) is not None:
            position, velocity = self.features_extractor.team_motion(seen.float())  # type: ignore[operator]
            mean = gains[0] * (WAYPOINT_RANGE * mean - position) - gains[1] * velocity
        return self.action_dist.proba_distribution(mean, self.log_std)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_dist = LeanGaussian(self.log_std.numel())
        self.action_net = _EachDefender(self.width + 3, 3)
        self.value_net = _TeamValue(self.width + 3)  # type: ignore[assignment]
        if self.ortho_init:
            self.init_weights(self.action_net, gain=0.01)
            for name, layer in self.features_extractor.named_modules():
                self.init_weights(layer, gain=_GAINS.get(name, 0.7))
        with torch.no_grad():  # The steering direction passes straight through.
            self.action_net.weight[:, -3:] = torch.eye(3) * 0.3
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        plain_adam = self.optimizer_class is torch.optim.Adam and not _ADAM_MODES & settings.keys()
        if plain_adam and torch.__version__ >= "2.4":
            settings["fused"] = True  # One call then updates all the small tensors.
        self.optimizer = self.optimizer_class(self.parameters(), **settings)
