"""From a recipe to an SB3 model in its envs, and from that model to plain arrays."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor, VecNormalize
from torch import Tensor, nn

from swarm_gym.common.checks import Array, whole
from swarm_gym.envs.telling import Ranges
from swarm_gym.policies.interface import NORMALISED_BOUND, Interface
from swarm_gym.policies.learned.attention import DESCRIPTION
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.rl.attention_policy import AttentionPolicy, PairedBuffer, described
from swarm_gym.rl.networks import TeamExtractor, TeamPolicy
from swarm_gym.rl.recipe import AnyRecipe, BackpropagationRecipe, Recipe
from swarm_gym.rl.vec_env import Paired, SwarmDefenseVecEnv, make_vec_env
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.starts import is_start_parameter

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "recurrent-ppo": RecurrentPPO}
SOAP_SETTINGS: dict[str, Any] = {"betas": (0.9, 0.99), "shampoo_beta": 0.98, "weight_decay": 0}


class _OwnInputs(VecEnvWrapper):
    """Shows a network its `_inputs` in place of the env's observations."""

    def _inputs(self) -> Array:
        raise NotImplementedError

    def reset(self) -> Array:
        self.venv.reset()
        return self._inputs()

    def step_wait(self) -> Any:
        _, rewards, ended, infos = self.venv.step_wait()
        # The last observation is of the wrong kind now, and no value is bootstrapped from it.
        for row in np.flatnonzero(ended):
            del infos[row]["terminal_observation"]
        return self._inputs(), rewards, ended, infos


class _Guided(_OwnInputs):
    """Puts a guided interface around an env with the default spaces."""

    def __init__(self, venv: SwarmDefenseVecEnv, interface: Interface) -> None:
        super().__init__(venv, interface.input_space(venv.scenario))
        self._batch = venv.batch
        self._interface = interface

    def _inputs(self) -> Array:
        return self._interface.inputs(self._batch.default_observation(), self._batch.scenario)

    def step_async(self, actions: Array) -> None:
        seen = self._batch.default_observation()
        self.venv.step_async(self._interface.controls(actions, seen, self._batch.scenario))


class _Described(_OwnInputs):
    """Describes each observation once, where `AttentionPolicy` would do it in every epoch."""

    def __init__(self, venv: VecEnv, batched: SwarmDefenseVecEnv, told: Ranges) -> None:
        shape = batched.scenario.defenders, DESCRIPTION + len(told) + 1
        super().__init__(venv, Box(-np.inf, np.inf, shape, np.float32))
        self._batch = batched.batch
        self._told = told

    def _inputs(self) -> Array:
        thetas = self._batch.scaled_thetas(self._told)
        return described(self._batch.default_observation(), self._batch.scenario.horizon, thetas)


