"""One substep (drift, kick, drift) and its adjoint. `physics` is from `kernels.episodes`.

Every model shares the forces of `_steer`: tracking the HVU, and following virtual leaders.
"""

from typing import Any

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.attrition.exchange import exchange_damage, exchange_damage_adjoint
from swarm_gym.sim.physics.contacts import find_contacts
from swarm_gym.sim.physics.pair_force import offset_adjoint, strength
from swarm_gym.sim.physics.workspace import DAMAGE, K1, K2, MOVING, Adjoint, Side, Workspace, World
from swarm_gym.sim.simd.arithmetic import dot, dot_plus, maximum, rsqrt, total
from swarm_gym.sim.simd.memory import add, lanes, load, splat, store
from swarm_gym.sim.simd.pack import Pack


@inline
def _to_leader(
    world: World, work: Workspace, position: Pack, leader: int, tick: int
) -> tuple[Pack, Pack, Pack]:
    """The pair force's strength and derivative, and the offset from the leader."""
    offset = position - splat(work.leader_paths[tick], leader)
    row = work.leaders[leader]
    law = row[0], row[1], row[2], world.smoothing
    value, derivative = strength(law, dot_plus(offset, offset, world.softening_squared), False)
    return value, derivative, offset


@inline
def _steer(world: World, work: Workspace, swarm: Side, tick: int) -> None:
    """Set the acceleration, to which the swarm model then adds."""
    tracking = work.theta[K1]
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        position = load(swarm.position, j)
        force = -tracking * rsqrt(dot_plus(position, position, world.softening_squared)) * position
        for leader in range(len(work.leaders)):
            value, _, offset = _to_leader(world, work, position, leader, tick)
            force += value * offset
        store(swarm.acceleration, j, force)


@inline
def _steer_adjoint(world: World, work: Workspace, adjoint: Adjoint, tick: int) -> None:
    swarm, grad = work.swarm, adjoint.swarm
    tracking = work.theta[K1]
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        position, force_grad = load(swarm.position, j), load(grad.acceleration, j)
        inverse = rsqrt(dot_plus(position, position, world.softening_squared))
        unit = inverse * position
        position_grad = tracking * inverse * (dot(force_grad, unit) * unit - force_grad)
        if world.theta_derivatives:
            adjoint.theta[K1] -= total(dot(force_grad, unit))
        for leader in range(len(work.leaders)):
            value, derivative, offset = _to_leader(world, work, position, leader, tick)
            position_grad += offset_adjoint(value, derivative, offset, force_grad)
        add(grad.position, j, position_grad)


@kernel
def copy_rows(source: Array, target: Array) -> None:
    for row in range(len(source)):
        for j in range(0, source.shape[1], lanes(source)):
            store(target[row], j, load(source[row], j))


@inline
def _kick_factors(step: float, drag: float, thrust: float) -> tuple[float, float]:
    """What the new velocity keeps of the old one, and takes from the acceleration."""
    return (1 - step * drag / 2) / (1 + step * drag / 2), thrust * step / (1 + step * drag / 2)


@inline
def _to_midpoint(world: World, work: Workspace, agents: Side) -> None:
    """Positions are relative to the HVU, and velocities are not."""
    hvu_velocity = splat(work.hvu_velocity, 0)
    weight = agents.survival if world.weighted else agents.presence
    for j in range(0, agents.counts[MOVING], lanes(weight)):
        add(agents.position, j, world.step / 2 * (load(agents.velocity, j) - hvu_velocity))
        store(agents.weight, j, load(weight, j))


@kernel
def _meet(physics: Any, world: World, work: Workspace) -> None:
    """Drift to the middle of the substep, and find who is in reach of whom."""
    _to_midpoint(world, work, work.swarm)
    _to_midpoint(world, work, work.team)
    push_reach = physics.model.defender_reach(world, work.theta)
    reach = maximum(physics.law.damage_reach(work.theta), push_reach)
    find_contacts(world, work, work.swarm, work.team, reach)


