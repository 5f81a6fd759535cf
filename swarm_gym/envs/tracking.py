from swarm_gym.envs.actions import gains_of, track  # noqa: F401
