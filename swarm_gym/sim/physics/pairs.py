"""Pairs of attackers, each met once: a block's tiles against itself and the earlier blocks.

`work.near` lists those blocks, with its own, the *home*, last. A model makes three passes over
these pairs: it measures them, turns each squared distance into a strength, and pushes along each
offset. One fused loop would run out of registers, and wait on its own arithmetic.
"""

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.physics.pair_force import offset_adjoint
from swarm_gym.sim.physics.workspace import Side, Workspace, World
from swarm_gym.sim.simd.arithmetic import dot, dot_plus, minimum, multiply_add
from swarm_gym.sim.simd.memory import (
    add,
    add_total,
    get_half_tile,
    get_tile,
    half_tile,
    lanes,
    load,
    put,
    subtract,
    tile,
    tile_zeros,
)
from swarm_gym.sim.simd.pack import HALF_TILE, TILE, Pack


@inline
def tiles_of(world: World, work: Workspace, start: int) -> range:
    return range(start, minimum(start + lanes(work.lows), world.attackers), TILE)


@inline
def _weights_matter(world: World, i: int) -> bool:
    """Even under `decoupled` coupling, a tile's padding must weigh nothing."""
    return world.weighted or i + TILE > world.attackers


@inline
def measure(world: World, work: Workspace, swarm: Side, start: int, blocks: int) -> int:
    """Keep the softened squared distances, tile after tile; return the slots that they fill."""
    slot = 0
    for i in tiles_of(world, work, start):
        position = tile(swarm.position, i)
        for n in range(blocks):
            offset = position - load(swarm.position, work.near[n])
            put(work.pairs[0], slot, dot_plus(offset, offset, world.softening_squared))
            slot += TILE
    return slot


@inline
def offsets(swarm: Side, i: int, j: int) -> Pack:
    return tile(swarm.position, i) - load(swarm.position, j)


@inline
def _push_tile(
    work: Workspace, forces: Array, i: int, home: int, slot: int, weighted: bool
) -> None:
    """Apply tile i's forces: both ways with the earlier blocks, and one way within its `home`."""
    swarm = work.swarm
    position = tile(swarm.position, i)
    force = tile_zeros(swarm.position)
    for n in range(home):
        j = work.near[n]
        offset = position - load(swarm.position, j)
        on_tile = on_block = get_tile(work.pairs[0], slot + n * TILE)
        if weighted:
            on_tile *= load(swarm.weight, j)
            on_block *= tile(swarm.weight, i)
        force = multiply_add(on_tile, offset, force)
        subtract(forces, j, on_block * offset)
    j = work.near[home]
    on_tile = get_tile(work.pairs[0], slot + home * TILE) * load(swarm.weight, j)
    add_total(forces, i, force + on_tile * offsets(swarm, i, j))


@inline
def push(world: World, work: Workspace, forces: Array, start: int, blocks: int) -> None:
    """Add to `forces` each offset times its strength in `work.pairs[0]` and its source's weight."""
    for i in tiles_of(world, work, start):
        if _weights_matter(world, i):  # Each constant gets a loop of its own.
            _push_tile(work, forces, i, blocks - 1, (i - start) * blocks, True)
        else:
            _push_tile(work, forces, i, blocks - 1, (i - start) * blocks, False)


@inline
def force_grad(swarm: Side, forces_grad: Array, i: int, j: int, both_ways: bool) -> Pack:
    """The derivative in the force between tile i and block j."""
    grad = load(swarm.weight, j) * tile(forces_grad, i)
    if both_ways:
        grad -= tile(swarm.weight, i) * load(forces_grad, j)
    return grad


@inline
def _offset_grad(
    work: Workspace, swarm: Side, forces_grad: Array, half: Pack, j: int, slot: int, weighted: bool
) -> Pack:
    """The derivative in the offsets from block j to the half tile that `half` describes."""
    position, weight, half_grad = half
    other_grad = load(forces_grad, j)
    if weighted:
        pair_grad = load(swarm.weight, j) * half_grad - weight * other_grad
    else:
        pair_grad = half_grad - other_grad
    value, derivative = get_half_tile(work.pairs[0], slot), get_half_tile(work.pairs[1], slot)
    return offset_adjoint(value, derivative, position - load(swarm.position, j), pair_grad)


@inline
def _push_tile_adjoint(
    work: Workspace, forces_grad: Array, grad: Side, i: int, home: int, slot: int, weighted: bool
) -> None:
    """For the half tile from i on. Within its own block, the other ends take their own turns."""
    swarm = work.swarm
    half = half_tile(swarm.position, i), half_tile(swarm.weight, i), half_tile(forces_grad, i)
    j = work.near[home]
    position_grad = _offset_grad(work, swarm, forces_grad, half, j, slot + home * TILE, True)
    for n in range(home):
        j = work.near[n]
        offset_grad = _offset_grad(work, swarm, forces_grad, half, j, slot + n * TILE, weighted)
        subtract(grad.position, j, offset_grad)
        position_grad += offset_grad
    add_total(grad.position, i, position_grad)


@inline
def _weight_adjoint(
    work: Workspace, swarm: Side, forces_grad: Array, grad: Side, i: int, home: int, slot: int
) -> None:
    weight_grad = tile_zeros(swarm.weight)
    for n in range(home + 1):
        j = work.near[n]
        offset = offsets(swarm, i, j)
        value = get_tile(work.pairs[0], slot + n * TILE)
        add(grad.weight, j, value * dot(tile(forces_grad, i), offset))
        if n < home:
            weight_grad -= value * dot(load(forces_grad, j), offset)
    add_total(grad.weight, i, weight_grad)


@inline
def push_adjoint(
    world: World, work: Workspace, forces_grad: Array, grad: Side, start: int, blocks: int
) -> None:
    """`work.pairs[1]` holds each strength's derivative in r, over r."""
    for i in tiles_of(world, work, start):
        home = blocks - 1
        slot = (i - start) * blocks
        for half in range(0, TILE, HALF_TILE):
            if _weights_matter(world, i):
                _push_tile_adjoint(work, forces_grad, grad, i + half, home, slot + half, True)
            else:
                _push_tile_adjoint(work, forces_grad, grad, i + half, home, slot + half, False)
        if world.weighted:
            _weight_adjoint(work, work.swarm, forces_grad, grad, i, home, slot)
