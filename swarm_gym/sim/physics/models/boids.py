"""Reynolds boids: θ = r_al, w_al, r_coh, w_coh, r_sep, w_sep, r_I, w_I.

Each of the four rules is a mean over neighbours, and keeps its sum (3) and count in four scratch
rows. The adjoint overwrites those rows with the derivatives in them.

A flock soon gathers within the ranges of alignment and cohesion. Where a block is wholly in range
of another, its totals stand for its members. Separation is a pair force of strength 1 / r, whose
neighbours `_flock` counts. `smoothing` is passed as a constant where it is 0.
"""

import math
from typing import NamedTuple

from numba.cpython.unsafe.numbers import trailing_zeros

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics import pairs
from swarm_gym.sim.physics.blocks import (
    block_count,
    farthest_squared,
    in_reach,
    near_earlier_block,
    update_boxes,
)
from swarm_gym.sim.physics.contacts import contacts_of, settle, settle_points, tally
from swarm_gym.sim.physics.special import ramp, within
from swarm_gym.sim.physics.workspace import MOVING, Adjoint, Side, Workspace, World
from swarm_gym.sim.simd.arithmetic import (
    all_less,
    dot,
    dot_plus,
    if_less,
    less_bits,
    maximum,
    rsqrt,
    spread_total,
    total,
)
from swarm_gym.sim.simd.memory import (
    add,
    add_total,
    get_run,
    lane_numbers,
    lanes,
    load,
    put,
    splat,
    store,
    zeros,
)
from swarm_gym.sim.simd.pack import RUN, Pack

ALIGN, COHERE, SEPARATE, HERD = range(4)
R_AL, R_COH, R_SEP, R_HERD = range(0, 8, 2)  # In θ, each rule's range comes before its gain.
_SIGN = (-1.0, -1.0, 1.0, 1.0)


class Mean(NamedTuple):
    sums: Array
    counts: Array


@inline
def mean(work: Workspace, rule: int) -> Mean:
    return Mean(work.scratch[4 * rule : 4 * rule + 3], work.scratch[4 * rule + 3])


@inline
def _keep_mean(work: Workspace, rule: int, j: int, sums: Pack, counts: Pack) -> None:
    store(mean(work, rule).sums, j, sums)
    store(mean(work, rule).counts, j, counts)


@inline
def _gated(square: Pack, inverse: Pack, cutoff: float, smoothing: float, value: Pack) -> Pack:
    """`value` within the cut-off."""
    if smoothing > 0:
        return value * ramp(square * inverse, cutoff, smoothing)[0]
    return if_less(square, cutoff * cutoff, value)


# The scratch rows of the totals: of the weighted agents, and of the derivatives in their means.
_OF_AGENTS = 16  # The means have the rows before it.
_OF_GRADS = _OF_AGENTS + 7
_WHOLLY = _OF_GRADS + 7
_OUT_OF_RANGE = 1e20


class Totals(NamedTuple):
    """They have a column for each block."""

    position: Array
    velocity: Array
    weight: Array


@inline
def _totals(work: Workspace, row: int) -> Totals:
    rows = work.scratch
    return Totals(rows[row : row + 3], rows[row + 3 : row + 6], rows[row + 6])


@inline
def _add_totals(totals: Totals, j: int, position: Pack, velocity: Pack, weight: Pack) -> None:
    block = j // lanes(totals.weight)
    add_total(totals.position, block, position)
    add_total(totals.velocity, block, velocity)
    add_total(totals.weight, block, weight)


@inline
def _total_agents(work: Workspace, swarm: Side) -> None:
    for row in range(_OF_AGENTS, _WHOLLY):
        for first in range(0, block_count(swarm, MOVING), lanes(swarm.weight)):
            store(work.scratch[row], first, 0.0)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        weight = load(swarm.weight, j)
        position, velocity = load(swarm.position, j), load(swarm.velocity, j)
        _add_totals(_totals(work, _OF_AGENTS), j, weight * position, weight * velocity, weight)


