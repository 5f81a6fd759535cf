from swarm_gym.sim.kernels.episodes import clipping_kernel as clipping_kernel
