"""The virtual-body artificial potential: θ = alpha, d0, d1, alpha_h, h0.

Cohesion takes one block of attackers at a time, against itself and the earlier blocks in range. It
makes three passes over those pairs: distances, strengths, forces. One fused loop would run out of
registers, and wait on its own arithmetic.
"""

import math

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import all_within, block_count, near_block, near_earlier_block
from swarm_gym.sim.physics.contacts import (
    DERIVATIVES,
    SQUARES,
    VALUES,
    contact_count,
    contacts_of,
    settle,
    settle_points,
    tally,
)
from swarm_gym.sim.physics.pair_force import (
    Law,
    find_strengths,
    find_strengths_and_derivatives,
    law_adjoint,
    offset_adjoint,
    reach_of,
    strength,
)
from swarm_gym.sim.physics.workspace import LIVING, MOVING, Side, Workspace, World
from swarm_gym.sim.simd import (
    HALF_TILE,
    TILE,
    Pack,
    add,
    add_total,
    dot,
    dot_plus,
    get,
    get_half_tile,
    get_tile,
    half_tile,
    lanes,
    load,
    multiply_add,
    put,
    splat,
    store,
    subtract,
    tile,
    tile_zeros,
    zeros,
)

_SOFTENED = -0.0  # Softened squares need nothing added, and adding this compiles to nothing.


@inline
def defender_reach(world: World, theta: Array) -> float:
    return theta[4]


@inline
def _cohesion_law(world: World, theta: Array) -> Law:
    return theta[0], theta[1], theta[2], world.smoothing


@inline
def _herding_law(theta: Array) -> Law:
    return theta[3], theta[4], theta[4], 0.0  # It fades to zero by itself, so needs no smoothing.


@inline
def _cut_if_needed(world: World, work: Workspace, law: Law, swarm: Side, blocks: int) -> Law:
    """The law, without its cut-off if the swarm has gathered well inside it."""
    inner = law[2] - law[3] / 2
    reach_squared = inner * inner - world.softening_squared
    if inner > 0 and all_within(work, swarm.position, blocks, reach_squared):
        return law[0], law[1], math.inf, 0.0
    return law


@inline
def _earlier_blocks(work: Workspace, law: Law, start: int) -> int:
    if law[2] < math.inf:
        return near_earlier_block(work, start, reach_of(law))
    return start // lanes(work.lows) + 1


@inline
def _tiles(world: World, swarm: Side, start: int) -> range:
    return range(start, min(start + lanes(swarm.weight), world.attackers), TILE)


@inline
def _offsets(swarm: Side, i: int, j: int) -> Pack:
    return tile(swarm.position, i) - load(swarm.position, j)


@inline
def _weights_matter(world: World, i: int) -> bool:
    return world.weighted or i + TILE > world.attackers


@inline
def _measure(world: World, work: Workspace, swarm: Side, start: int, blocks: int) -> int:
    """Keep the softened squared distances, tile after tile; return the slots that they fill."""
    slot = 0
    for i in _tiles(world, swarm, start):
        position = tile(swarm.position, i)
        for n in range(blocks):
            offset = position - load(swarm.position, work.near[n])
            put(work.pairs[0], slot, dot_plus(offset, offset, world.softening_squared))
            slot += TILE
    return slot


@inline
def _push(work: Workspace, swarm: Side, i: int, home: int, slot: int, weighted: bool) -> None:
    """Apply tile i's forces: both ways with the earlier blocks, and one way within its `home`."""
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
        subtract(swarm.acceleration, j, on_block * offset)
    j = work.near[home]
    on_tile = get_tile(work.pairs[0], slot + home * TILE) * load(swarm.weight, j)
    add_total(swarm.acceleration, i, force + on_tile * _offsets(swarm, i, j))


@inline
def _cohere(world: World, work: Workspace, law: Law, swarm: Side) -> None:
    law = _cut_if_needed(world, work, law, swarm, block_count(swarm, LIVING))
    for start in range(0, swarm.counts[LIVING], lanes(swarm.weight)):
        blocks = _earlier_blocks(work, law, start)
        slots = _measure(world, work, swarm, start, blocks)
        find_strengths(law, work.pairs[0], _SOFTENED, slots, work.pairs[0], True)
        for i in _tiles(world, swarm, start):
            if _weights_matter(world, i):  # Each constant gets a loop of its own.
                _push(work, swarm, i, blocks - 1, (i - start) * blocks, True)
            else:
                _push(work, swarm, i, blocks - 1, (i - start) * blocks, False)


@inline
def _carry_destroyed(world: World, work: Workspace, law: Law, swarm: Side) -> None:
    """A block of destroyed attackers is pushed by the living, and pushes nobody."""
    width = lanes(swarm.weight)
    living_blocks = block_count(swarm, LIVING)
    living = swarm.counts[LIVING]
    for j in range(living_blocks * width, swarm.counts[MOVING], width):
        position = load(swarm.position, j)
        force = tile_zeros(swarm.position)
        for n in range(near_block(work, j, reach_of(law), living_blocks)):
            for i in range(work.near[n], min(work.near[n] + width, living), TILE):
                offset = position - tile(swarm.position, i)
                value = strength(law, dot_plus(offset, offset, world.softening_squared), True)
                force += value * tile(swarm.weight, i) * offset
        add(swarm.acceleration, j, force)


@inline
def _herd(world: World, work: Workspace, law: Law, swarm: Side, team: Side) -> None:
    rows = work.contact_values
    count = contact_count(work)
    find_strengths(law, rows[SQUARES], world.softening_squared, count, rows[VALUES], False)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        position, force = load(swarm.position, j), load(swarm.acceleration, j)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            value = splat(team.weight, k) * get(rows[VALUES], contact)
            force += value * (position - splat(team.position, k))
        store(swarm.acceleration, j, force)


