"""The virtual-body artificial potential: θ = alpha, d0, d1, alpha_h, h0."""

import math

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import (
    all_within,
    block_count,
    near_block,
    near_earlier_block,
    update_boxes,
)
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
from swarm_gym.sim.physics.pairs import (
    measure_pairs,
    pair_force_grad,
    pair_offsets,
    push_pairs,
    push_pairs_adjoint,
    tiles_of,
)
from swarm_gym.sim.physics.workspace import MOVING, PUSHING, Side, Workspace, World
from swarm_gym.sim.simd import (
    TILE,
    add,
    dot,
    dot_plus,
    get,
    lanes,
    load,
    splat,
    store,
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
    update_boxes(work, swarm)
    return law


@inline
def _earlier_blocks(work: Workspace, law: Law, start: int) -> int:
    if law[2] < math.inf:
        return near_earlier_block(work, start, reach_of(law))
    return start // lanes(work.lows) + 1


@inline
def _cohere(world: World, work: Workspace, law: Law, swarm: Side) -> None:
    law = _cut_if_needed(world, work, law, swarm, block_count(swarm, PUSHING))
    for start in range(0, swarm.counts[PUSHING], lanes(swarm.weight)):
        blocks = _earlier_blocks(work, law, start)
        slots = measure_pairs(world, work, swarm, start, blocks)
        find_strengths(law, work.pairs[0], _SOFTENED, slots, work.pairs[0], True)
        push_pairs(world, work, swarm, swarm.acceleration, start, blocks)


@inline
def _carry_destroyed(world: World, work: Workspace, law: Law, swarm: Side) -> None:
    """A block of destroyed attackers is pushed by the living, and pushes nobody."""
    width = lanes(swarm.weight)
    living_blocks = block_count(swarm, PUSHING)
    living = swarm.counts[PUSHING]
    if living_blocks < block_count(swarm, MOVING):
        update_boxes(work, swarm)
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
def _cohere_adjoint(world: World, work: Workspace, law: Law, swarm: Side, grad: Side) -> None:
    law = _cut_if_needed(world, work, law, swarm, block_count(swarm, MOVING))
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        blocks = _earlier_blocks(work, law, start)
        slots = measure_pairs(world, work, swarm, start, blocks)
        find_strengths_and_derivatives(
            law, work.pairs[0], _SOFTENED, slots, work.pairs[0], work.pairs[1]
        )
        push_pairs_adjoint(world, work, swarm, grad.acceleration, grad, start, blocks)


@kernel
def _cohesion_law_adjoint(
    world: World, work: Workspace, law: Law, swarm: Side, grad: Side, theta_grad: Array
) -> None:
    update_boxes(work, swarm)
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        blocks = work.near[: near_earlier_block(work, start, reach_of(law))]
        for i in tiles_of(world, swarm, start):
            for j in blocks:
                offset = pair_offsets(swarm, i, j)
                force_grad = pair_force_grad(swarm, grad.acceleration, i, j, j != start)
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