@inline
def _counts_grad(work: Workspace, j: int) -> Pack:
    flocking = load(mean(work, ALIGN).counts, j) + load(mean(work, COHERE).counts, j)
    return flocking + load(mean(work, SEPARATE).counts, j)


@inline
def _total_grads(work: Workspace, swarm: Side, j: int) -> None:
    cohere_grad, align_grad = load(mean(work, COHERE).sums, j), load(mean(work, ALIGN).sums, j)
    along = dot(cohere_grad, load(swarm.position, j)) + dot(align_grad, load(swarm.velocity, j))
    _add_totals(_totals(work, _OF_GRADS), j, cohere_grad, align_grad, along + _counts_grad(work, j))


@inline
def _ranges(world: World, theta: Array) -> tuple[float, float]:
    """The square of a plain distance within which every rule acts in full, and where all end."""
    inner = min(theta[R_AL], theta[R_COH], theta[R_SEP]) - world.smoothing / 2
    outer = max(theta[R_AL], theta[R_COH], theta[R_SEP]) + world.smoothing / 2
    return inner * math.fabs(inner) - world.softening_squared, outer


@inline
def _find_sources(
    world: World, work: Workspace, swarm: Side, target: int
) -> tuple[int, bool, float]:
    """Mark the blocks that are wholly in range of the target, and list those that are partly so.

    Return how many are listed in `work.near`, whether any is marked, and 1 if the target itself is.
    """
    width = lanes(swarm.weight)
    block = target // width
    blocks = block_count(swarm, MOVING)
    inner_square, outer = _ranges(world, work.theta)
    listed = marked = 0
    for first in range(0, blocks, width):
        exists = if_less(lane_numbers(swarm.weight), blocks - first, 1.0)
        wholly = if_less(farthest_squared(work, block, first), inner_square, exists)
        store(work.scratch[_WHOLLY], first, wholly)
        marked += not all_less(wholly, 0.5)
        partly = in_reach(work, block, outer, work.lows, work.highs, first, blocks)
        partly &= less_bits(wholly, 0.5)
        while partly:
            work.near[listed] = (first + trailing_zeros(partly)) * width
            listed += 1
            partly &= partly - 1
    return listed, marked > 0, work.scratch[_WHOLLY, block]


@inline
def _sum_of_marked(work: Workspace, swarm: Side, row: int) -> tuple[Pack, Pack, Pack]:
    """In every lane."""
    totals = _totals(work, row)
    position = velocity = zeros(swarm.position)
    weight = zeros(swarm.weight)
    for first in range(0, block_count(swarm, MOVING), lanes(swarm.weight)):
        wholly = load(work.scratch[_WHOLLY], first)
        position += wholly * load(totals.position, first)
        velocity += wholly * load(totals.velocity, first)
        weight += wholly * load(totals.weight, first)
    return spread_total(position), spread_total(velocity), spread_total(weight)


@inline
def _members(world: World, swarm: Side, source: int) -> range:
    return range(source, min(source + lanes(swarm.weight), world.attackers))


@inline
def _measure(
    world: World, swarm: Side, target: int, source: int, j: int
) -> tuple[Pack, Pack, Pack]:
    """From attacker j: the offset, the squared distance and 1 / distance."""
    offset = load(swarm.position, target) - splat(swarm.position, j)
    square = dot_plus(offset, offset, world.softening_squared)
    if target == source:  # An attacker is not its own neighbour.
        apart = lane_numbers(swarm.weight) + (target - j)
        square += if_less(apart * apart, 0.5, _OUT_OF_RANGE)
    return offset, square, rsqrt(square)


