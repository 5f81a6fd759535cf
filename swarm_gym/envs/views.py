from swarm_gym.envs.observations import view  # noqa: F401
