"""Reynolds boids: θ = r_al, w_al, r_coh, w_coh, r_sep, w_sep, r_I, w_I.

Each of the four rules is a mean over neighbours, and keeps its sum (3) and count in four scratch
rows. The adjoint overwrites those rows with the derivatives in them.
"""

from typing import NamedTuple

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import near_block
from swarm_gym.sim.physics.contacts import contacts_of, settle, settle_points, tally
from swarm_gym.sim.physics.special import within
from swarm_gym.sim.physics.workspace import Side, Workspace, World
from swarm_gym.sim.simd import (
    Pack,
    add,
    dot,
    if_less,
    lane_numbers,
    lanes,
    load,
    maximum,
    rsqrt,
    splat,
    store,
    total,
    zeros,
)

ALIGN, COHERE, SEPARATE, HERD = range(4)
_SIGN = (-1.0, -1.0, 1.0, 1.0)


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
def _flock_reach(world: World, theta: Array) -> float:
    return max(theta[0], theta[2], theta[4]) + world.smoothing / 2


@inline
def _is_other(swarm: Side, start: int, j: int) -> Pack:
    """0 in the lane of attacker j itself, and 1 in the rest of the block at `start`."""
    apart = lane_numbers(swarm.weight) + (start - j)
    return if_less(0.0, apart * apart, 1.0)


@kernel
def _gather(world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> None:
    width = lanes(swarm.weight)
    smoothing = world.smoothing
    r_al, r_coh, r_sep, r_herd = theta[0], theta[2], theta[4], theta[6]
    for start in range(0, world.attackers, width):
        position, velocity = load(swarm.position, start), load(swarm.velocity, start)
        align = cohere = separate = zeros(swarm.position)
        aligners = coherers = separators = zeros(swarm.weight)
        for block in work.near[: near_block(work, start, _flock_reach(world, theta), False)]:
            for j in range(block, min(block + width, world.attackers)):
                offset = position - splat(swarm.position, j)
                square = dot(offset, offset) + world.softening_squared
                inverse = rsqrt(square)
                weight = splat(swarm.weight, j)
                if block == start:
                    weight *= _is_other(swarm, start, j)
                share = weight * within(square, inverse, r_al, smoothing)[0]
                align += share * (velocity - splat(swarm.velocity, j))
                aligners += share
                share = weight * within(square, inverse, r_coh, smoothing)[0]
                cohere += share * offset
                coherers += share
                share = weight * within(square, inverse, r_sep, smoothing)[0]
                separate += share * inverse * offset
                separators += share
        herd, herders = zeros(swarm.position), zeros(swarm.weight)
        for contact in contacts_of(work, start):
            k = work.contacts[contact]
            offset = position - splat(team.position, k)
            square = dot(offset, offset) + world.softening_squared
            inverse = rsqrt(square)
            share = splat(team.weight, k) * within(square, inverse, r_herd, smoothing)[0]
            herd += share * inverse * offset
            herders += share
        for rule, (sums, counts) in enumerate(
            ((align, aligners), (cohere, coherers), (separate, separators), (herd, herders))
        ):
            store(_mean(work, rule).sums, start, sums)
            store(_mean(work, rule).counts, start, counts)


@kernel
def add_forces(world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> None:
    _gather(world, work, theta, swarm, team)
    for rule in range(4):
        gain = _SIGN[rule] * theta[2 * rule + 1]
        for j in range(0, world.attackers, lanes(swarm.weight)):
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


@kernel
def _flock_adjoint(
    world: World, work: Workspace, theta: Array, swarm: Side, theta_grad: Array, grad: Side
) -> None:
    width = lanes(swarm.weight)
    smoothing = world.smoothing
    r_al, r_coh, r_sep = theta[0], theta[2], theta[4]
    r_al_grad = r_coh_grad = r_sep_grad = zeros(swarm.weight)
    for start in range(0, world.attackers, width):
        position_grad = velocity_grad = zeros(swarm.position)
        weight_grad = zeros(swarm.weight)
        for block in work.near[: near_block(work, start, _flock_reach(world, theta), False)]:
            for j in range(block, min(block + width, world.attackers)):
                offset = load(swarm.position, start) - splat(swarm.position, j)
                square = dot(offset, offset) + world.softening_squared
                inverse = rsqrt(square)
                if block == start:  # This puts each attacker out of its own range.
                    square += 1e20 * (1.0 - _is_other(swarm, start, j))

                slip = load(swarm.velocity, start) - splat(swarm.velocity, j)
                gate, derivative = within(square, inverse, r_al, smoothing)
                gate_grad, term_grad, rule_weight_grad = _rule_adjoint(
                    work, swarm, ALIGN, start, j, slip
                )
                velocity_grad += gate * term_grad
                weight_grad += gate * rule_weight_grad
                pair_al_grad = derivative * gate_grad

                gate, derivative = within(square, inverse, r_coh, smoothing)
                gate_grad, term_grad, rule_weight_grad = _rule_adjoint(
                    work, swarm, COHERE, start, j, offset
                )
                position_grad += gate * term_grad
                weight_grad += gate * rule_weight_grad
                pair_coh_grad = derivative * gate_grad

                unit = inverse * offset
                gate, derivative = within(square, inverse, r_sep, smoothing)
                gate_grad, term_grad, rule_weight_grad = _rule_adjoint(
                    work, swarm, SEPARATE, start, j, unit
                )
                position_grad += gate * inverse * (term_grad - dot(term_grad, unit) * unit)
                weight_grad += gate * rule_weight_grad
                pair_sep_grad = derivative * gate_grad

                position_grad -= (pair_al_grad + pair_coh_grad + pair_sep_grad) * unit
                r_al_grad += pair_al_grad
                r_coh_grad += pair_coh_grad
                r_sep_grad += pair_sep_grad
        add(grad.position, start, position_grad)
        add(grad.velocity, start, velocity_grad)
        add(grad.weight, start, weight_grad)
    # Each pair was met from both ends.
    theta_grad[0] += total(r_al_grad) / 2
    theta_grad[2] += total(r_coh_grad) / 2
    theta_grad[4] += total(r_sep_grad) / 2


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
        for j in range(0, world.attackers, lanes(swarm.weight)):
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
    for j in range(0, world.attackers, lanes(swarm.weight)):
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
