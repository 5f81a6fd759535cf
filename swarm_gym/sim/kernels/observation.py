"""What is seen of a state. Every observation that an env or a trainer gives is made here.

`TorchSimulator.observe` has the same formula for autograd.
"""

import math

from numba import uintp

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import kernel
from swarm_gym.sim.physics.workspace import World
from swarm_gym.sim.state import HAZARD, HVU_SURVIVAL


@kernel
def observe(world: World, state: Array, observation: Array) -> None:
    bound = world.observation_bound
    for i in range(uintp(len(state))):
        value = state[i]
        observation[i] = -bound if value < -bound else bound if value > bound else value
    observation[HVU_SURVIVAL] = math.exp(-state[HAZARD])
