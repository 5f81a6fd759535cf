"""From a recipe to an SB3 model, and from an SB3 model to plain arrays."""

from typing import Any

import numpy as np
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize
from torch import nn

from swarm_gym._checks import Array, whole
from swarm_gym.policies.interface import NORMALISED_BOUND, Interface
from swarm_gym.rl.attention_policy import AttentionPolicy, Described, PairedBuffer
from swarm_gym.rl.networks import TeamExtractor, TeamPolicy
from swarm_gym.rl.recipe import Recipe
from swarm_gym.rl.training.wrappers import Focused, Guided, Paired
from swarm_gym.rl.vec_env import make_vec_env
from swarm_gym.scenario import Scenario

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "recurrent-ppo": RecurrentPPO}


def make_env(
    recipe: Recipe, scenario: Scenario, interface: Interface, random: np.random.Generator
) -> VecNormalize:
    guided = interface.guide is not None
    spaces: Any = {} if guided else {"observation": recipe.observation, "action": recipe.action}
    batched = make_vec_env(
        scenario, recipe.envs, reward=recipe.reward, precision=recipe.precision, **spaces
    )
    env: VecEnv = Guided(batched, interface) if guided else batched
    env = Focused(env, batched, recipe.group, random) if recipe.focus else env
    attends = recipe.network == "attention"  # its buffer does the centring
    monitored = VecMonitor(Described(env, batched) if attends else env)
    # Statistics for each entry would break the team network's symmetry; it has fixed scales.
    return VecNormalize(
        monitored if recipe.group == 1 else Paired(monitored, recipe.group, centred=not attends),
        norm_obs=recipe.network == "mlp" and not guided,
        clip_obs=NORMALISED_BOUND,
        gamma=recipe.gamma,
    )


def make_model(recipe: Recipe, scenario: Scenario, env: VecEnv, seed: int) -> Any:
    policy: Any = "MlpLstmPolicy" if recipe.algorithm == "recurrent-ppo" else "MlpPolicy"
    network: dict[str, Any] = {"net_arch": [recipe.width] * 2, "activation_fn": nn.ReLU}
    if (recipe.algorithm, recipe.network) == ("ppo", "team"):
        policy, network = TeamPolicy, {"width": recipe.width}
    elif recipe.network == "attention":
        policy, network = AttentionPolicy, {"width": recipe.width, "tell_theta": recipe.tell_theta}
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
    if recipe.network == "attention":
        settings["rollout_buffer_class"] = PairedBuffer
        settings["rollout_buffer_kwargs"] = {"group": recipe.group}
    model = ALGORITHMS[recipe.algorithm](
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
    if not recipe.steering:
        _cut_steering(model.policy)
    return model


def _cut_steering(policy: Any) -> None:
    """With zeros on both sides of the steering direction, neither side ever gets a gradient."""
    gates = policy.features_extractor.layers["gates"]
    readers = policy.action_net, policy.value_net[0]
    for weights in (gates.weight, gates.bias, *(layer.weight[:, -3:] for layer in readers)):
        weights.detach().zero_()


def actor_weights(model: Any) -> dict[str, Array]:
    """The acting half of a model, under the layer names of `NetworkPolicy`."""
    policy = model.policy
    if isinstance(policy, AttentionPolicy):
        return {k: v.numpy().copy() for k, v in policy.mlp_extractor.actor.state_dict().items()}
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
