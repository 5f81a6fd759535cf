"""The exact observation of a state. Every observation that an env or a trainer gives begins here.

A sensor then limits it, in `sim/sensing.py`. `TorchSimulator.observe` has the same formula.
"""

import math

from numba import uintp

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import kernel
from swarm_gym.sim.hits import MOST_DAMAGE
from swarm_gym.sim.kernels.packing import side_offsets, side_size
from swarm_gym.sim.physics.attrition.several_hits import odds
from swarm_gym.sim.physics.workspace import World
from swarm_gym.sim.state import HVU_DAMAGE, HVU_SURVIVAL


@kernel
def observe(world: World, state: Array, observation: Array) -> None:
    bound = world.observation_bound
    for i in range(uintp(len(state))):
        value = state[i]
        observation[i] = -bound if value < -bound else bound if value > bound else value
    observation[HVU_SURVIVAL] = math.exp(-state[HVU_DAMAGE])


@kernel
def _show_survival(world: World, state: Array, count: int, hits: int, observation: Array) -> None:
    """Both arrays begin with one side."""
    _, first = side_offsets(count)
    for i in range(first, first + count):
        if hits > 1 and state[i] > 0:
            survivable, _ = odds(-math.log(state[i]), hits)
            observation[i] = 1.0 if world.sampled else min(state[i] * survivable, 1.0)


@kernel
def observe_several_hits(world: World, state: Array, observation: Array) -> None:
    observe(world, state, observation)
    team = side_size(world.attackers)
    _show_survival(world, state, world.attackers, world.attacker_hits, observation)
    _show_survival(world, state[team:], world.defenders, world.defender_hits, observation[team:])
    survivable, _ = odds(min(state[HVU_DAMAGE], MOST_DAMAGE), world.hvu_hits)
    observation[HVU_SURVIVAL] = min(math.exp(-state[HVU_DAMAGE]) * survivable, 1.0)
