"""The forces that every model shares: tracking the HVU, and following virtual leaders."""

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline
from swarm_gym.sim.physics.pair_force import offset_adjoint, strength_and_derivative
from swarm_gym.sim.physics.workspace import K1, MOVING, Side, Workspace, World
from swarm_gym.sim.simd import Pack, add, dot, dot_plus, lanes, load, rsqrt, splat, store, total


@inline
def _to_leader(
    world: World, work: Workspace, position: Pack, leader: int, tick: int
) -> tuple[Pack, Pack, Pack]:
    """The pair force's strength and derivative, and the offset from the leader."""
    offset = position - splat(work.leader_paths[tick], leader)
    row = work.leaders[leader]
    law = row[0], row[1], row[2], world.smoothing
    value, derivative = strength_and_derivative(
        law, dot_plus(offset, offset, world.softening_squared)
    )
    return value, derivative, offset


@inline
def steer(world: World, work: Workspace, theta: Array, swarm: Side, tick: int) -> None:
    """Set the acceleration, to which the swarm model then adds."""
    tracking = theta[K1]
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        position = load(swarm.position, j)
        force = -tracking * rsqrt(dot_plus(position, position, world.softening_squared)) * position
        for leader in range(len(work.leaders)):
            value, _, offset = _to_leader(world, work, position, leader, tick)
            force += value * offset
        store(swarm.acceleration, j, force)


@inline
def steer_adjoint(
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    theta_grad: Array,
    grad: Side,
    tick: int,
) -> None:
    tracking = theta[K1]
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        position, force_grad = load(swarm.position, j), load(grad.acceleration, j)
        inverse = rsqrt(dot_plus(position, position, world.softening_squared))
        unit = inverse * position
        position_grad = tracking * inverse * (dot(force_grad, unit) * unit - force_grad)
        if world.theta_derivatives:
            theta_grad[K1] -= total(dot(force_grad, unit))
        for leader in range(len(work.leaders)):
            value, derivative, offset = _to_leader(world, work, position, leader, tick)
            position_grad += offset_adjoint(value, derivative, offset, force_grad)
        add(grad.position, j, position_grad)
