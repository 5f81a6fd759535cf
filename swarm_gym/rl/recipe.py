"""A recipe for each of the three methods of training: typed, frozen, and read from TOML."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, TypeAlias

from swarm_gym.common.checks import (
    KEY,
    Check,
    Flag,
    Fraction,
    among,
    one_of,
    parse,
    table,
    validated,
    whole_within,
    within,
)
from swarm_gym.envs.actions import ACTIONS, WAYPOINT_RANGE
from swarm_gym.envs.engagements import MAX_ENVS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.envs.settings import SCORES
from swarm_gym.policies.learned.network_policy import NETWORKS
from swarm_gym.scenario.theta_sets import MAX_EPISODES
from swarm_gym.sim.simulator import PRECISIONS
from swarm_gym.storage.files import PathLike, blaming, read_toml
from swarm_gym.storage.migrations import upgraded

_Steps = Annotated[int, whole_within(0, 10**12)]


def _plan_name(guide: Any) -> str:
    if not isinstance(guide, str | os.PathLike):
        raise ValueError(f"{KEY} must be a plan's name or path, got {guide!r}.")
    return os.fspath(guide)


@dataclass(frozen=True, kw_only=True)
class _Common:
    method: ClassVar[str]
    width: Annotated[int, whole_within(1, 4096)] = 32
    precision: Annotated[str, among(PRECISIONS)] = "float32"
    validations: Annotated[int, whole_within(1, 10**6)] = 10
    validation_episodes: Annotated[int, whole_within(1, MAX_EPISODES)] = 256


@validated
@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How Stable-Baselines3 learns from sampled returns. A gradient recipe has one as its `ppo`."""

    steps: _Steps = 0
    reward: Annotated[str, among(SCORES)] = "log_hazard"
    envs: Annotated[int, whole_within(1, MAX_ENVS)] = 64
    group: Annotated[int, whole_within(1, MAX_ENVS)] = 8
    focus: Flag = False
    focus_floor: Annotated[float, within(1e-6, 1e3)] = 0.003
    focus_power: Annotated[float, within(0, 2)] = 0.5
    optimizer: Annotated[str, among(("adam", "soap"))] = "adam"
    learning_rate: Fraction = 2e-3
    batch_size: Annotated[int, whole_within(2, 2**20)] = 480
    epochs: Annotated[int, whole_within(1, 10_000)] = 3
    gamma: Fraction = 0.97
    gae_lambda: Fraction = 0.9
    log_std: Annotated[float, within(-10, 2)] = -2.5

    def __post_init__(self) -> None:
        if self.envs % self.group:
            raise ValueError(f"group ({self.group}) must divide envs ({self.envs}).")


class _OfAnyMethod(type):
    """`Recipe(...)` takes what a recipe's file holds, which `__new__` alone could not do."""

    def __call__(cls, **keys: Any) -> Any:
        if keys.keys() & {"method", "gradient_steps", "gradient_batch", "gradient_rate"}:
            return recipe_from(keys)
        return super().__call__(**keys)


@validated
@dataclass(frozen=True, kw_only=True)
class Recipe(_Common, Sampling, metaclass=_OfAnyMethod):
    """Reinforcement learning from sampled returns. The defaults are tuned for PPO only.

    The manual's page on training explains the keys. Given those of another method, as in
    `Recipe(**policy.training["recipe"])`, it makes that method's recipe.
    """

    method: ClassVar[str] = "returns"
    steps: _Steps = 1_000_000
    algorithm: Annotated[str, among(("ppo", "sac", "recurrent-ppo"))] = "ppo"
    network: Annotated[str, among(NETWORKS)] = "team"
    observation: Annotated[str, among(OBSERVATIONS)] = "features"
    action: Annotated[str, among(ACTIONS)] = "waypoint"
    guide: Annotated[str, Check(_plan_name)] = ""
    steering: Flag = True
    tell_theta: Flag = False

    def __post_init__(self) -> None:
        super().__post_init__()
        attends = self.network == "attention"
        if self.guide and (self.observation, self.action) != ("features", "waypoint"):
            raise ValueError('A guide needs observation = "features" and action = "waypoint".')
        if attends and (self.algorithm, self.observation) != ("ppo", "state"):
            raise ValueError(
                'network = "attention" needs algorithm = "ppo" and observation = "state".'
            )
        if attends and self.steps and self.action != "waypoint":
            raise ValueError(
                'network = "attention" needs action = "waypoint" for PPO, or steps = 0.'
            )
        if self.tell_theta and not attends:
            raise ValueError('tell_theta needs network = "attention".')
        if not self.steering and (self.algorithm, self.network) != ("ppo", "team"):
            raise ValueError('steering = false needs algorithm "ppo" and network "team".')

    @property
    def learner(self) -> "Recipe":
        """The recipe of the Stable-Baselines3 model that holds the network."""
        return self


