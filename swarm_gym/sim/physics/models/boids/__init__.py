"""Reynolds boids: θ = r_al, w_al, r_coh, w_coh, r_sep, w_sep, r_I, w_I."""

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import update_boxes
from swarm_gym.sim.physics.contacts import contacts_of, settle, settle_points, tally
from swarm_gym.sim.physics.models.boids import flocking
from swarm_gym.sim.physics.models.boids.means import HERD, gated, keep_mean, mean
from swarm_gym.sim.physics.models.boids.separation import separate, separate_adjoint
from swarm_gym.sim.physics.special import within
from swarm_gym.sim.physics.workspace import MOVING, Side, Workspace, World
from swarm_gym.sim.simd import (
    add,
    dot,
    dot_plus,
    if_less,
    lanes,
    load,
    maximum,
    rsqrt,
    splat,
    store,
    total,
    zeros,
)

_SIGN = (-1.0, -1.0, 1.0, 1.0)


@inline
def defender_reach(world: World, theta: Array) -> float:
    return theta[6] + world.smoothing / 2


@inline
def _gather_flock(
    world: World, work: Workspace, theta: Array, swarm: Side, smoothing: float
) -> None:
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        flocking.flock(world, work, theta, swarm, start, smoothing)
        separate(world, work, swarm, start, theta[4], smoothing)


@kernel
def _gather(world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> None:
    update_boxes(work, swarm)
    flocking.total_agents(work, swarm)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        herd, herders = zeros(swarm.position), zeros(swarm.weight)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            offset = load(swarm.position, j) - splat(team.position, k)
            square = dot_plus(offset, offset, world.softening_squared)
            inverse = rsqrt(square)
            share = gated(square, inverse, theta[6], world.smoothing, splat(team.weight, k))
            herd += share * inverse * offset
            herders += share
        keep_mean(work, HERD, j, herd, herders)
    if world.smoothing > 0:
        _gather_flock(world, work, theta, swarm, world.smoothing)
    else:  # With a constant, it compiles to far less.
        _gather_flock(world, work, theta, swarm, 0.0)


@kernel
def add_forces(world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> None:
    _gather(world, work, theta, swarm, team)
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        force = load(swarm.acceleration, j)
        for rule in range(4):
            sums, counts = mean(work, rule)
            scale = _SIGN[rule] * theta[2 * rule + 1] / maximum(load(counts, j), 1.0)
            force += scale * load(sums, j)
        store(swarm.acceleration, j, force)


@inline
def _flock_adjoint(
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    theta_grad: Array,
    grad: Side,
    smoothing: float,
) -> None:
    for start in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        theta_grad[4] += separate_adjoint(world, work, swarm, grad, start, theta[4], smoothing)
        flocking.flock_adjoint(world, work, theta, swarm, theta_grad, grad, start, smoothing)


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
            count = load(mean(work, rule).counts, j)
            share = 1.0 / maximum(count, 1.0)
            force_grad = load(swarm_grad.acceleration, j)
            gain_grad = share * dot(force_grad, load(mean(work, rule).sums, j))
            theta_grad[2 * rule + 1] += _SIGN[rule] * total(gain_grad)
            store(mean(work, rule).sums, j, gain * share * force_grad)
            store(mean(work, rule).counts, j, if_less(1.0, count, -gain * share * gain_grad))
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        flocking.total_grads(work, swarm, j)
    if world.smoothing > 0:
        _flock_adjoint(world, work, theta, swarm, theta_grad, swarm_grad, world.smoothing)
    else:
        _flock_adjoint(world, work, theta, swarm, theta_grad, swarm_grad, 0.0)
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
            sum_grad = load(mean(work, HERD).sums, j)
            along = dot(sum_grad, unit)
            share_grad = along + load(mean(work, HERD).counts, j)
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
