"""The virtual-body artificial potential: θ = alpha, d0, d1, alpha_h, h0.

Cohesion takes one block of attackers at a time, against itself and the earlier blocks in range. It
makes three passes over those pairs: distances, strengths, forces. One fused loop would run out of
registers, and wait on its own arithmetic.
"""

import math

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import all_within, near_block
from swarm_gym.sim.physics.contacts import (
    SLOPES,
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
    find_strengths_and_slopes,
    law_adjoint,
    offset_adjoint,
    reach_of,
)
from swarm_gym.sim.physics.workspace import Side, Workspace, World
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

_SOFTENED = -0.0  # what softened squares lack; adding it compiles to nothing


@inline
def defender_reach(world: World, theta: Array) -> float:
    return theta[4]


@inline
def _cohesion_law(world: World, theta: Array) -> Law:
    return theta[0], theta[1], theta[2], world.smoothing


@inline
def _herding_law(theta: Array) -> Law:
    return theta[3], theta[4], theta[4], 0.0  # it fades to zero by itself, so needs no smoothing


@inline
def _cut_if_needed(world: World, work: Workspace, law: Law, swarm: Side) -> Law:
    """The law, without its cut-off if the swarm has gathered well inside it."""
    inner = law[2] - law[3] / 2
    if inner > 0 and all_within(work, swarm.position, inner * inner - world.softening_squared):
        return law[0], law[1], math.inf, 0.0
    return law


@inline
def _earlier_blocks(work: Workspace, law: Law, start: int) -> int:
    if law[2] < math.inf:
        return near_block(work, start, reach_of(law), True)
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
def _push(work: Workspace, swarm: Side, i: int, own: int, slot: int, weighted: bool) -> None:
    """Apply tile i's forces: both ways with the earlier blocks, and one way within its own."""
    position, force = tile(swarm.position, i), tile_zeros(swarm.position)
    for n in range(own):
        j = work.near[n]
        offset = position - load(swarm.position, j)
        on_tile = on_block = get_tile(work.pairs[0], slot + n * TILE)
        if weighted:
            on_tile *= load(swarm.weight, j)
            on_block *= tile(swarm.weight, i)
        force = multiply_add(on_tile, offset, force)
        subtract(swarm.acceleration, j, on_block * offset)
    j = work.near[own]
    on_tile = get_tile(work.pairs[0], slot + own * TILE) * load(swarm.weight, j)
    add_total(swarm.acceleration, i, force + on_tile * _offsets(swarm, i, j))


@inline
def _cohere(world: World, work: Workspace, law: Law, swarm: Side) -> None:
    law = _cut_if_needed(world, work, law, swarm)
    for start in range(0, world.attackers, lanes(swarm.weight)):
        blocks = _earlier_blocks(work, law, start)
        slots = _measure(world, work, swarm, start, blocks)
        find_strengths(law, work.pairs[0], _SOFTENED, slots, work.pairs[0], True)
        for i in _tiles(world, swarm, start):
            if _weights_matter(world, i):  # each constant gets a loop of its own
                _push(work, swarm, i, blocks - 1, (i - start) * blocks, True)
            else:
                _push(work, swarm, i, blocks - 1, (i - start) * blocks, False)


@inline
def _herd(world: World, work: Workspace, law: Law, swarm: Side, guard: Side) -> None:
    rows, count = work.contact_values, contact_count(work)
    find_strengths(law, rows[SQUARES], world.softening_squared, count, rows[VALUES], False)
    for j in range(0, world.attackers, lanes(swarm.weight)):
        position, force = load(swarm.position, j), load(swarm.acceleration, j)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            value = splat(guard.weight, k) * get(rows[VALUES], contact)
            force += value * (position - splat(guard.position, k))
        store(swarm.acceleration, j, force)


@inline
def add_forces(world: World, work: Workspace, theta: Array, swarm: Side, guard: Side) -> None:
    _cohere(world, work, _cohesion_law(world, theta), swarm)
    _herd(world, work, _herding_law(theta), swarm, guard)


@inline
def _force_bar(swarm: Side, bar: Side, i: int, j: int, both_ways: bool) -> Pack:
    """The derivative in the force between tile i and block j."""
    force_bar = load(swarm.weight, j) * tile(bar.acceleration, i)
    if both_ways:
        force_bar -= tile(swarm.weight, i) * load(bar.acceleration, j)
    return force_bar


@inline
def _offset_bar(
    work: Workspace, swarm: Side, bar: Side, own: Pack, j: int, slot: int, weighted: bool
) -> Pack:
    """The derivative in the offsets from block j to the half tile that `own` describes."""
    position, weight, own_bar = own
    other_bar = load(bar.acceleration, j)
    if weighted:
        force_bar = load(swarm.weight, j) * own_bar - weight * other_bar
    else:
        force_bar = own_bar - other_bar
    value, slope = get_half_tile(work.pairs[0], slot), get_half_tile(work.pairs[1], slot)
    return offset_adjoint(value, slope, position - load(swarm.position, j), force_bar)


