"""One substep (drift, kick, drift) and its adjoint. `model` is a module of `sim.physics.models`."""

from typing import Any

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.attrition import damage_reach, exchange_damage, exchange_damage_adjoint
from swarm_gym.sim.physics.blocks import update_boxes
from swarm_gym.sim.physics.contacts import find_contacts
from swarm_gym.sim.physics.steering import steer, steer_adjoint
from swarm_gym.sim.physics.workspace import Adjoint, Side, Workspace, World
from swarm_gym.sim.simd import add, lanes, load, store

DEFENDER_DRAG = 1.0


@kernel
def copy_rows(source: Array, target: Array) -> None:
    for row in range(len(source)):
        for j in range(0, source.shape[1], lanes(source)):
            store(target[row], j, load(source[row], j))


@inline
def _add_scaled(target: Array, scale: float, source: Array) -> None:
    for j in range(0, target.shape[-1], lanes(target)):
        add(target, j, scale * load(source, j))


@inline
def _kick_factors(step: float, drag: float) -> tuple[float, float]:
    """What the new velocity keeps of the old one, and takes from the acceleration."""
    return (1 - step * drag / 2) / (1 + step * drag / 2), step / (1 + step * drag / 2)


@inline
def _to_midpoint(world: World, agents: Side) -> None:
    _add_scaled(agents.position, world.step / 2, agents.velocity)
    weight = agents.survival if world.weighted else agents.presence
    for j in range(0, len(weight), lanes(weight)):
        store(agents.weight, j, load(weight, j))


@kernel
def _meet(model: Any, world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> None:
    """Drift to the middle of the substep, and find who is in reach of whom."""
    _to_midpoint(world, swarm)
    _to_midpoint(world, team)
    update_boxes(work, swarm.position)
    reach = max(damage_reach(world, theta), model.defender_reach(world, theta))
    find_contacts(world, work, swarm, team, reach)


@inline
def _from_midpoint(world: World, agents: Side, drag: float) -> None:
    keep, take = _kick_factors(world.step, drag)
    for j in range(0, len(agents.weight), lanes(agents.weight)):
        velocity = keep * load(agents.velocity, j) + take * load(agents.acceleration, j)
        store(agents.velocity, j, velocity)
        add(agents.position, j, world.step / 2 * velocity)


@kernel
def substep(model: Any, world: World, work: Workspace, theta: Array, tick: int) -> float:
    """Advance the workspace, whose defender acceleration is the control; return added hazard."""
    swarm, team = work.swarm, work.team
    _meet(model, world, work, theta, swarm, team)
    steer(world, work, swarm, tick)
    model.add_forces(world, work, theta, swarm, team)
    hazard = exchange_damage(world, work, theta, swarm, team)
    _from_midpoint(world, swarm, world.K2)
    _from_midpoint(world, team, DEFENDER_DRAG)
    return hazard


@inline
def _from_midpoint_adjoint(world: World, grad: Side, drag: float) -> None:
    keep, take = _kick_factors(world.step, drag)
    for j in range(0, len(grad.weight), lanes(grad.weight)):
        velocity_grad = load(grad.velocity, j) + world.step / 2 * load(grad.position, j)
        store(grad.acceleration, j, take * velocity_grad)
        store(grad.velocity, j, keep * velocity_grad)
        store(grad.weight, j, 0.0)


@inline
def _to_midpoint_adjoint(world: World, agents: Side, grad: Side) -> None:
    _add_scaled(grad.velocity, world.step / 2, grad.position)
    if world.weighted:
        for j in range(0, len(grad.weight), lanes(grad.weight)):
            add(grad.survival, j, load(agents.survival, j) * load(grad.weight, j))


@kernel
def substep_adjoint(
    model: Any,
    world: World,
    work: Workspace,
    adjoint: Adjoint,
    theta: Array,
    theta_grad: Array,
    hazard_grad: float,
    tick: int,
) -> None:
    """Carry the derivatives back over substep `tick`."""
    swarm = work.swarm
    team = work.team
    swarm_grad = adjoint.swarm
    team_grad = adjoint.team
    copy_rows(adjoint.swarm_tape[tick], swarm.state)
    copy_rows(adjoint.team_tape[tick], team.state)
    reached = adjoint.swarm_tape[tick + 1, 7], adjoint.team_tape[tick + 1, 6]
    _meet(model, world, work, theta, swarm, team)

    _from_midpoint_adjoint(world, swarm_grad, world.K2)
    _from_midpoint_adjoint(world, team_grad, DEFENDER_DRAG)
    exchange_damage_adjoint(
        world, work, theta, swarm, team, reached, hazard_grad, theta_grad, swarm_grad, team_grad
    )
    model.add_forces_adjoint(world, work, theta, swarm, team, theta_grad, swarm_grad, team_grad)
    steer_adjoint(world, work, swarm, swarm_grad, tick)
    _to_midpoint_adjoint(world, swarm, swarm_grad)
    _to_midpoint_adjoint(world, team, team_grad)
