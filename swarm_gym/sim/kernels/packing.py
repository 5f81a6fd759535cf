"""Copies between one side's part of a flat state and its rows in a workspace."""

from numba import uintp

from swarm_gym.common.checks import Array
from swarm_gym.sim import state
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.workspace import LIVING, MOVING, PUSHING, UNHIT, Side, World
from swarm_gym.sim.simd.arithmetic import minimum

side_offsets = inline(state.side_offsets)
side_size = inline(state.side_size)


@inline
def read_point(flat: Array, first: int, rows: Array, row: int, column: int) -> None:
    """Unsigned indices spare Numba's test for negatives."""
    i = uintp(column)
    rows[row, i] = flat[uintp(first)]
    rows[row + 1, i] = flat[uintp(first + 1)]
    rows[row + 2, i] = flat[uintp(first + 2)]


@inline
def _write_point(rows: Array, row: int, column: int, flat: Array, first: int) -> None:
    i = uintp(column)
    flat[uintp(first)] = rows[row, i]
    flat[uintp(first + 1)] = rows[row + 1, i]
    flat[uintp(first + 2)] = rows[row + 2, i]


@kernel
def unpack_side(flat: Array, order: Array, rows: Array) -> None:
    """Padding lanes shadow the last agent, with no survival, so that boxes stay tight."""
    count = len(order)
    velocities, survivals = side_offsets(count)
    for i in range(rows.shape[1]):
        agent = order[uintp(minimum(i, count - 1))]
        read_point(flat, 3 * agent, rows, 0, i)
        read_point(flat, velocities + 3 * agent, rows, 3, i)
        rows[UNHIT, i] = flat[uintp(survivals + agent)] if i < count else 0


@kernel
def pack_side(rows: Array, order: Array, flat: Array) -> None:
    velocities, survivals = side_offsets(len(order))
    for i in range(len(order)):
        agent = order[i]
        _write_point(rows, 0, i, flat, 3 * agent)
        _write_point(rows, 3, i, flat, velocities + 3 * agent)
        flat[uintp(survivals + agent)] = rows[UNHIT, i]


@kernel
def unpack_costate(flat: Array, agents: Side, grad: Array) -> None:
    """The inverse of `pack_costate`. Padding lanes are left alone."""
    velocities, survivals = side_offsets(len(agents.order))
    for i in range(len(agents.order)):
        agent = agents.order[i]
        read_point(flat, 3 * agent, grad, 0, i)
        read_point(flat, velocities + 3 * agent, grad, 3, i)
        grad[UNHIT, i] = flat[survivals + agent] * agents.unhit[i]


@kernel
def pack_costate(grad: Array, agents: Side, flat: Array) -> None:
    """The rows hold the derivative in the log of being unhit, and a costate that in the chance."""
    pack_side(grad, agents.order, flat)
    _, survivals = side_offsets(len(agents.order))
    for i in range(len(agents.order)):
        unhit = agents.unhit[i]
        flat[survivals + agents.order[i]] = grad[UNHIT, i] / unhit if unhit > 0 else 0


@kernel
def arrange_swarm(world: World, flat: Array, swarm: Side) -> None:
    """Choose the order and the counts for a step.

    Where survival weighs forces, the living come first. Neighbours stay together, so boxes stay
    tight. Otherwise all push, and nothing can be skipped until none is left.
    """
    _, survivals = side_offsets(world.attackers)
    living = 0
    for agent in range(world.attackers):
        living += flat[uintp(survivals + agent)] != 0
    pushing = living
    if world.weighted:
        next_living = 0
        next_destroyed = living
        for agent in range(world.attackers):
            is_living = flat[uintp(survivals + agent)] != 0
            swarm.order[uintp(next_living if is_living else next_destroyed)] = agent
            next_living += is_living
            next_destroyed += 1 - is_living
    elif living or world.moves_destroyed:
        pushing = world.attackers
    swarm.counts[LIVING] = pushing if living else 0
    swarm.counts[PUSHING] = pushing
    swarm.counts[MOVING] = world.attackers if world.moves_destroyed else pushing


@kernel
def reorder(rows: Array, order: Array, new_order: Array, spare: Array) -> None:
    """Move the agents' columns of the rows that a state holds."""
    for row in range(UNHIT + 1):
        for i in range(len(order)):
            spare[uintp(order[i])] = rows[row, i]
        for i in range(len(order)):
            rows[row, i] = spare[uintp(new_order[i])]
