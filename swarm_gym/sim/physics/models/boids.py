"""Reynolds boids: θ = r_al, w_al, r_coh, w_coh, r_sep, w_sep, r_I, w_I.

Each of the four rules is a mean over neighbours, and keeps its sum (3) and count in four scratch
rows. The adjoint overwrites those rows with the derivatives in them.

The ranges are short, so each block first lists the attackers that are in range of any of its own.
The loops over that list take their flags as constants, so that each case compiles to what it needs.
"""

from typing import NamedTuple

from numba import uintp

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import block_count, near_block
from swarm_gym.sim.physics.contacts import contacts_of, settle, settle_points, tally
from swarm_gym.sim.physics.special import ramp, within
from swarm_gym.sim.physics.workspace import LIVING, MOVING, Side, Workspace, World
from swarm_gym.sim.simd import (
    Pack,
    add,
    dot,
    dot_plus,
    get,
    if_less,
    lane_numbers,
    lanes,
    less_bits,
    load,
    maximum,
    put,
    rsqrt,
    splat,
    store,
    total,
    zeros,
)

ALIGN, COHERE, SEPARATE, HERD = range(4)
_SIGN = (-1.0, -1.0, 1.0, 1.0)
_OUT_OF_RANGE = 1e20


class Mean(NamedTuple):
    sums: Array
    counts: Array


@inline
def _mean(work: Workspace, rule: int) -> Mean:
    return Mean(work.scratch[4 * rule : 4 * rule + 3], work.scratch[4 * rule + 3])


@inline
def defender_reach(world: World, theta: Array) -> float:
    return theta[6] + world.smoothing / 2


@inline
def _list_neighbours(
    world: World, work: Workspace, theta: Array, swarm: Side, start: int, among: int
) -> int:
    """Fill `work.neighbours`, and `work.pairs[0]` with their softened squared distances."""
    width = lanes(swarm.weight)
    reach = max(theta[0], theta[2], theta[4]) + world.smoothing / 2
    position = load(swarm.position, start)
    found = uintp(0)
    for n in range(near_block(work, start, reach, block_count(swarm, among))):
        block = work.near[n]
        for j in range(block, min(block + width, world.attackers)):
            offset = position - splat(swarm.position, j)
            square = dot_plus(offset, offset, world.softening_squared)
            if block == start:  # An attacker is not its own neighbour.
                apart = lane_numbers(swarm.weight) + (start - j)
                square += if_less(apart * apart, 0.5, _OUT_OF_RANGE)
            put(work.pairs[0], found, square)
            work.neighbours[found] = j
            found += uintp(less_bits(square, reach * reach) != 0)
    return found


@inline
def _gate(square: Pack, inverse: Pack, cutoff: float, smoothing: float, value: Pack) -> Pack:
    """`value` within the cut-off."""
    if smoothing > 0:
        return value * ramp(square * inverse, cutoff, smoothing)[0]
    return if_less(square, cutoff * cutoff, value)


@inline
def _gather_flock(
    work: Workspace, theta: Array, swarm: Side, start: int, neighbours: int, smoothing: float
) -> None:
    r_al, r_coh, r_sep = theta[0], theta[2], theta[4]
    position = load(swarm.position, start)
    velocities = cohere = separate = zeros(swarm.position)
    aligners = coherers = separators = zeros(swarm.weight)
    for n in range(neighbours):
        j = work.neighbours[n]
        offset = position - splat(swarm.position, j)
        square = get(work.pairs[0], n)
        inverse = rsqrt(square)
        weight = splat(swarm.weight, j)
        share = _gate(square, inverse, r_al, smoothing, weight)
        velocities += share * splat(swarm.velocity, j)
        aligners += share
        share = _gate(square, inverse, r_coh, smoothing, weight)
        cohere += share * offset
        coherers += share
        share = _gate(square, inverse, r_sep, smoothing, weight)
        separate += share * inverse * offset
        separators += share
    _keep(work, ALIGN, start, aligners * load(swarm.velocity, start) - velocities, aligners)
    _keep(work, COHERE, start, cohere, coherers)
    _keep(work, SEPARATE, start, separate, separators)


@inline
def _keep(work: Workspace, rule: int, start: int, sums: Pack, counts: Pack) -> None:
    store(_mean(work, rule).sums, start, sums)
    store(_mean(work, rule).counts, start, counts)


