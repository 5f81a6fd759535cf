"""From a recipe to an SB3 model in its envs, and from that model to plain arrays."""

from typing import Any

import numpy as np
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor, VecNormalize

from swarm_gym.common.checks import Array, whole
from swarm_gym.envs.telling import Ranges
from swarm_gym.policies.interface import NORMALISED_BOUND, Interface
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.rl.recipe import Recipe
from swarm_gym.rl.training.builders import BUILDERS
from swarm_gym.rl.vec_env import Paired, SwarmDefenseVecEnv, make_vec_env
from swarm_gym.scenario import Scenario

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "recurrent-ppo": RecurrentPPO}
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


def make_env(
    recipe: Recipe,
    scenario: Scenario,
    interface: Interface,
    random: np.random.Generator,
    told: Ranges | None = None,
) -> VecNormalize:
    guided = interface.guide is not None
    spaces: Any = {} if guided else {"observation": recipe.observation, "action": recipe.action}
    batched = make_vec_env(
        scenario, recipe.envs, reward=recipe.reward, precision=recipe.precision, **spaces
    )
    env: VecEnv = Guided(batched, interface) if guided else batched
    env = Focused(env, batched, recipe.group, random) if recipe.focus else env
    builder = BUILDERS[recipe.network](recipe)
    env = VecMonitor(builder.wrap(env, batched, told))
    if recipe.group > 1:
        env = Paired(env, recipe.group, builder.centres_rewards)
    normalises = builder.normalises_observations and not guided
    return VecNormalize(env, norm_obs=normalises, clip_obs=NORMALISED_BOUND, gamma=recipe.gamma)


def _minibatch_size(recipe: Recipe, rollout: int) -> int:
    """The largest that divides the rollout. Failing that, the last minibatch is a smaller one."""
    sizes = range(min(recipe.batch_size, rollout), 1, -1)
    usable = [size for size in sizes if rollout % size == 0]
    # RecurrentPPO's advantages are NaN in a minibatch of one.
    usable += [size for size in sizes if rollout % size > 1 or recipe.algorithm == "ppo"]
    if not usable:
        raise ValueError(f"batch_size is too small to split a rollout of {rollout} steps.")
    return usable[0]


def make_model(recipe: Recipe, scenario: Scenario, env: VecEnv, seed: int) -> Any:
    builder = BUILDERS[recipe.network](recipe)
    keywords = builder.keywords(scenario.defenders)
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
    builder.initialise(model.policy)
    return model


def make_policy(
    recipe: Recipe, scenario: Scenario, interface: Interface, model: Any, told: Ranges
) -> NetworkPolicy:
    """A copy of the model's actor as it is now."""
    tensors = BUILDERS[recipe.network](recipe).actor_weights(model)
    weights = {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}
    told = told if recipe.tell_theta else {}
    squash = recipe.algorithm == "sac"
    return NetworkPolicy(scenario, interface, weights, squash, {}, told, network=recipe.network)