@inline
def _from_midpoint(world: World, work: Workspace, agents: Side, drag: float, thrust: float) -> None:
    hvu_velocity = splat(work.hvu_velocity, 0)
    keep, take = _kick_factors(world.step, drag, thrust)
    for j in range(0, agents.counts[MOVING], lanes(agents.weight)):
        velocity = keep * load(agents.velocity, j) + take * load(agents.acceleration, j)
        store(agents.velocity, j, velocity)
        add(agents.position, j, world.step / 2 * (velocity - hvu_velocity))


@kernel
def substep(physics: Any, world: World, work: Workspace, tick: int) -> float:
    """Advance the workspace, whose defender acceleration is the control. Return the HVU's dose."""
    swarm, team = work.swarm, work.team
    _meet(physics, world, work)
    _steer(world, work, swarm, tick)
    physics.model.add_forces(world, work)
    dose = exchange_damage(physics, world, work)
    _from_midpoint(world, work, swarm, work.theta[K2], 1.0)
    _from_midpoint(world, work, team, world.defender_drag, world.defender_thrust)
    return dose


@inline
def _from_midpoint_adjoint(
    world: World, agents: Side, grad: Side, drag: float, thrust: float
) -> None:
    keep, take = _kick_factors(world.step, drag, thrust)
    for j in range(0, agents.counts[MOVING], lanes(grad.weight)):
        velocity_grad = load(grad.velocity, j) + world.step / 2 * load(grad.position, j)
        store(grad.acceleration, j, take * velocity_grad)
        store(grad.velocity, j, keep * velocity_grad)
        store(grad.weight, j, 0.0)


@kernel
def _drag_derivative(world: World, swarm: Side, later_velocity: Array, grad: Side) -> float:
    """The drag is a force against the mean of the velocities before the kick and after it."""
    derivative = 0.0
    for j in range(0, swarm.counts[MOVING], lanes(swarm.weight)):
        velocity = 0.5 * (load(swarm.velocity, j) + load(later_velocity, j))
        derivative -= total(dot(velocity, load(grad.acceleration, j)))
    return derivative


@inline
def _to_midpoint_adjoint(physics: Any, world: World, agents: Side, grad: Side) -> None:
    for j in range(0, agents.counts[MOVING], lanes(grad.weight)):
        add(grad.velocity, j, world.step / 2 * load(grad.position, j))
        if world.weighted:
            share = physics.hits.fatal_share(agents, agents.state, DAMAGE, j)
            add(grad.unhit, j, share * load(agents.survival, j) * load(grad.weight, j))


@kernel
def substep_adjoint(
    physics: Any, world: World, work: Workspace, adjoint: Adjoint, damage_grad: float, tick: int
) -> None:
    """Carry the derivatives back over substep `tick`."""
    swarm = work.swarm
    team = work.team
    copy_rows(adjoint.swarm_tape[tick], swarm.state)
    copy_rows(adjoint.team_tape[tick], team.state)
    _meet(physics, world, work)

    _from_midpoint_adjoint(world, swarm, adjoint.swarm, work.theta[K2], 1.0)
    _from_midpoint_adjoint(world, team, adjoint.team, world.defender_drag, world.defender_thrust)
    if world.theta_derivatives:
        later_velocity = adjoint.swarm_tape[tick + 1][3:6]
        adjoint.theta[K2] += _drag_derivative(world, swarm, later_velocity, adjoint.swarm)
    exchange_damage_adjoint(physics, world, work, adjoint, damage_grad, tick)
    physics.model.add_forces_adjoint(world, work, adjoint)
    _steer_adjoint(world, work, adjoint, tick)
    _to_midpoint_adjoint(physics, world, swarm, adjoint.swarm)
    _to_midpoint_adjoint(physics, world, team, adjoint.team)
