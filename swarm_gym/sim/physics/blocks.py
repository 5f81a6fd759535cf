"""Range queries on blocks of consecutive attackers, so that far-apart groups cost nothing."""

from numba import intp, uintp
from numba.cpython.unsafe.numbers import trailing_zeros

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.workspace import Workspace
from swarm_gym.sim.simd import (
    all_less,
    dot,
    lanes,
    largest,
    less_bits,
    load,
    maximum,
    smallest,
    splat,
    spread_total,
    zeros,
)


@inline
def update_boxes(work: Workspace, position: Array) -> None:
    for block in range(len(work.near)):
        for axis in range(3):
            coordinates = load(position[axis], block * lanes(position))
            work.lows[axis, block] = smallest(coordinates)
            work.highs[axis, block] = largest(coordinates)


@kernel
def all_within(work: Workspace, position: Array, reach_squared: float) -> bool:
    """Whether the attackers have gathered in a ball in which each is within reach of every other.

    It lists every block in `work.near`, which is then the answer to any query.
    """
    width, centre = lanes(position), zeros(position)
    for j in range(0, position.shape[1], width):
        centre += load(position, j)
    centre = spread_total(centre) * (1 / position.shape[1])
    most = zeros(position[0])
    for block in range(len(work.near)):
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
    return less_bits(dot(apart, apart), reach * reach) & (1 << min(end - first, lanes(lows))) - 1


@inline
def near_block(work: Workspace, start: int, reach: float, earlier_only: bool) -> int:
    """List in `work.near` the starts of the blocks within `reach` of this one, and count them.

    The block itself is among them, and comes last if `earlier_only`.
    """
    width = lanes(work.lows)
    found = uintp(0)
    block = start // width
    end = block if earlier_only else len(work.near)
    for first in range(0, end, width):
        hits = in_reach(work, block, reach, work.lows, work.highs, first, end)
        while hits:
            work.near[found] = (first + trailing_zeros(hits)) * width
            found += uintp(1)
            hits &= hits - 1
    if earlier_only:
        work.near[found] = start
    return intp(found) + earlier_only