@dataclass(frozen=True, kw_only=True)
class _OnGradients(_Common):
    gradient_steps: Annotated[int, whole_within(1, 10**8)]
    gradient_batch: Annotated[int, whole_within(1, 4096)] = 16
    gradient_rate: Fraction = 3e-4
    ppo: Sampling = field(default_factory=Sampling)
    implied: ClassVar[dict[str, Any]] = {}

    @property
    def learner(self) -> Recipe:
        """The recipe of the Stable-Baselines3 model that holds the network."""
        known = {each.name for each in dataclasses.fields(Recipe)}
        shared = {key: value for key, value in vars(self).items() if key in known}
        return Recipe(**self.implied, **shared, **dataclasses.asdict(self.ppo))


@validated
@dataclass(frozen=True, kw_only=True)
class GuidedRecipe(_OnGradients):
    """The team network learns offsets from a plan's path, on the softened costates."""

    method: ClassVar[str] = "guided"
    guide: Annotated[str, Check(_plan_name)]
    steering: Flag = True

    def __post_init__(self) -> None:
        if not self.guide:
            raise ValueError("gradient_steps needs a guide: a plan's name or path.")


@validated
@dataclass(frozen=True, kw_only=True)
class BackpropagationRecipe(_OnGradients):
    """The attention network learns by backpropagation through whole episodes."""

    method: ClassVar[str] = "backpropagation"
    action: Annotated[str, among(ACTIONS)] = "waypoint"
    tell_theta: Flag = False
    memory: Flag = False
    cost_floor: Annotated[float, within(1e-6, 1e3)] = 0.03
    backward_softening: Annotated[float, within(0, 1e3)] = 0.0
    first_radius: Annotated[float, within(0, WAYPOINT_RANGE)] = 0.0
    implied: ClassVar[dict[str, Any]] = {"network": "attention", "observation": "state"}

    def __post_init__(self) -> None:
        if self.learner.steps and self.memory:
            raise ValueError("PPO cannot train the memory. Leave ppo.steps at 0.")


AnyRecipe: TypeAlias = Recipe | GuidedRecipe | BackpropagationRecipe
_METHODS: dict[str, type[AnyRecipe]] = {
    kind.method: kind for kind in (Recipe, GuidedRecipe, BackpropagationRecipe)
}


def recipe_from(content: Mapping[str, Any]) -> AnyRecipe:
    keys = upgraded("recipe", table("recipe", content))
    del keys["format"]
    method = one_of("method", keys.pop("method", Recipe.method), _METHODS)
    return parse(_METHODS[method], keys, "recipe")


def recipe_table(recipe: AnyRecipe) -> dict[str, Any]:
    return {"method": recipe.method, **dataclasses.asdict(recipe)}


def read_recipe(path: PathLike) -> AnyRecipe:
    content = read_toml(path)
    with blaming(path):
        return recipe_from(content)


def with_steps(recipe: AnyRecipe, steps: int) -> AnyRecipe:
    """With another number of environment steps for Stable-Baselines3."""
    if isinstance(recipe, Recipe):
        return dataclasses.replace(recipe, steps=steps)
    return dataclasses.replace(recipe, ppo=dataclasses.replace(recipe.ppo, steps=steps))