@kernel
def _gather(world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> None:
    smoothing = world.smoothing
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        neighbours = _list_neighbours(world, work, theta, swarm, start, LIVING)
        if smoothing > 0:
            _gather_flock(work, theta, swarm, start, neighbours, smoothing)
        else:
            _gather_flock(work, theta, swarm, start, neighbours, 0.0)
        position = load(swarm.position, start)
        herd, herders = zeros(swarm.position), zeros(swarm.weight)
        for contact in contacts_of(work, start):
            k = work.contacts[contact]
            offset = position - splat(team.position, k)
            square = dot_plus(offset, offset, world.softening_squared)
            inverse = rsqrt(square)
            share = _gate(square, inverse, theta[6], smoothing, splat(team.weight, k))
            herd += share * inverse * offset
            herders += share
        _keep(work, HERD, start, herd, herders)


@kernel
def add_forces(world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> None:
    _gather(world, work, theta, swarm, team)
    for rule in range(4):
        gain = _SIGN[rule] * theta[2 * rule + 1]
        for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
            scale = gain / maximum(load(_mean(work, rule).counts, j), 1.0)
            add(swarm.acceleration, j, scale * load(_mean(work, rule).sums, j))


@inline
def _rule_adjoint(
    work: Workspace, swarm: Side, rule: int, start: int, j: int, term: Pack
) -> tuple[Pack, Pack, Pack]:
    """For a block and attacker j, who count `term` and -`term` toward each other's means.

    Returns the derivatives in the range test and, where it holds, the term and the block's weight.
    """
    block_weight = load(swarm.weight, start)
    other_weight = splat(swarm.weight, j)
    block_grad = load(_mean(work, rule).sums, start)
    other_grad = splat(_mean(work, rule).sums, j)
    weight_grad = splat(_mean(work, rule).counts, j) - dot(other_grad, term)
    share_grad = load(_mean(work, rule).counts, start) + dot(block_grad, term)
    gate_grad = other_weight * share_grad + block_weight * weight_grad
    return gate_grad, other_weight * block_grad - block_weight * other_grad, weight_grad


@inline
def _block_adjoint(
    work: Workspace,
    theta: Array,
    swarm: Side,
    theta_grad: Array,
    grad: Side,
    start: int,
    neighbours: int,
    smoothing: float,
    weighted: bool,
) -> None:
    r_al, r_coh, r_sep = theta[0], theta[2], theta[4]
    position_grad = velocity_grad = zeros(swarm.position)
    weight_grad = r_al_grad = r_coh_grad = r_sep_grad = zeros(swarm.weight)
    for n in range(neighbours):
        j = work.neighbours[n]
        offset = load(swarm.position, start) - splat(swarm.position, j)
        slip = load(swarm.velocity, start) - splat(swarm.velocity, j)
        square = get(work.pairs[0], n)
        inverse = rsqrt(square)
        unit = inverse * offset

        gate, derivative = within(square, inverse, r_al, smoothing)
        gate_grad, term_grad, its_weight_grad = _rule_adjoint(work, swarm, ALIGN, start, j, slip)
        velocity_grad += gate * term_grad
        weight_grad += gate * its_weight_grad
        pair_al_grad = derivative * gate_grad

        gate, derivative = within(square, inverse, r_coh, smoothing)
        gate_grad, term_grad, its_weight_grad = _rule_adjoint(work, swarm, COHERE, start, j, offset)
        position_grad += gate * term_grad
        weight_grad += gate * its_weight_grad
        pair_coh_grad = derivative * gate_grad

        gate, derivative = within(square, inverse, r_sep, smoothing)
        gate_grad, term_grad, its_weight_grad = _rule_adjoint(work, swarm, SEPARATE, start, j, unit)
        position_grad += gate * inverse * (term_grad - dot(term_grad, unit) * unit)
        weight_grad += gate * its_weight_grad
        pair_sep_grad = derivative * gate_grad

        if smoothing > 0:
            position_grad -= (pair_al_grad + pair_coh_grad + pair_sep_grad) * unit
            r_al_grad += pair_al_grad
            r_coh_grad += pair_coh_grad
            r_sep_grad += pair_sep_grad
    add(grad.position, start, position_grad)
    add(grad.velocity, start, velocity_grad)
    if weighted:
        add(grad.weight, start, weight_grad)
    # Each pair is met from both ends.
    theta_grad[0] += total(r_al_grad) / 2
    theta_grad[2] += total(r_coh_grad) / 2
    theta_grad[4] += total(r_sep_grad) / 2


@kernel
def _flock_adjoint(
    world: World, work: Workspace, theta: Array, swarm: Side, theta_grad: Array, grad: Side
) -> None:
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        count = _list_neighbours(world, work, theta, swarm, start, MOVING)
        if world.smoothing > 0:
            _block_adjoint(
                work, theta, swarm, theta_grad, grad, start, count, world.smoothing, True
            )
        elif world.weighted:
            _block_adjoint(work, theta, swarm, theta_grad, grad, start, count, 0.0, True)
        else:
            _block_adjoint(work, theta, swarm, theta_grad, grad, start, count, 0.0, False)


@kernel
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
    _gather(world, work, theta, swarm, team)
    for rule in range(4):
        gain = _SIGN[rule] * theta[2 * rule + 1]
        for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
            count = load(_mean(work, rule).counts, j)
            share = 1.0 / maximum(count, 1.0)
            force_grad = load(swarm_grad.acceleration, j)
            gain_grad = share * dot(force_grad, load(_mean(work, rule).sums, j))
            theta_grad[2 * rule + 1] += _SIGN[rule] * total(gain_grad)
            store(_mean(work, rule).sums, j, gain * share * force_grad)
            store(_mean(work, rule).counts, j, if_less(1.0, count, -gain * share * gain_grad))
    _flock_adjoint(world, work, theta, swarm, theta_grad, swarm_grad)
    r_herd = theta[6]
    r_herd_grad = zeros(swarm.weight)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            offset = load(swarm.position, j) - splat(team.position, k)
            square = dot(offset, offset) + world.softening_squared
            inverse = rsqrt(square)
            weight = splat(team.weight, k)
            gate, derivative = within(square, inverse, r_herd, world.smoothing)
            unit = inverse * offset
            sum_grad = load(_mean(work, HERD).sums, j)
            along = dot(sum_grad, unit)
            share_grad = along + load(_mean(work, HERD).counts, j)
            offset_grad = (
                gate * inverse * (sum_grad - along * unit) - derivative * share_grad * unit
            )
            add(swarm_grad.position, j, weight * offset_grad)
            tally(work.point_tallies, k, -1.0 * weight * offset_grad)
            tally(work.tallies, k, gate * share_grad)
            r_herd_grad += weight * derivative * share_grad
    settle_points(world, work.point_tallies, team_grad.position)
    settle(world, work.tallies, team_grad.weight)
    theta_grad[6] += total(r_herd_grad)
