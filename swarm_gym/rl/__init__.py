"""Stable-Baselines3 on the batched simulator. Needs the `train` extra."""

from swarm_gym._checks import require_extra

require_extra("stable_baselines3", "train")

from swarm_gym.rl.networks import TeamExtractor, TeamPolicy  # noqa: E402
from swarm_gym.rl.recipe import Recipe  # noqa: E402
from swarm_gym.rl.torch_simulator import TorchSimulator  # noqa: E402
from swarm_gym.rl.train_policy import train  # noqa: E402
from swarm_gym.rl.vec_env import make_vec_env  # noqa: E402

__all__ = ["Recipe", "TeamExtractor", "TeamPolicy", "TorchSimulator", "make_vec_env", "train"]
