"""One substep of mutual damage, and its adjoint. `physics` brings the law and the rule of hits."""

from typing import Any

from swarm_gym.common.checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.blocks import block_count
from swarm_gym.sim.physics.contacts import contacts_of, settle, settle_points, tally
from swarm_gym.sim.physics.workspace import (
    DAMAGE,
    EARLIER_DAMAGE,
    LAMBDA_A,
    LAMBDA_D,
    LIVING,
    MIDWAY,
    SIGMA_A,
    SIGMA_D,
    Adjoint,
    Side,
    Workspace,
    World,
)
from swarm_gym.sim.simd.arithmetic import dot, total
from swarm_gym.sim.simd.memory import add, get, get_run, lanes, load, put, splat, store, zeros
from swarm_gym.sim.simd.pack import RUN, Pack

# The rows of `work.contact_values`. Fire is the defender's law, and threat the attackers'.
_FIRE, _FIRE_DERIVATIVE, _THREAT, _THREAT_DERIVATIVE = range(4)


@kernel
def _find_law(physics: Any, known: Any, squares: Array, slots: int, values: Array) -> None:
    for slot in range(0, slots, RUN):
        put(values, slot, physics.law.value(known, get_run(squares, slot)))


@kernel
def _find_law_and_derivative(
    physics: Any, known: Any, squares: Array, slots: int, rows: Array
) -> None:
    """They go into the first two `rows`."""
    for slot in range(0, slots, RUN):
        value, derivative = physics.law.value_and_derivative(known, get_run(squares, slot))
        put(rows[0], slot, value)
        put(rows[1], slot, derivative)


@inline
def _measure_to_hvu(swarm: Side, squares: Array) -> None:
    for j in range(0, swarm.counts[LIVING], lanes(squares)):
        position = load(swarm.position, j)
        store(squares, j, dot(position, position))


@inline
def _weighted_sum(work: Workspace, j: int, row: int, defender_weights: Array) -> Pack:
    """Over the contacts of block j."""
    result = zeros(defender_weights)
    values = work.contact_values[row]
    for contact in contacts_of(work, j):
        result += splat(defender_weights, work.contacts[contact]) * get(values, contact)
    return result


@kernel
def _damage_attackers(physics: Any, world: World, work: Workspace) -> None:
    """Half a substep's worth."""
    doses = work.block_values[0]
    rate = world.step / 2 * work.theta[LAMBDA_D]
    for j in range(0, work.swarm.counts[LIVING], lanes(doses)):
        store(doses, j, rate * _weighted_sum(work, j, _FIRE, work.team.survival))
    physics.hits.take_doses(world, work.swarm, doses)


@inline
def exchange_damage(physics: Any, world: World, work: Workspace) -> float:
    """Update both sides' survival, and return the HVU's added damage."""
    swarm = work.swarm
    team = work.team
    lambda_a = work.theta[LAMBDA_A]
    width = lanes(swarm.survival)
    rows = work.contact_values
    doses = work.block_values[0]
    hvu_threats = work.block_values[1]
    blocks = block_count(swarm, LIVING)
    count = work.contact_ends[blocks]
    fire = physics.law.prepare(world, work, SIGMA_D)
    threat = physics.law.prepare(world, work, SIGMA_A)
    _find_law(physics, fire, work.contact_squares, count, rows[_FIRE])
    _find_law(physics, threat, work.contact_squares, count, rows[_THREAT])
    _measure_to_hvu(swarm, hvu_threats)
    _find_law(physics, threat, hvu_threats, blocks, hvu_threats)
    _damage_attackers(physics, world, work)

    hvu_dose = zeros(swarm.survival)
    for j in range(0, swarm.counts[LIVING], width):
        survival = load(swarm.survival, j)
        store(swarm.midway, j, survival)
        hvu_dose += survival * load(hvu_threats, j)
        for contact in contacts_of(work, j):
            tally(work.tallies, work.contacts[contact], survival * get(rows[_THREAT], contact))
    settle(world, work.tallies, team.dose)
    for k in range(0, world.defenders, width):
        store(doses, k, world.step * lambda_a * load(team.dose, k))
        store(team.dose, k, 0.0)
    physics.hits.take_doses(world, team, doses)

    _damage_attackers(physics, world, work)
    return world.step * lambda_a * total(hvu_dose)


@kernel
def _settle_fire_adjoint(
    physics: Any, world: World, work: Workspace, team_rows: Array, team_grad: Side
) -> None:
    """The tallies hold the derivatives in each defender's log survival, but for lambda_D."""
    settle(world, work.tallies, team_grad.dose)
    for k in range(0, world.defenders, lanes(team_grad.dose)):
        share = physics.hits.fatal_share(work.team, team_rows, DAMAGE, k)
        add(team_grad.unhit, k, work.theta[LAMBDA_D] * share * load(team_grad.dose, k))
        store(team_grad.dose, k, 0.0)


