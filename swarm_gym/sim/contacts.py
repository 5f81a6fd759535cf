"""Contacts: each block of attackers, with each defender that may be in its reach.

A contact has a slot in each row of `work.contact_values`, so that long chains of arithmetic can run
over a whole row, a tile at a time. Sums for a block stay in registers; those for a defender gather,
lane by lane, in a tally.
"""

from numba import uintp
from numba.cpython.unsafe.numbers import trailing_zeros

from swarm_gym._checks import Array
from swarm_gym.sim.blocks import in_reach
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.simd import (
    TILE,
    Pack,
    add,
    add_total,
    dot,
    get_tile,
    lanes,
    load,
    put,
    splat,
    tile_zeros,
)
from swarm_gym.sim.workspace import Side, Workspace, World

# Rows: the squared distance, and room for two functions of it with their derivatives.
SQUARES, VALUES, SLOPES, OTHER_VALUES, OTHER_SLOPES = range(5)


@inline
def find_contacts(world: World, work: Workspace, swarm: Side, guard: Side, reach: float) -> None:
    """List each contact's defender in `work.contacts`, and fill SQUARES."""
    width, found, points = lanes(swarm.weight), 0, guard.position
    for block in range(len(work.near)):
        position = load(swarm.position, block * width)
        for first in range(0, world.defenders, width):
            hits = in_reach(work, block, reach, points, points, first, world.defenders)
            while hits:
                k = work.contacts[uintp(found)] = first + trailing_zeros(hits)
                offset = position - splat(points, k)
                put(work.contact_values[SQUARES], found, dot(offset, offset))
                found += 1
                hits &= hits - 1
        work.contact_ends[block + 1] = found


@inline
def contact_count(work: Workspace) -> int:
    return work.contact_ends[-1]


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
