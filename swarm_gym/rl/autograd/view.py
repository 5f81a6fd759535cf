from swarm_gym.rl.autograd.observations import TorchView  # noqa: F401