@inline
def _hvu_damage_adjoint(
    physics: Any, world: World, work: Workspace, adjoint: Adjoint, damage_grad: float, tick: int
) -> None:
    swarm, grad = work.swarm, adjoint.swarm
    swarm_after = adjoint.swarm_tape[tick + 1]
    threat = physics.law.prepare(world, work, SIGMA_A)
    values, derivatives = work.block_values[0], work.block_values[1]
    _measure_to_hvu(swarm, values)
    blocks = block_count(swarm, LIVING)
    _find_law_and_derivative(physics, threat, values, blocks, work.block_values)
    lambda_a = work.theta[LAMBDA_A]
    for j in range(0, swarm.counts[LIVING], lanes(values)):
        position = load(swarm.position, j)
        rate_grad = damage_grad * world.step * load(swarm_after[MIDWAY], j)
        share = physics.hits.fatal_share(swarm, swarm_after, EARLIER_DAMAGE, j)
        add(grad.unhit, j, lambda_a * share * rate_grad * load(values, j))
        add(grad.position, j, 2 * lambda_a * rate_grad * load(derivatives, j) * position)
        if world.theta_derivatives:
            square = dot(position, position)
            change = physics.law.sigma_derivative(threat, square, load(derivatives, j))
            adjoint.theta[LAMBDA_A] += total(rate_grad * load(values, j))
            adjoint.theta[SIGMA_A] += lambda_a * total(rate_grad * change)


@inline
def _contact_theta_adjoint(
    physics: Any, world: World, work: Workspace, adjoint: Adjoint, contact: int, rate_grads: Any
) -> None:
    """`rate_grads` has the derivatives in the rate of fire, and in that of the threat."""
    rows = work.contact_values
    square = get(work.contact_squares, contact)
    laws = (
        (LAMBDA_D, SIGMA_D, _FIRE, _FIRE_DERIVATIVE),
        (LAMBDA_A, SIGMA_A, _THREAT, _THREAT_DERIVATIVE),
    )
    for side in range(2):
        rate, sigma, values, derivatives = laws[side]
        known = physics.law.prepare(world, work, sigma)
        change = physics.law.sigma_derivative(known, square, get(rows[derivatives], contact))
        adjoint.theta[rate] += total(rate_grads[side] * get(rows[values], contact))
        adjoint.theta[sigma] += work.theta[rate] * total(rate_grads[side] * change)


@inline
def exchange_damage_adjoint(
    physics: Any, world: World, work: Workspace, adjoint: Adjoint, damage_grad: float, tick: int
) -> None:
    """Derivatives are in the log of being unhit, where each update is a plain subtraction."""
    swarm, swarm_grad = work.swarm, adjoint.swarm
    team, team_grad = work.team, adjoint.team
    swarm_after, team_after = adjoint.swarm_tape[tick + 1], adjoint.team_tape[tick + 1]
    later_survival = team_after[team.survival_row]
    lambda_a = work.theta[LAMBDA_A]
    lambda_d = work.theta[LAMBDA_D]
    step = world.step
    rows = work.contact_values
    squares = work.contact_squares
    count = work.contact_ends[block_count(swarm, LIVING)]
    fire = physics.law.prepare(world, work, SIGMA_D)
    threat = physics.law.prepare(world, work, SIGMA_A)
    _find_law_and_derivative(physics, fire, squares, count, rows[_FIRE:])
    _find_law_and_derivative(physics, threat, squares, count, rows[_THREAT:])

    # The second half of the attackers' damage, and the HVU's.
    for j in range(0, swarm.counts[LIVING], lanes(squares)):
        second_grad = -step / 2 * load(swarm_grad.unhit, j)
        store(swarm_grad.dose, j, second_grad)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            late_grad = splat(later_survival, k) * second_grad
            tally(work.tallies, k, late_grad * get(rows[_FIRE], contact))
    _settle_fire_adjoint(physics, world, work, team_after, team_grad)
    _hvu_damage_adjoint(physics, world, work, adjoint, damage_grad, tick)

    # The defenders' damage, the first half of the attackers', and every contact's distance.
    for j in range(0, swarm.counts[LIVING], lanes(squares)):
        position = load(swarm.position, j)
        exposure = -step * load(swarm_after[MIDWAY], j)
        share = physics.hits.fatal_share(swarm, swarm_after, EARLIER_DAMAGE, j)
        harm_grad = exposure * _weighted_sum(work, j, _THREAT, team_grad.unhit)
        add(swarm_grad.unhit, j, lambda_a * share * harm_grad)
        first_grad = -step / 2 * load(swarm_grad.unhit, j)
        second_grad = load(swarm_grad.dose, j)
        position_grad = zeros(swarm.position)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            early_grad = splat(team.survival, k) * first_grad
            tally(work.tallies, k, early_grad * get(rows[_FIRE], contact))
            fire_grad = early_grad + splat(later_survival, k) * second_grad
            threat_grad = exposure * splat(team_grad.unhit, k)
            from_fire = 2 * lambda_d * fire_grad * get(rows[_FIRE_DERIVATIVE], contact)
            from_threat = 2 * lambda_a * threat_grad * get(rows[_THREAT_DERIVATIVE], contact)
            offset_grad = (from_fire + from_threat) * (splat(team.position, k) - position)
            tally(work.point_tallies, k, offset_grad)
            position_grad -= offset_grad
            if world.theta_derivatives:
                rate_grads = fire_grad, threat_grad
                _contact_theta_adjoint(physics, world, work, adjoint, contact, rate_grads)
        add(swarm_grad.position, j, position_grad)
    _settle_fire_adjoint(physics, world, work, team.state, team_grad)
    settle_points(world, work.point_tallies, team_grad.position)
