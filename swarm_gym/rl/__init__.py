"""Training on the batched simulator. It needs the `train` extra, or for `TorchSimulator` torch."""

from typing import TYPE_CHECKING, Any

from swarm_gym.common.checks import require_extra
from swarm_gym.common.lazy import lazy_attribute as _lazy_attribute

require_extra("torch", "train")

if TYPE_CHECKING:
    from swarm_gym.rl.attention_policy import AttentionPolicy
    from swarm_gym.rl.autograd.simulator import TorchSimulator
    from swarm_gym.rl.networks import TeamExtractor, TeamPolicy
    from swarm_gym.rl.recipe import Recipe
    from swarm_gym.rl.training.train_policy import train
    from swarm_gym.rl.vec_env import make_vec_env

__all__ = [
    "AttentionPolicy",
    "Recipe",
    "TeamExtractor",
    "TeamPolicy",
    "TorchSimulator",
    "make_vec_env",
    "train",
]

_MODULES = {
    "AttentionPolicy": "attention_policy",
    "Recipe": "recipe",
    "TeamExtractor": "networks",
    "TeamPolicy": "networks",
    "TorchSimulator": "autograd.simulator",
    "make_vec_env": "vec_env",
    "train": "training.train_policy",
}


def __getattr__(name: str) -> Any:
    if name in ("AttentionPolicy", "TeamExtractor", "TeamPolicy", "make_vec_env"):
        require_extra("stable_baselines3", "train")
    return _lazy_attribute(__name__, _MODULES, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
