"""The virtual-body artificial potential: θ = alpha, d0, d1, alpha_h, h0."""

import math

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics import pairs
from swarm_gym.sim.physics.blocks import (
    all_within,
    block_count,
    near_block,
    near_earlier_block,
    update_boxes,
)
from swarm_gym.sim.physics.contacts import contact_count, contacts_of, settle, settle_points, tally
from swarm_gym.sim.physics.pair_force import (
    Law,
    find_strengths,
    find_strengths_and_derivatives,
    law_adjoint,
    offset_adjoint,
    reach_of,
    strength,
)
from swarm_gym.sim.physics.workspace import MOVING, PUSHING, Adjoint, Side, Workspace, World
from swarm_gym.sim.simd.arithmetic import dot, dot_plus, minimum
from swarm_gym.sim.simd.memory import add, get, lanes, load, splat, store, tile, tile_zeros, zeros
from swarm_gym.sim.simd.pack import TILE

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
        slots = pairs.measure(world, work, swarm, start, blocks)
        find_strengths(law, work.pairs[0], _SOFTENED, slots, work.pairs[0], True)
        pairs.push(world, work, swarm.acceleration, start, blocks)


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
            for i in range(work.near[n], minimum(work.near[n] + width, living), TILE):
                offset = position - tile(swarm.position, i)
                value, _ = strength(law, dot_plus(offset, offset, world.softening_squared), True)
                force += value * tile(swarm.weight, i) * offset
        add(swarm.acceleration, j, force)


@inline
def _herd(world: World, work: Workspace, law: Law, swarm: Side, team: Side) -> None:
    values = work.contact_values[0]
    count = contact_count(work)
    find_strengths(law, work.contact_squares, world.softening_squared, count, values, False)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        position, force = load(swarm.position, j), load(swarm.acceleration, j)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            value = splat(team.weight, k) * get(values, contact)
            force += value * (position - splat(team.position, k))
        store(swarm.acceleration, j, force)


@inline
def add_forces(world: World, work: Workspace) -> None:
    cohesion = _cohesion_law(world, work.theta)
    _cohere(world, work, cohesion, work.swarm)
    _carry_destroyed(world, work, cohesion, work.swarm)
    _herd(world, work, _herding_law(work.theta), work.swarm, work.team)


@inline
def _cohere_adjoint(world: World, work: Workspace, law: Law, swarm: Side, grad: Side) -> None:
    law = _cut_if_needed(world, work, law, swarm, block_count(swarm, MOVING))
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        blocks = _earlier_blocks(work, law, start)
        slots = pairs.measure(world, work, swarm, start, blocks)
        find_strengths_and_derivatives(law, work.pairs[0], _SOFTENED, slots, work.pairs)
        pairs.push_adjoint(world, work, grad.acceleration, grad, start, blocks)


@kernel
def _cohesion_law_adjoint(world: World, work: Workspace, adjoint: Adjoint, law: Law) -> None:
    swarm, grad = work.swarm, adjoint.swarm
    update_boxes(work, swarm)
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        blocks = work.near[: near_earlier_block(work, start, reach_of(law))]
        for i in pairs.tiles_of(world, work, start):
            for j in blocks:
                offset = pairs.offsets(swarm, i, j)
                force_grad = pairs.force_grad(swarm, grad.acceleration, i, j, j != start)
                for entry, change in enumerate(law_adjoint(world, law, offset, force_grad)):
                    adjoint.theta[entry] += change


@inline
def _herd_adjoint(world: World, work: Workspace, adjoint: Adjoint, law: Law) -> None:
    swarm, team = work.swarm, work.team
    rows = work.contact_values
    count = contact_count(work)
    find_strengths_and_derivatives(law, work.contact_squares, world.softening_squared, count, rows)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        position, force_grad = load(swarm.position, j), load(adjoint.swarm.acceleration, j)
        position_grad = zeros(swarm.position)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            offset = position - splat(team.position, k)
            weight = splat(team.weight, k)
            value, derivative = get(rows[0], contact), get(rows[1], contact)
            source_grad = offset_adjoint(value, derivative, offset, (-1.0 * weight) * force_grad)
            position_grad -= source_grad
            tally(work.point_tallies, k, source_grad)
            if world.weighted:
                tally(work.tallies, k, value * dot(force_grad, offset))
            if world.theta_derivatives:
                gain_grad, rest_grad, _ = law_adjoint(world, law, offset, force_grad)
                adjoint.theta[3] += team.weight[k] * gain_grad
                adjoint.theta[4] += team.weight[k] * rest_grad
        add(adjoint.swarm.position, j, position_grad)
    settle_points(world, work.point_tallies, adjoint.team.position)
    settle(world, work.tallies, adjoint.team.weight)


@inline
def add_forces_adjoint(world: World, work: Workspace, adjoint: Adjoint) -> None:
    cohesion = _cohesion_law(world, work.theta)
    _cohere_adjoint(world, work, cohesion, work.swarm, adjoint.swarm)
    if world.theta_derivatives:
        _cohesion_law_adjoint(world, work, adjoint, cohesion)
    _herd_adjoint(world, work, adjoint, _herding_law(work.theta))