@inline
def add_forces(world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> None:
    _cohere(world, work, _cohesion_law(world, theta), swarm)
    _carry_destroyed(world, work, _cohesion_law(world, theta), swarm)
    _herd(world, work, _herding_law(theta), swarm, team)


@inline
def _force_grad(swarm: Side, grad: Side, i: int, j: int, both_ways: bool) -> Pack:
    """The derivative in the force between tile i and block j."""
    force_grad = load(swarm.weight, j) * tile(grad.acceleration, i)
    if both_ways:
        force_grad -= tile(swarm.weight, i) * load(grad.acceleration, j)
    return force_grad


@inline
def _offset_grad(
    work: Workspace, swarm: Side, grad: Side, half: Pack, j: int, slot: int, weighted: bool
) -> Pack:
    """The derivative in the offsets from block j to the half tile that `half` describes."""
    position, weight, half_grad = half
    other_grad = load(grad.acceleration, j)
    if weighted:
        force_grad = load(swarm.weight, j) * half_grad - weight * other_grad
    else:
        force_grad = half_grad - other_grad
    value, derivative = get_half_tile(work.pairs[0], slot), get_half_tile(work.pairs[1], slot)
    return offset_adjoint(value, derivative, position - load(swarm.position, j), force_grad)


@inline
def _push_adjoint(
    work: Workspace, swarm: Side, grad: Side, i: int, home: int, slot: int, weighted: bool
) -> None:
    """For the half tile from i on. Within its own block, the other ends take their own turns."""
    half = half_tile(swarm.position, i), half_tile(swarm.weight, i), half_tile(grad.acceleration, i)
    position_grad = _offset_grad(work, swarm, grad, half, work.near[home], slot + home * TILE, True)
    for n in range(home):
        j = work.near[n]
        offset_grad = _offset_grad(work, swarm, grad, half, j, slot + n * TILE, weighted)
        subtract(grad.position, j, offset_grad)
        position_grad += offset_grad
    add_total(grad.position, i, position_grad)


@inline
def _weight_adjoint(work: Workspace, swarm: Side, grad: Side, i: int, home: int, slot: int) -> None:
    weight_grad = tile_zeros(swarm.weight)
    for n in range(home + 1):
        j = work.near[n]
        offset = _offsets(swarm, i, j)
        value = get_tile(work.pairs[0], slot + n * TILE)
        add(grad.weight, j, value * dot(tile(grad.acceleration, i), offset))
        if n < home:
            weight_grad -= value * dot(load(grad.acceleration, j), offset)
    add_total(grad.weight, i, weight_grad)


@inline
def _cohere_adjoint(world: World, work: Workspace, law: Law, swarm: Side, grad: Side) -> None:
    law = _cut_if_needed(world, work, law, swarm, block_count(swarm, MOVING))
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        blocks = _earlier_blocks(work, law, start)
        slots = _measure(world, work, swarm, start, blocks)
        find_strengths_and_derivatives(
            law, work.pairs[0], _SOFTENED, slots, work.pairs[0], work.pairs[1]
        )
        for i in _tiles(world, swarm, start):
            home = blocks - 1
            slot = (i - start) * blocks
            for half in range(0, TILE, HALF_TILE):
                if _weights_matter(world, i):
                    _push_adjoint(work, swarm, grad, i + half, home, slot + half, True)
                else:
                    _push_adjoint(work, swarm, grad, i + half, home, slot + half, False)
            if world.weighted:
                _weight_adjoint(work, swarm, grad, i, home, slot)


@kernel
def _cohesion_law_adjoint(
    world: World, work: Workspace, law: Law, swarm: Side, grad: Side, theta_grad: Array
) -> None:
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        blocks = work.near[: near_earlier_block(work, start, reach_of(law))]
        for i in _tiles(world, swarm, start):
            for j in blocks:
                offset = _offsets(swarm, i, j)
                force_grad = _force_grad(swarm, grad, i, j, j != start)
                for entry, change in enumerate(law_adjoint(world, law, offset, force_grad)):
                    theta_grad[entry] += change


@inline
def add_forces_adjoint(
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    team: Side,
    theta_grad: Array,
    swarm_grad: Side,
    team_grad: Side,
) -> None:
    cohesion = _cohesion_law(world, theta)
    herding = _herding_law(theta)
    _cohere_adjoint(world, work, cohesion, swarm, swarm_grad)
    if world.theta_derivatives:
        _cohesion_law_adjoint(world, work, cohesion, swarm, swarm_grad, theta_grad)

    rows = work.contact_values
    softening = world.softening_squared
    count = contact_count(work)
    find_strengths_and_derivatives(
        herding, rows[SQUARES], softening, count, rows[VALUES], rows[DERIVATIVES]
    )
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        position, force_grad = load(swarm.position, j), load(swarm_grad.acceleration, j)
        position_grad = zeros(swarm.position)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            offset = position - splat(team.position, k)
            weight = splat(team.weight, k)
            value, derivative = get(rows[VALUES], contact), get(rows[DERIVATIVES], contact)
            source_grad = offset_adjoint(value, derivative, offset, (-1.0 * weight) * force_grad)
            position_grad -= source_grad
            tally(work.point_tallies, k, source_grad)
            if world.weighted:
                tally(work.tallies, k, value * dot(force_grad, offset))
            if world.theta_derivatives:
                gain_grad, rest_grad, _ = law_adjoint(world, herding, offset, force_grad)
                theta_grad[3] += team.weight[k] * gain_grad
                theta_grad[4] += team.weight[k] * rest_grad
        add(swarm_grad.position, j, position_grad)
    settle_points(world, work.point_tallies, team_grad.position)
    settle(world, work.tallies, team_grad.weight)