@inline
def _flock(world: World, work: Workspace, swarm: Side, target: int, smoothing: float) -> None:
    r_al, r_coh, r_sep = work.theta[R_AL], work.theta[R_COH], work.theta[R_SEP]
    listed, is_any_marked, at_home = _find_sources(world, work, swarm, target)
    velocities = offsets = zeros(swarm.position)
    aligners = zeros(swarm.weight)
    if is_any_marked:
        positions, velocities, weight = _sum_of_marked(work, swarm, _OF_AGENTS)
        own_weight = at_home * load(swarm.weight, target)
        offsets = weight * load(swarm.position, target) - positions
        velocities -= own_weight * load(swarm.velocity, target)
        aligners = weight - own_weight
    coherers = separators = aligners
    for source in work.near[:listed]:
        for j in _members(world, swarm, source):
            offset, square, inverse = _measure(world, swarm, target, source, j)
            weight = splat(swarm.weight, j)
            share = _gated(square, inverse, r_al, smoothing, weight)
            velocities += share * splat(swarm.velocity, j)
            aligners += share
            share = _gated(square, inverse, r_coh, smoothing, weight)
            offsets += share * offset
            coherers += share
            separators += _gated(square, inverse, r_sep, smoothing, weight)
    _keep_mean(work, ALIGN, target, aligners * load(swarm.velocity, target) - velocities, aligners)
    _keep_mean(work, COHERE, target, offsets, coherers)
    _keep_mean(work, SEPARATE, target, zeros(swarm.position), separators)


@inline
def _rule_adjoint(
    work: Workspace, swarm: Side, rule: int, target: int, j: int, term: Pack
) -> tuple[Pack, Pack, Pack]:
    """For a block and attacker j, who count `term` and -`term` toward each other's means.

    Returns the derivatives in the range test and, where it holds, the term and the block's weight.
    """
    block_weight = load(swarm.weight, target)
    other_weight = splat(swarm.weight, j)
    block_grad = load(mean(work, rule).sums, target)
    other_grad = splat(mean(work, rule).sums, j)
    weight_grad = splat(mean(work, rule).counts, j) - dot(other_grad, term)
    share_grad = load(mean(work, rule).counts, target) + dot(block_grad, term)
    gate_grad = other_weight * share_grad + block_weight * weight_grad
    return gate_grad, other_weight * block_grad - block_weight * other_grad, weight_grad


@inline
def _flock_with_each_adjoint(
    world: World, work: Workspace, adjoint: Adjoint, target: int, source: int, smoothing: float
) -> None:
    swarm, grad = work.swarm, adjoint.swarm
    r_al, r_coh, r_sep = work.theta[R_AL], work.theta[R_COH], work.theta[R_SEP]
    position_grad = velocity_grad = zeros(swarm.position)
    weight_grad = r_al_grad = r_coh_grad = r_sep_grad = zeros(swarm.weight)
    counts_grad = mean(work, SEPARATE).counts
    for j in _members(world, swarm, source):
        offset, square, inverse = _measure(world, swarm, target, source, j)
        slip = load(swarm.velocity, target) - splat(swarm.velocity, j)
        align_gate, align_derivative = within(square, inverse, r_al, smoothing)
        cohere_gate, cohere_derivative = within(square, inverse, r_coh, smoothing)
        separate_gate, separate_derivative = within(square, inverse, r_sep, smoothing)
        align_grad, slip_grad, align_weight_grad = _rule_adjoint(
            work, swarm, ALIGN, target, j, slip
        )
        cohere_grad, offset_grad, cohere_weight_grad = _rule_adjoint(
            work, swarm, COHERE, target, j, offset
        )
        velocity_grad += align_gate * slip_grad
        position_grad += cohere_gate * offset_grad
        if world.weighted:
            weight_grad += align_gate * align_weight_grad + cohere_gate * cohere_weight_grad
            weight_grad += separate_gate * splat(counts_grad, j)
        if smoothing > 0:
            align_grad *= align_derivative
            cohere_grad *= cohere_derivative
            separate_grad = splat(swarm.weight, j) * load(counts_grad, target)
            separate_grad += load(swarm.weight, target) * splat(counts_grad, j)
            separate_grad *= separate_derivative
            position_grad -= (align_grad + cohere_grad + separate_grad) * inverse * offset
            r_al_grad += align_grad
            r_coh_grad += cohere_grad
            r_sep_grad += separate_grad
    add(grad.position, target, position_grad)
    add(grad.velocity, target, velocity_grad)
    add(grad.weight, target, weight_grad)
    if smoothing > 0 and world.theta_derivatives:  # Each pair is met from both ends.
        adjoint.theta[R_AL] += total(r_al_grad) / 2
        adjoint.theta[R_COH] += total(r_coh_grad) / 2
        adjoint.theta[R_SEP] += total(r_sep_grad) / 2


