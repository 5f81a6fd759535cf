"""Contacts: each block of attackers, with each defender that is in reach of one of them.

A contact has a slot in each row of `work.contact_values`, so that long chains of arithmetic can run
over a whole row, a run at a time. Sums for a block stay in registers; those for a defender gather,
lane by lane, in a tally.
"""

from numba import uintp

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.physics.blocks import block_count, in_reach, update_boxes
from swarm_gym.sim.physics.workspace import MOVING, Side, Workspace, World
from swarm_gym.sim.simd.arithmetic import dot, less_bits, minimum
from swarm_gym.sim.simd.memory import add, add_total, get_tile, lanes, load, put, splat, tile_zeros
from swarm_gym.sim.simd.pack import TILE, Pack

_FEW = 16  # Measuring this few defenders is quicker than ruling them out by their boxes.


@inline
def find_contacts(world: World, work: Workspace, swarm: Side, team: Side, reach: float) -> None:
    """List each contact's defender in `work.contacts`, and fill `work.contact_squares`."""
    width = lanes(swarm.weight)
    found = uintp(0)
    points = team.position
    squares = work.contact_squares
    contacts = work.contacts
    few = world.defenders <= _FEW
    together = _FEW if few else width
    if not few:
        update_boxes(work, swarm)
    for block in range(block_count(swarm, MOVING)):
        position = load(swarm.position, block * width)
        for first in range(0, world.defenders, together):
            if few or in_reach(work, block, reach, points, points, first, world.defenders):
                for k in range(first, minimum(first + together, world.defenders)):
                    offset = position - splat(points, k)
                    square = dot(offset, offset)
                    put(squares, found, square)
                    contacts[found] = k
                    # A defender out of reach is overwritten by the next.
                    found += uintp(less_bits(square, reach * reach) != 0)
        work.contact_ends[block + 1] = found


@inline
def contact_count(work: Workspace) -> int:
    return work.contact_ends[block_count(work.swarm, MOVING)]


@inline
def contacts_of(work: Workspace, start: int) -> range:
    """The contacts of the block at `start`. Unsigned, they spare Numba's test for negatives."""
    block = uintp(start // lanes(work.lows))
    return range(uintp(work.contact_ends[block]), uintp(work.contact_ends[block + uintp(1)]))


@inline
def tally(tallies: Array, defender: int, value: Pack) -> None:
    add(tallies, defender * lanes(tallies), value)


@inline
def settle(world: World, tallies: Array, totals: Array) -> None:
    """Add each defender's tally of numbers to its total, and clear the tally."""
    for k in range(0, world.defenders, TILE):
        sums = get_tile(tallies, k)
        add_total(totals, k, sums)
        put(tallies, k, tile_zeros(tallies))


@inline
def settle_points(world: World, tallies: Array, totals: Array) -> None:
    for axis in range(3):
        settle(world, tallies[axis], totals[axis])
