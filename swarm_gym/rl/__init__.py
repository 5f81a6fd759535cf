"""Training on the batched simulator. It needs the `train` extra, or for `TorchSimulator` torch."""

from typing import TYPE_CHECKING, Any

import lazy_loader

from swarm_gym.common.checks import require_extra

require_extra("torch", "train")

if TYPE_CHECKING:
    from swarm_gym.rl.attention_policy import AttentionPolicy
    from swarm_gym.rl.autograd.simulator import TorchSimulator
    from swarm_gym.rl.networks import TeamExtractor, TeamPolicy
    from swarm_gym.rl.recipe import BackpropagationRecipe, GuidedRecipe, Recipe
    from swarm_gym.rl.training import train
    from swarm_gym.rl.vec_env import make_vec_env

__all__ = [
    "AttentionPolicy",
    "BackpropagationRecipe",
    "GuidedRecipe",
    "Recipe",
    "TeamExtractor",
    "TeamPolicy",
    "TorchSimulator",
    "make_vec_env",
    "train",
]

_load, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "attention_policy": ["AttentionPolicy"],
        "autograd.simulator": ["TorchSimulator"],
        "networks": ["TeamExtractor", "TeamPolicy"],
        "recipe": ["BackpropagationRecipe", "GuidedRecipe", "Recipe"],
        "training": ["train"],
        "vec_env": ["make_vec_env"],
    },
)


def __getattr__(name: str) -> Any:
    if name in ("AttentionPolicy", "TeamExtractor", "TeamPolicy", "make_vec_env", "train"):
        require_extra("stable_baselines3", "train")
    return _load(name)