@inline
def _flock_with_totals_adjoint(
    work: Workspace, swarm: Side, grad: Side, target: int, at_home: float
) -> None:
    weight = load(swarm.weight, target)
    _, _, source_weight = _sum_of_marked(work, swarm, _OF_AGENTS)
    cohere_grad, align_grad, weight_grad = _sum_of_marked(work, swarm, _OF_GRADS)
    own_cohere_grad = load(mean(work, COHERE).sums, target)
    own_align_grad = load(mean(work, ALIGN).sums, target)
    add(grad.position, target, source_weight * own_cohere_grad - weight * cohere_grad)
    add(grad.velocity, target, source_weight * own_align_grad - weight * align_grad)
    weight_grad -= dot(cohere_grad, load(swarm.position, target))
    weight_grad -= dot(align_grad, load(swarm.velocity, target))
    weight_grad -= at_home * _counts_grad(work, target)
    add(grad.weight, target, weight_grad)


@inline
def _flock_adjoint(
    world: World, work: Workspace, adjoint: Adjoint, target: int, smoothing: float
) -> None:
    listed, is_any_marked, at_home = _find_sources(world, work, work.swarm, target)
    if is_any_marked:
        _flock_with_totals_adjoint(work, work.swarm, adjoint.swarm, target, at_home)
    for source in work.near[:listed]:
        _flock_with_each_adjoint(world, work, adjoint, target, source, smoothing)


@inline
def _separate(world: World, work: Workspace, swarm: Side, start: int, smoothing: float) -> None:
    r_sep = work.theta[R_SEP]
    blocks = near_earlier_block(work, start, r_sep + smoothing / 2)
    for slot in range(0, pairs.measure(world, work, swarm, start, blocks), RUN):
        square = get_run(work.pairs[0], slot)
        inverse = rsqrt(square)
        put(work.pairs[0], slot, _gated(square, inverse, r_sep, smoothing, inverse))
    pairs.push(world, work, mean(work, SEPARATE).sums, start, blocks)


@inline
def _separate_adjoint(
    world: World, work: Workspace, adjoint: Adjoint, start: int, smoothing: float
) -> None:
    swarm = work.swarm
    r_sep = work.theta[R_SEP]
    blocks = near_earlier_block(work, start, r_sep + smoothing / 2)
    for slot in range(0, pairs.measure(world, work, swarm, start, blocks), RUN):
        square = get_run(work.pairs[0], slot)
        inverse = rsqrt(square)
        strength = _gated(square, inverse, r_sep, smoothing, inverse)
        fall = strength + within(square, inverse, r_sep, smoothing)[1]
        put(work.pairs[0], slot, strength)
        put(work.pairs[1], slot, -1.0 * inverse * inverse * fall)
    pairs.push_adjoint(world, work, mean(work, SEPARATE).sums, adjoint.swarm, start, blocks)
    if smoothing > 0 and world.theta_derivatives:
        adjoint.theta[R_SEP] += _range_derivative(world, work, swarm, start, blocks)


@kernel
def _range_derivative(world: World, work: Workspace, swarm: Side, start: int, blocks: int) -> float:
    derivative = 0.0
    for i in pairs.tiles_of(world, work, start):
        for j in work.near[:blocks]:
            offset = pairs.offsets(swarm, i, j)
            square = dot_plus(offset, offset, world.softening_squared)
            inverse = rsqrt(square)
            _, gate_derivative = within(square, inverse, work.theta[R_SEP], world.smoothing)
            force_grad = pairs.force_grad(swarm, mean(work, SEPARATE).sums, i, j, j != start)
            derivative += total(gate_derivative * inverse * dot(force_grad, offset))
    return derivative


