"""The rule that one hit destroys an agent. Its survival is then its chance of being unhit."""

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import block_count
from swarm_gym.sim.physics.special import decay
from swarm_gym.sim.physics.workspace import LIVING, Side, World
from swarm_gym.sim.simd.arithmetic import if_less
from swarm_gym.sim.simd.memory import get_run, lanes, load, put, store
from swarm_gym.sim.simd.pack import RUN

# A chance below this becomes zero, which keeps slow denormal numbers out of the arithmetic.
NEGLIGIBLE = 1e-20


@inline
def find_survival(world: World, agents: Side) -> None:
    """Fill the rows that follow from `unhit`."""


@kernel
def take_doses(world: World, agents: Side, doses: Array) -> None:
    """Add to each agent's damage. `doses` is left holding exp(-dose)."""
    width = lanes(doses)
    for slot in range(0, block_count(agents, LIVING), RUN):
        put(doses, slot, decay(get_run(doses, slot)))
    for j in range(0, agents.counts[LIVING], width):
        factor = load(doses, j)
        unhit = load(agents.unhit, j)
        if world.sampled:
            # Luck is exp of the damage that the agent can still take.
            luck = load(agents.luck, j) * factor
            store(agents.luck, j, if_less(1.0, luck, luck))
            store(agents.unhit, j, if_less(1.0, luck, unhit))
        else:
            store(agents.unhit, j, if_less(NEGLIGIBLE, unhit * factor, unhit * factor))


@inline
def fatal_share(agents: Side, rows: Array, damage_row: int, j: int) -> float:
    """The chance that a survivor's next hit is its last, which is d log survival / d log unhit."""
    return 1.0