class _Focused(VecEnvWrapper):
    """Draws θ more often where the cost has been high, one for each group of envs.

    Under a good policy most θ cost next to nothing, and teach as little.
    """

    def __init__(
        self, venv: VecEnv, batched: SwarmDefenseVecEnv, recipe: Recipe, random: Generator
    ) -> None:
        from swarm_gym.gradients.sampler import ImportanceSampler  # It is slow to import.

        super().__init__(venv)
        self._batched = batched
        self._recipe = recipe
        self._priors = batched.scenario.priors
        self._sampler = ImportanceSampler(self._priors, random, recipe.focus_power)

    def reset(self) -> Any:
        group = self._recipe.group
        thetas, _ = self._sampler.draw(self.num_envs // group)
        pins = self._priors.as_dicts(thetas.repeat(group, 0))
        self._batched.set_options([{"theta": pin} for pin in pins])
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        if ended.all():  # They run in step.
            costs = np.array([info.get("cost", 1 - info["hvu_survival"]) for info in infos])
            of_groups = costs.reshape(-1, self._recipe.group).mean(1)
            self._sampler.observe(of_groups + self._recipe.focus_floor)
            observations = self.reset()
        return observations, rewards, ended, infos


def make_env(
    recipe: Recipe, scenario: Scenario, interface: Interface, random: Generator, told: Ranges
) -> VecNormalize:
    guided, attends = interface.guide is not None, recipe.network == "attention"
    spaces: Any = {} if guided else {"observation": recipe.observation, "action": recipe.action}
    batched = make_vec_env(
        scenario, recipe.envs, reward=recipe.reward, precision=recipe.precision, **spaces
    )
    env: VecEnv = _Guided(batched, interface) if guided else batched
    env = _Focused(env, batched, recipe, random) if recipe.focus else env
    env = VecMonitor(_Described(env, batched, told) if attends else env)
    if recipe.group > 1:
        env = Paired(env, recipe.group, centred=not attends)  # `PairedBuffer` centres it later.
    # Statistics for each entry would break the symmetries of the other networks.
    normalises = recipe.network == "mlp" and not guided
    return VecNormalize(env, norm_obs=normalises, clip_obs=NORMALISED_BOUND, gamma=recipe.gamma)


def _network_keywords(recipe: Recipe, defenders: int) -> dict[str, Any]:
    """Those of the SB3 algorithm that choose the network."""
    if recipe.network == "attention":
        return {
            "policy": AttentionPolicy,
            "policy_kwargs": {"width": recipe.width, "tell_theta": recipe.tell_theta},
            "rollout_buffer_class": PairedBuffer,
            "rollout_buffer_kwargs": {"group": recipe.group},
        }
    if (recipe.network, recipe.algorithm) == ("team", "ppo"):
        return {"policy": TeamPolicy, "policy_kwargs": {"width": recipe.width, "track": False}}
    layers = {"net_arch": [recipe.width] * 2, "activation_fn": nn.ReLU}
    if recipe.network == "team":
        layers["features_extractor_class"] = TeamExtractor
        layers["features_extractor_kwargs"] = {"defenders": defenders, "width": recipe.width}
    if recipe.algorithm == "recurrent-ppo":
        layers["lstm_hidden_size"] = recipe.width
        return {"policy": "MlpLstmPolicy", "policy_kwargs": layers}
    return {"policy": "MlpPolicy", "policy_kwargs": layers}


def _remove_steering(policy: Any) -> None:
    """With zeros on both sides of the steering direction, neither side ever gets a gradient."""
    gates = policy.features_extractor.layers["gates"]
    readers = policy.action_net, policy.value_net[0]
    for weights in (gates.weight, gates.bias, *(layer.weight[:, -3:] for layer in readers)):
        weights.detach().zero_()


def _minibatch_size(recipe: Recipe, rollout: int) -> int:
    """The largest that divides the rollout. Failing that, the last minibatch is a smaller one."""
    sizes = range(min(recipe.batch_size, rollout), 1, -1)
    usable = [size for size in sizes if rollout % size == 0]
    # RecurrentPPO's advantages are NaN in a minibatch of one.
    usable += [size for size in sizes if rollout % size > 1 or recipe.algorithm == "ppo"]
    if not usable:
        raise ValueError(f"batch_size is too small to split a rollout of {rollout} steps.")
    return usable[0]


def cues_of(recipe: AnyRecipe, scenario: Scenario, told: Ranges) -> dict[str, int]:
    """The attention network's. PPO passes it none."""
    if not isinstance(recipe, BackpropagationRecipe) or recipe.ppo.steps:
        return {}
    is_told_start = recipe.tell_theta and any(map(is_start_parameter, told))
    cues = {"groups": is_told_start * len(scenario.attacker_start.groups), "memory": recipe.memory}
    return cues if any(cues.values()) else {}


def make_model(
    recipe: Recipe, scenario: Scenario, env: VecEnv, seed: int, cues: dict[str, int]
) -> Any:
    keywords = _network_keywords(recipe, scenario.defenders)
    if cues:
        keywords["policy_kwargs"]["cues"] = cues
    if recipe.optimizer == "soap":
        from pytorch_optimizer import SOAP  # It is slow to import.

        keywords["policy_kwargs"] |= {"optimizer_class": SOAP, "optimizer_kwargs": SOAP_SETTINGS}
    if recipe.algorithm == "sac":
        keywords.update(
            gradient_steps=recipe.epochs, buffer_size=200_000, batch_size=recipe.batch_size
        )
    else:
        rollout = whole("envs × horizon", recipe.envs * scenario.horizon, 2)
        keywords["policy_kwargs"]["log_std_init"] = recipe.log_std
        keywords.update(
            n_steps=scenario.horizon,
            n_epochs=recipe.epochs,
            gae_lambda=recipe.gae_lambda,
            batch_size=_minibatch_size(recipe, rollout),
        )
    model = ALGORITHMS[recipe.algorithm](
        env=env,
        learning_rate=LinearSchedule(recipe.learning_rate, recipe.learning_rate / 20, 1),
        gamma=recipe.gamma,
        seed=seed,
        device="cpu",
        **keywords,
    )
    if not recipe.steering:
        _remove_steering(model.policy)
    return model


def _actor_weights(recipe: Recipe, policy: Any) -> dict[str, Tensor]:
    """The acting half of an SB3 policy, under the names that its `Network` reads."""
    if recipe.network == "attention":
        return policy.mlp_extractor.actor.state_dict()
    if recipe.algorithm == "sac":
        actor = policy.actor
        extractor, trunk, head = actor.features_extractor, actor.latent_pi, actor.mu
    else:
        extractor = policy.pi_features_extractor
        trunk, head = policy.mlp_extractor.policy_net, policy.action_net
    layers = dict(extractor.layers) if recipe.network == "team" else {}
    hidden = (layer for layer in trunk if isinstance(layer, nn.Linear))
    layers |= {f"hidden{depth}": layer for depth, layer in enumerate(hidden)} | {"head": head}
    weights = dict(nn.ModuleDict(layers).state_dict())
    if recipe.algorithm == "recurrent-ppo":
        for name, code in (("lstm_input", "ih"), ("lstm_state", "hh")):
            for part in ("weight", "bias"):
                weights[f"{name}.{part}"] = getattr(policy.lstm_actor, f"{part}_{code}_l0")
    return weights


def make_policy(
    recipe: Recipe, scenario: Scenario, interface: Interface, model: Any, told: Ranges
) -> NetworkPolicy:
    """A copy of the model's actor as it is now."""
    if (env := model.env).norm_obs:
        learned = env.obs_rms.mean, np.sqrt(env.obs_rms.var + env.epsilon)
        interface = replace(interface, normalisation=np.stack(learned))
    tensors = _actor_weights(recipe, model.policy)
    weights = {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}
    told = told if recipe.tell_theta else {}
    squash = recipe.algorithm == "sac"
    return NetworkPolicy(scenario, interface, weights, squash, {}, told, network=recipe.network)