@inline
def _push_adjoint(
    work: Workspace, swarm: Side, bar: Side, i: int, own: int, slot: int, weighted: bool
) -> None:
    """For the half tile from i on. Within its own block, the other ends take their own turns."""
    half = half_tile(swarm.position, i), half_tile(swarm.weight, i), half_tile(bar.acceleration, i)
    position_bar = _offset_bar(work, swarm, bar, half, work.near[own], slot + own * TILE, True)
    for n in range(own):
        j = work.near[n]
        offset_bar = _offset_bar(work, swarm, bar, half, j, slot + n * TILE, weighted)
        subtract(bar.position, j, offset_bar)
        position_bar += offset_bar
    add_total(bar.position, i, position_bar)


@inline
def _weight_adjoint(work: Workspace, swarm: Side, bar: Side, i: int, own: int, slot: int) -> None:
    weight_bar = tile_zeros(swarm.weight)
    for n in range(own + 1):
        j = work.near[n]
        offset, value = _offsets(swarm, i, j), get_tile(work.pairs[0], slot + n * TILE)
        add(bar.weight, j, value * dot(tile(bar.acceleration, i), offset))
        if n < own:
            weight_bar -= value * dot(load(bar.acceleration, j), offset)
    add_total(bar.weight, i, weight_bar)


@inline
def _cohere_adjoint(world: World, work: Workspace, law: Law, swarm: Side, bar: Side) -> None:
    law = _cut_if_needed(world, work, law, swarm)
    for start in range(0, world.attackers, lanes(swarm.weight)):
        blocks = _earlier_blocks(work, law, start)
        slots = _measure(world, work, swarm, start, blocks)
        find_strengths_and_slopes(
            law, work.pairs[0], _SOFTENED, slots, work.pairs[0], work.pairs[1]
        )
        for i in _tiles(world, swarm, start):
            own, slot = blocks - 1, (i - start) * blocks
            for half in range(0, TILE, HALF_TILE):
                if _weights_matter(world, i):
                    _push_adjoint(work, swarm, bar, i + half, own, slot + half, True)
                else:
                    _push_adjoint(work, swarm, bar, i + half, own, slot + half, False)
            if world.weighted:
                _weight_adjoint(work, swarm, bar, i, own, slot)


@kernel
def _cohesion_law_adjoint(
    world: World, work: Workspace, law: Law, swarm: Side, bar: Side, theta_bar: Array
) -> None:
    for start in range(0, world.attackers, lanes(swarm.weight)):
        blocks = work.near[: near_block(work, start, reach_of(law), True)]
        for i in _tiles(world, swarm, start):
            for j in blocks:
                offset, force_bar = _offsets(swarm, i, j), _force_bar(swarm, bar, i, j, j != start)
                for entry, change in enumerate(law_adjoint(world, law, offset, force_bar)):
                    theta_bar[entry] += change


@inline
def add_forces_adjoint(
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    guard: Side,
    theta_bar: Array,
    swarm_bar: Side,
    guard_bar: Side,
) -> None:
    cohesion, herding = _cohesion_law(world, theta), _herding_law(theta)
    _cohere_adjoint(world, work, cohesion, swarm, swarm_bar)
    if world.theta_derivatives:
        _cohesion_law_adjoint(world, work, cohesion, swarm, swarm_bar, theta_bar)

    rows, softening, count = work.contact_values, world.softening_squared, contact_count(work)
    find_strengths_and_slopes(herding, rows[SQUARES], softening, count, rows[VALUES], rows[SLOPES])
    for j in range(0, world.attackers, lanes(swarm.weight)):
        position, force_bar = load(swarm.position, j), load(swarm_bar.acceleration, j)
        position_bar = zeros(swarm.position)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            offset, weight = position - splat(guard.position, k), splat(guard.weight, k)
            value, slope = get(rows[VALUES], contact), get(rows[SLOPES], contact)
            source_bar = offset_adjoint(value, slope, offset, (-1.0 * weight) * force_bar)
            position_bar -= source_bar
            tally(work.point_tallies, k, source_bar)
            if world.weighted:
                tally(work.tallies, k, value * dot(force_bar, offset))
            if world.theta_derivatives:
                by_gain, by_rest, _ = law_adjoint(world, herding, offset, force_bar)
                theta_bar[3] += guard.weight[k] * by_gain
                theta_bar[4] += guard.weight[k] * by_rest
        add(swarm_bar.position, j, position_bar)
    settle_points(world, work.point_tallies, guard_bar.position)
    settle(world, work.tallies, guard_bar.weight)
