from swarm_gym.rl.vec_env import Paired  # noqa: F401
