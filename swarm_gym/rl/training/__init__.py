"""From a recipe to a trained policy."""

from swarm_gym.common.checks import require_extra

require_extra("stable_baselines3", "train")
