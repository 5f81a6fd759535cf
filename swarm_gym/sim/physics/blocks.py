"""Range queries on blocks of consecutive attackers, so that far-apart groups cost nothing."""

from numba import intp, uintp
from numba.cpython.unsafe.numbers import trailing_zeros

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.workspace import MOVING, Side, Workspace
from swarm_gym.sim.simd.arithmetic import (
    all_less,
    dot,
    largest,
    less_bits,
    maximum,
    minimum,
    smallest,
    spread_total,
)
from swarm_gym.sim.simd.memory import lanes, load, splat, zeros
from swarm_gym.sim.simd.pack import Pack


@inline
def block_count(agents: Side, which: int) -> int:
    """How many blocks hold the agents that are LIVING, PUSHING or MOVING."""
    width = lanes(agents.weight)
    return (agents.counts[which] + width - 1) // width


@kernel
def update_boxes(work: Workspace, swarm: Side) -> None:
    """The range queries below need this first, in each substep."""
    position = swarm.position
    for block in range(block_count(swarm, MOVING)):
        for axis in range(3):
            coordinates = load(position[axis], block * lanes(position))
            work.lows[axis, block] = smallest(coordinates)
            work.highs[axis, block] = largest(coordinates)


@kernel
def all_within(work: Workspace, position: Array, blocks: int, reach_squared: float) -> bool:
    """Whether the first blocks have gathered in a ball in which each is in reach of every other.

    It lists them all in `work.near`, which is then the answer to any query.
    """
    width, centre = lanes(position), zeros(position)
    for block in range(blocks):
        centre += load(position, block * width)
    centre = spread_total(centre) * (1 / maximum(1, blocks * width))
    most = zeros(position[0])
    for block in range(blocks):
        offset = load(position, block * width) - centre
        most = maximum(dot(offset, offset), most)
        work.near[block] = block * width
    return all_less(most, reach_squared / 4)


@inline
def in_reach(
    work: Workspace, block: int, reach: float, lows: Array, highs: Array, first: int, end: int
) -> int:
    """Bit n says whether box `first + n` lies within `reach` of the block's. A point is a box."""
    below = splat(work.lows, block) - load(highs, first)
    apart = maximum(maximum(below, load(lows, first) - splat(work.highs, block)), 0.0)
    boxes = minimum(end - first, lanes(lows))
    return less_bits(dot(apart, apart), reach * reach) & (1 << boxes) - 1


@inline
def farthest_squared(work: Workspace, block: int, first: int) -> Pack:
    """Between any two points of the block's box, and of each box from `first` on."""
    above = load(work.highs, first) - splat(work.lows, block)
    apart = maximum(above, splat(work.highs, block) - load(work.lows, first))
    return dot(apart, apart)


@inline
def near_block(work: Workspace, start: int, reach: float, end: int) -> int:
    """List in `work.near` the starts of those of the first `end` blocks that are within `reach` of
    this one, and count them."""
    width = lanes(work.lows)
    found = uintp(0)
    block = start // width
    for first in range(0, end, width):
        hits = in_reach(work, block, reach, work.lows, work.highs, first, end)
        while hits:
            work.near[found] = (first + trailing_zeros(hits)) * width
            found += uintp(1)
            hits &= hits - 1
    return intp(found)


@inline
def near_earlier_block(work: Workspace, start: int, reach: float) -> int:
    """`near_block` for the blocks before this one. The block itself comes last."""
    found = near_block(work, start, reach, start // lanes(work.lows))
    work.near[found] = start
    return found + 1
