"""The rule that the n-th hit destroys an agent, as a module like `one_hit`."""

import math

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.hits import MOST_DAMAGE
from swarm_gym.sim.physics.attrition import one_hit
from swarm_gym.sim.physics.attrition.one_hit import NEGLIGIBLE
from swarm_gym.sim.physics.workspace import LIVING, Side, World
from swarm_gym.sim.simd.arithmetic import if_less, minimum
from swarm_gym.sim.simd.memory import lanes, load, store, zeros
from swarm_gym.sim.simd.pack import Pack


@inline
def odds(damage: Pack, hits: int) -> tuple[Pack, Pack]:
    """Against no hit, those of fewer than `hits`, and of just one fewer. It takes a number too."""
    survivable = last = 0.0 * damage + 1.0
    for count in range(1, hits):
        last = last * (damage * (1 / count))
        survivable = survivable + last
    return survivable, last


@kernel
def _update_survival(world: World, agents: Side) -> None:
    for j in range(0, len(agents.unhit), lanes(agents.unhit)):
        unhit = load(agents.unhit, j)
        if world.sampled:
            store(agents.survival, j, if_less(0.0, unhit, 1.0))
        else:
            survivable, _ = odds(load(agents.damage, j), agents.hits)
            store(agents.survival, j, minimum(unhit * survivable, 1.0))


@kernel
def find_survival(world: World, agents: Side) -> None:
    if agents.hits > 1:
        for i in range(len(agents.unhit)):
            agents.damage[i] = -math.log(max(agents.unhit[i], NEGLIGIBLE))
        _update_survival(world, agents)


@kernel
def take_doses(world: World, agents: Side, doses: Array) -> None:
    if agents.hits == 1:
        one_hit.take_doses(world, agents, doses)
        return
    for j in range(0, agents.counts[LIVING], lanes(doses)):
        damage = load(agents.damage, j)
        store(agents.earlier_damage, j, damage)
        store(agents.damage, j, minimum(damage + load(doses, j), MOST_DAMAGE))
    one_hit.take_doses(world, agents, doses)
    if world.sampled:  # A survivor's damage must be kept too.
        for j in range(0, agents.counts[LIVING], lanes(doses)):
            store(agents.unhit, j, load(agents.unhit, j) * load(doses, j))
    _update_survival(world, agents)


@inline
def fatal_share(agents: Side, rows: Array, damage_row: int, j: int) -> Pack:
    if agents.hits == 1:
        return zeros(agents.unhit) + 1.0
    survivable, last = odds(load(rows[damage_row], j), agents.hits)
    return last / survivable
