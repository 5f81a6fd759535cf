"""From a recipe to an SB3 model, and from an SB3 model to plain arrays."""

from collections.abc import Sequence
from typing import Any

from sb3_contrib import RecurrentPPO
from stable_baselines3 import SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor, VecNormalize
from torch import nn

from swarm_gym._checks import Array, whole
from swarm_gym.envs.observations import observation_space
from swarm_gym.policies.space_adapter import NORMALISED_BOUND, Interface
from swarm_gym.rl.networks import TeamExtractor, TeamPolicy
from swarm_gym.rl.recipe import Recipe
from swarm_gym.rl.team_ppo import TeamPPO
from swarm_gym.rl.vec_env import SwarmDefenseVecEnv, make_vec_env
from swarm_gym.scenario import Scenario

ALGORITHMS: dict[str, Any] = {"ppo": TeamPPO, "sac": SAC, "recurrent-ppo": RecurrentPPO}


class _Guided(VecEnvWrapper):
    """Puts a guided interface around an env with the default spaces."""

    def __init__(self, venv: SwarmDefenseVecEnv, interface: Interface) -> None:
        super().__init__(venv, observation_space(interface.observation, venv.scenario))
        self._batch, self._interface = venv.batch, interface

    def _inputs(self) -> Array:
        batch = self._batch
        return self._interface.inputs(batch.default_observation(), batch.scenario.horizon)

    def reset(self) -> Array:
        self.venv.reset()
        return self._inputs()

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(self._interface.controls(actions, self._batch.default_observation()))

    def step_wait(self) -> Any:
        _, rewards, ended, infos = self.venv.step_wait()
        for info in infos:  # of the wrong kind now, and no value is ever bootstrapped from it
            info.pop("terminal_observation", None)
        return self._inputs(), rewards, ended, infos


class _Paired(VecEnvWrapper):
    """Groups of envs meet the same θ, and each is rewarded for beating its group's mean.

    The luck of the draw then cancels, and what is left is the effect of the actions.
    """

    def __init__(self, venv: VecEnv, group: int) -> None:
        super().__init__(venv)
        self._group = group

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        seeds = self.venv.seed(seed)
        self.unwrapped._seeds = [seeds[row // self._group] for row in range(self.num_envs)]
        return self.unwrapped._seeds

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        rewards = rewards - rewards.reshape(-1, self._group).mean(1).repeat(self._group)
        return observations, rewards, ended, infos


def make_env(recipe: Recipe, scenario: Scenario, interface: Interface) -> VecNormalize:
    guided = interface.guide is not None
    spaces: Any = {} if guided else {"observation": recipe.observation, "action": recipe.action}
    batched = make_vec_env(
        scenario, recipe.envs, reward=recipe.reward, precision=recipe.precision, **spaces
    )
    monitored = VecMonitor(_Guided(batched, interface) if guided else batched)
    # Statistics for each entry would break the team network's symmetry; it has fixed scales.
    return VecNormalize(
        monitored if recipe.group == 1 else _Paired(monitored, recipe.group),
        norm_obs=recipe.network == "mlp" and not guided,
        clip_obs=NORMALISED_BOUND,
        gamma=recipe.gamma,
    )


def make_model(recipe: Recipe, scenario: Scenario, env: VecEnv, seed: int) -> Any:
    policy: Any = "MlpLstmPolicy" if recipe.algorithm == "recurrent-ppo" else "MlpPolicy"
    network: dict[str, Any] = {"net_arch": [recipe.width] * 2, "activation_fn": nn.ReLU}
    if (recipe.algorithm, recipe.network) == ("ppo", "team"):
        policy, network = TeamPolicy, {"width": recipe.width}
    elif recipe.network == "team":
        network["features_extractor_class"] = TeamExtractor
        network["features_extractor_kwargs"] = {
            "defenders": scenario.defenders,
            "width": recipe.width,
        }
    if recipe.algorithm == "recurrent-ppo":
        network["lstm_hidden_size"] = recipe.width
    settings: dict[str, Any] = {"gradient_steps": recipe.epochs, "buffer_size": 200_000}
    batch_size, rollout = recipe.batch_size, recipe.envs * scenario.horizon
    if recipe.algorithm != "sac":
        network["log_std_init"] = recipe.log_std
        whole("envs × horizon", rollout, 2)
        even_splits = (size for size in range(2, batch_size + 1) if rollout % size == 0)
        batch_size = max(even_splits, default=rollout)
        settings = {
            "n_steps": scenario.horizon,
            "n_epochs": recipe.epochs,
            "gae_lambda": recipe.gae_lambda,
        }
    return ALGORITHMS[recipe.algorithm](
        policy,
        env,
        learning_rate=LinearSchedule(recipe.learning_rate, recipe.learning_rate / 20, 1),
        batch_size=batch_size,
        gamma=recipe.gamma,
        policy_kwargs=network,
        seed=seed,
        device="cpu",
        **settings,
    )


def actor_weights(model: Any) -> dict[str, Array]:
    """The acting half of a model, under the layer names of `NetworkPolicy`."""
    policy = model.policy
    if isinstance(model, SAC):
        extractor, trunk, head = (
            policy.actor.features_extractor,
            policy.actor.latent_pi,
            policy.actor.mu,
        )
    else:
        extractor, trunk = policy.pi_features_extractor, policy.mlp_extractor.policy_net
        head = policy.action_net
    hidden = (layer for layer in trunk if isinstance(layer, nn.Linear))
    layers = dict(extractor.layers) if isinstance(extractor, TeamExtractor) else {}
    layers |= {f"hidden{depth}": layer for depth, layer in enumerate(hidden)} | {"head": head}
    tensors = {
        f"{name}.{part}": getattr(layer, part)
        for name, layer in layers.items()
        for part in ("weight", "bias")
    }
    if isinstance(model, RecurrentPPO):
        for name, code in (("lstm_input", "ih"), ("lstm_state", "hh")):
            for part in ("weight", "bias"):
                tensors[f"{name}.{part}"] = getattr(policy.lstm_actor, f"{part}_{code}_l0")
    return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}