@inline
def defender_reach(world: World, theta: Array) -> float:
    return theta[R_HERD] + world.smoothing / 2


@inline
def _gather_flock(world: World, work: Workspace, swarm: Side, smoothing: float) -> None:
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        _flock(world, work, swarm, start, smoothing)
        _separate(world, work, swarm, start, smoothing)


@kernel
def _gather(world: World, work: Workspace, swarm: Side, team: Side) -> None:
    r_herd = work.theta[R_HERD]
    update_boxes(work, swarm)
    _total_agents(work, swarm)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        herd, herders = zeros(swarm.position), zeros(swarm.weight)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            offset = load(swarm.position, j) - splat(team.position, k)
            square = dot_plus(offset, offset, world.softening_squared)
            inverse = rsqrt(square)
            share = _gated(square, inverse, r_herd, world.smoothing, splat(team.weight, k))
            herd += share * inverse * offset
            herders += share
        _keep_mean(work, HERD, j, herd, herders)
    if world.smoothing > 0:
        _gather_flock(world, work, swarm, world.smoothing)
    else:  # With a constant, it compiles to far less.
        _gather_flock(world, work, swarm, 0.0)


@kernel
def add_forces(world: World, work: Workspace) -> None:
    swarm = work.swarm
    _gather(world, work, swarm, work.team)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        force = load(swarm.acceleration, j)
        for rule in range(4):
            sums, counts = mean(work, rule)
            scale = _SIGN[rule] * work.theta[2 * rule + 1] / maximum(load(counts, j), 1.0)
            force += scale * load(sums, j)
        store(swarm.acceleration, j, force)


@inline
def _gather_flock_adjoint(
    world: World, work: Workspace, adjoint: Adjoint, smoothing: float
) -> None:
    for start in range(0, work.swarm.counts[MOVING], lanes(work.lows)):
        _separate_adjoint(world, work, adjoint, start, smoothing)
        _flock_adjoint(world, work, adjoint, start, smoothing)


@kernel
def add_forces_adjoint(world: World, work: Workspace, adjoint: Adjoint) -> None:
    swarm, team = work.swarm, work.team
    _gather(world, work, swarm, team)
    for rule in range(4):
        gain = _SIGN[rule] * work.theta[2 * rule + 1]
        for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
            count = load(mean(work, rule).counts, j)
            share = 1.0 / maximum(count, 1.0)
            force_grad = load(adjoint.swarm.acceleration, j)
            gain_grad = share * dot(force_grad, load(mean(work, rule).sums, j))
            adjoint.theta[2 * rule + 1] += _SIGN[rule] * total(gain_grad)
            store(mean(work, rule).sums, j, gain * share * force_grad)
            store(mean(work, rule).counts, j, if_less(1.0, count, -gain * share * gain_grad))
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        _total_grads(work, swarm, j)
    if world.smoothing > 0:
        _gather_flock_adjoint(world, work, adjoint, world.smoothing)
    else:
        _gather_flock_adjoint(world, work, adjoint, 0.0)
    r_herd = work.theta[R_HERD]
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
            sum_grad = load(mean(work, HERD).sums, j)
            along = dot(sum_grad, unit)
            share_grad = along + load(mean(work, HERD).counts, j)
            offset_grad = (
                gate * inverse * (sum_grad - along * unit) - derivative * share_grad * unit
            )
            add(adjoint.swarm.position, j, weight * offset_grad)
            tally(work.point_tallies, k, -1.0 * weight * offset_grad)
            tally(work.tallies, k, gate * share_grad)
            r_herd_grad += weight * derivative * share_grad
    settle_points(world, work.point_tallies, adjoint.team.position)
    settle(world, work.tallies, adjoint.team.weight)
    adjoint.theta[R_HERD] += total(r_herd_grad)
