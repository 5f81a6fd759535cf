"""A training recipe: typed, frozen, and read from TOML."""

import os
from collections.abc import Collection
from dataclasses import dataclass

from swarm_gym.common.checks import number, one_of, whole
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.engagements import MAX_ENVS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.envs.rewards import SCORES
from swarm_gym.policies.learned.kinds import NETWORKS
from swarm_gym.scenario.reader import build
from swarm_gym.scenario.theta_sets import MAX_EPISODES
from swarm_gym.sim.simulator import PRECISIONS
from swarm_gym.storage.files import PathLike, blaming, check_format, read_toml

FORMAT = 1

_CHOICES: dict[str, Collection[str]] = {
    "algorithm": ("ppo", "sac", "recurrent-ppo"),
    "network": NETWORKS,
    "observation": OBSERVATIONS,
    "action": ACTIONS,
    "reward": SCORES,
    "precision": PRECISIONS,
}
_COUNTS = {
    "steps": (0, 10**12),
    "envs": (1, MAX_ENVS),
    "group": (1, MAX_ENVS),
    "width": (1, 4096),
    "batch_size": (2, 2**20),
    "epochs": (1, 10_000),
    "validations": (1, 10**6),
    "validation_episodes": (1, MAX_EPISODES),
    "gradient_steps": (0, 10**8),
    "gradient_batch": (1, 4096),
}
_RANGES = {
    "learning_rate": (0, 1),
    "gamma": (0, 1),
    "gae_lambda": (0, 1),
    "log_std": (-10, 2),
    "gradient_rate": (0, 1),
    "backward_softening": (0, 1e3),
}


@dataclass(frozen=True)
class Recipe:
    """The settings of one training run. The defaults are tuned for PPO only.

    Args:
        algorithm: "ppo", "sac" or "recurrent-ppo".
        network: "team", which all defenders share; "attention", which also turns with the scene,
            and needs PPO, the "state", and waypoints unless `steps` is 0; or "mlp", which
            normalises its observations.
        observation: The env's keyword: "features" or "state".
        action: The env's keyword: "waypoint" or "acceleration".
        reward: The env's keyword: "log_hazard" or "survival".
        precision: The env's keyword: "float32" or "float64".
        steps: Environment steps in all.
        envs: How many episodes run side by side. A rollout is one episode in each.
        group: How many envs share a θ, and are rewarded relative to their mean. 1 turns that off.
        width: The size of the hidden layers.
        learning_rate: At the start. It falls linearly to a twentieth.
        batch_size: Of a minibatch. PPO lowers it to a divisor of a rollout, if there is one.
        epochs: PPO's passes over a rollout, or SAC's gradient steps after each step of all envs.
        gamma: The discount.
        gae_lambda: PPO's λ for estimating advantages.
        log_std: The logarithm of PPO's exploration noise at the start.
        validations: How often the policy is scored in each phase.
        validation_episodes: How many θ score it.
        guide: A plan's name or path. Actions then become offsets from that plan's path.
        gradient_steps: Steps on the simulator's own gradient before PPO begins. They need a guide,
            or the "attention" network.
        gradient_batch: The episodes in each of those steps.
        gradient_rate: Their learning rate.
        focus: Whether the learner meets costly θ more often than the prior gives them.
        steering: Whether PPO's team network may add the vectors that a defender sees to its action.
        tell_theta: Whether the "attention" network is told θ, in training and when it is scored.
        backward_softening: That of `TorchSimulator`, for the "attention" network's gradient steps.
    """

    algorithm: str = "ppo"
    network: str = "team"
    observation: str = "features"
    action: str = "waypoint"
    reward: str = "log_hazard"
    precision: str = "float32"
    steps: int = 1_000_000
    envs: int = 64
    group: int = 8
    width: int = 32
    learning_rate: float = 2e-3
    batch_size: int = 480
    epochs: int = 3
    gamma: float = 0.97
    gae_lambda: float = 0.9
    log_std: float = -2.5
    validations: int = 10
    validation_episodes: int = 256
    guide: str = ""
    gradient_steps: int = 0
    gradient_batch: int = 16
    gradient_rate: float = 3e-4
    focus: bool = False
    steering: bool = True
    tell_theta: bool = False
    backward_softening: float = 0.0

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            one_of(name, getattr(self, name), known)
        for name, (least, most) in _COUNTS.items():
            object.__setattr__(self, name, whole(name, getattr(self, name), least, most))
        for name, (low, high) in _RANGES.items():
            object.__setattr__(self, name, number(name, getattr(self, name), low, high))
        for name in ("focus", "steering", "tell_theta"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be true or false, got {getattr(self, name)!r}.")
        if self.envs % self.group:
            raise ValueError(f"group ({self.group}) must divide envs ({self.envs}).")
        if isinstance(self.guide, os.PathLike):
            object.__setattr__(self, "guide", os.fspath(self.guide))
        if not isinstance(self.guide, str):
            raise ValueError(f"guide must be a plan's name or path, got {self.guide!r}.")
        if self.guide and (self.observation, self.action) != ("features", "waypoint"):
            raise ValueError('A guide needs observation = "features" and action = "waypoint".')
        attends = self.network == "attention"
        if attends and (self.algorithm, self.observation) != ("ppo", "state"):
            raise ValueError(
                'network = "attention" needs algorithm = "ppo" and observation = "state".'
            )
        if attends and self.steps and self.action != "waypoint":
            raise ValueError(
                'network = "attention" needs action = "waypoint" for PPO, or steps = 0.'
            )
        if (self.tell_theta or self.backward_softening) and not attends:
            raise ValueError('tell_theta and backward_softening need network = "attention".')
        team_ppo = (self.algorithm, self.network) == ("ppo", "team")
        if not (self.steering or team_ppo):
            raise ValueError('steering = false needs algorithm "ppo" and network "team".')
        if self.gradient_steps and not (attends or (self.guide and team_ppo)):
            raise ValueError(
                'gradient_steps needs a guide, algorithm "ppo" and network "team"; '
                'or network "attention".'
            )


def read_recipe(path: PathLike) -> Recipe:
    content = read_toml(path)
    with blaming(path):
        check_format(content.pop("format", 1), FORMAT)
        return build(Recipe, "recipe", content)
