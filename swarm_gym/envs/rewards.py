from swarm_gym.envs.settings import SCORES  # noqa: F401
