"""One substep of mutual damage, and its adjoint. θ ends with lambda_A and sigma_A."""

import math

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.contacts import (
    DERIVATIVES,
    OTHER_DERIVATIVES,
    OTHER_VALUES,
    SQUARES,
    VALUES,
    contact_count,
    contacts_of,
    settle,
    settle_points,
    tally,
)
from swarm_gym.sim.physics.special import TAIL_END, decay, tail, tail_and_derivative
from swarm_gym.sim.physics.workspace import Side, Workspace, World
from swarm_gym.sim.simd import (
    RUN,
    Pack,
    add,
    dot,
    get,
    get_run,
    if_less,
    lanes,
    load,
    put,
    splat,
    store,
    total,
    zeros,
)

# Survival below this becomes zero, which keeps slow denormal numbers out of the arithmetic.
_NEGLIGIBLE = 1e-20
# Φ and its derivative for each contact: damage is to the attackers, and threat to the defender.
_DAMAGE = VALUES
_DAMAGE_DERIVATIVE = DERIVATIVES
_THREAT = OTHER_VALUES
_THREAT_DERIVATIVE = OTHER_DERIVATIVES


@inline
def damage_reach(world: World, theta: Array) -> float:
    return math.sqrt(TAIL_END * max(world.sigma_D, theta[-1]))


@kernel
def _find_tails(squares: Array, sigma: float, slots: int, values: Array) -> None:
    for slot in range(0, slots, RUN):
        put(values, slot, tail(get_run(squares, slot) * (1 / sigma)))


@kernel
def _find_tails_and_derivatives(
    squares: Array, sigma: float, slots: int, values: Array, derivatives: Array
) -> None:
    for slot in range(0, slots, RUN):
        value, derivative = tail_and_derivative(get_run(squares, slot) * (1 / sigma))
        put(values, slot, value)
        put(derivatives, slot, derivative)


@inline
def _measure_to_hvu(world: World, swarm: Side, squares: Array) -> None:
    for j in range(0, world.attackers, lanes(squares)):
        position = load(swarm.position, j)
        store(squares, j, dot(position, position))


@kernel
def _take_doses(world: World, agents: Side, doses: Array) -> None:
    """Multiply each agent's survival by exp(-dose), and use up the doses."""
    width = lanes(doses)
    for slot in range(0, len(agents.survival) // width, RUN):
        put(doses, slot, decay(get_run(doses, slot)))
    for j in range(0, len(agents.survival), width):
        factor = load(doses, j)
        survival = load(agents.survival, j)
        if world.sampled:
            # Luck starts at 1 / uniform, so it stays above 1 with the right probability.
            luck = load(agents.luck, j) * factor
            store(agents.luck, j, if_less(1.0, luck, luck))
            store(agents.survival, j, if_less(1.0, luck, survival))
        else:
            store(agents.survival, j, if_less(_NEGLIGIBLE, survival * factor, survival * factor))


@inline
def _weighted_sum(work: Workspace, j: int, row: int, defender_weights: Array) -> Pack:
    """Over the contacts of block j."""
    result = zeros(defender_weights)
    values = work.contact_values[row]
    for contact in contacts_of(work, j):
        result += splat(defender_weights, work.contacts[contact]) * get(values, contact)
    return result


@kernel
def _damage_attackers(world: World, work: Workspace, swarm: Side, team: Side) -> None:
    """Half a substep's worth."""
    doses = work.block_values[0]
    rate = world.step / 2 * world.lambda_D
    for j in range(0, world.attackers, lanes(doses)):
        store(doses, j, rate * _weighted_sum(work, j, _DAMAGE, team.survival))
    _take_doses(world, swarm, doses)


@inline
def exchange_damage(world: World, work: Workspace, theta: Array, swarm: Side, team: Side) -> float:
    """Update both sides' survival, and return the HVU's added hazard."""
    lambda_a = theta[-2]
    sigma_a = theta[-1]
    width = lanes(swarm.survival)
    rows = work.contact_values
    doses = work.block_values[0]
    hvu_threats = work.block_values[1]
    _find_tails(rows[SQUARES], world.sigma_D, contact_count(work), rows[_DAMAGE])
    _find_tails(rows[SQUARES], sigma_a, contact_count(work), rows[_THREAT])
    _measure_to_hvu(world, swarm, hvu_threats)
    _find_tails(hvu_threats, sigma_a, len(work.near), hvu_threats)
    _damage_attackers(world, work, swarm, team)

    hvu_dose = zeros(swarm.survival)
    for j in range(0, world.attackers, width):
        survival = load(swarm.survival, j)
        store(swarm.midway, j, survival)
        hvu_dose += survival * load(hvu_threats, j)
        for contact in contacts_of(work, j):
            tally(work.tallies, work.contacts[contact], survival * get(rows[_THREAT], contact))
    settle(world, work.tallies, team.dose)
    for k in range(0, world.defenders, width):
        store(doses, k, world.step * lambda_a * load(team.dose, k))
        store(team.dose, k, 0.0)
    _take_doses(world, team, doses)

    _damage_attackers(world, work, swarm, team)
    return world.step * lambda_a * total(hvu_dose)


@inline
def exchange_damage_adjoint(
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    team: Side,
    reached: tuple[Array, Array],
    hazard_grad: float,
    theta_grad: Array,
    swarm_grad: Side,
    team_grad: Side,
) -> None:
    """`reached` is the forward pass's survival: the attackers' midway, the defenders' after.

    Derivatives are in log survival, where each update is a plain subtraction.
    """
    midway, team_after = reached
    lambda_a = theta[-2]
    sigma_a = theta[-1]
    step = world.step
    half_rate = step / 2 * world.lambda_D
    per_sigma_a = 1 / sigma_a
    rows = work.contact_values
    squares = rows[SQUARES]
    count = contact_count(work)
    _find_tails_and_derivatives(
        squares, world.sigma_D, count, rows[_DAMAGE], rows[_DAMAGE_DERIVATIVE]
    )
    _find_tails_and_derivatives(squares, sigma_a, count, rows[_THREAT], rows[_THREAT_DERIVATIVE])
    hvu_threats, hvu_derivatives = work.block_values[0], work.block_values[1]
    _measure_to_hvu(world, swarm, hvu_threats)
    _find_tails_and_derivatives(hvu_threats, sigma_a, len(work.near), hvu_threats, hvu_derivatives)

    # The second half of the attackers' damage, and the HVU's.
    lambda_grad = log_sigma_grad = zeros(swarm.survival)
    hvu_step = hazard_grad * step
    for j in range(0, world.attackers, lanes(swarm.survival)):
        dose_grad = -half_rate * load(swarm_grad.survival, j)
        store(swarm_grad.dose, j, dose_grad)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            tally(work.tallies, k, splat(team_after, k) * dose_grad * get(rows[_DAMAGE], contact))
        position = load(swarm.position, j)
        survival = load(midway, j)
        z = dot(position, position) * per_sigma_a
        dose = survival * load(hvu_threats, j)
        z_grad = hvu_step * lambda_a * survival * load(hvu_derivatives, j)
        add(swarm_grad.survival, j, hvu_step * lambda_a * dose)
        add(swarm_grad.position, j, 2 * per_sigma_a * z_grad * position)
        lambda_grad += hvu_step * dose
        log_sigma_grad -= z * z_grad
    settle(world, work.tallies, team_grad.survival)

    # The defenders' damage, the first half of the attackers', and every contact's distance.
    for j in range(0, world.attackers, lanes(swarm.survival)):
        position = load(swarm.position, j)
        exposure = -step * load(midway, j)
        block_lambda_grad = exposure * _weighted_sum(work, j, _THREAT, team_grad.survival)
        lambda_grad += block_lambda_grad
        add(swarm_grad.survival, j, lambda_a * block_lambda_grad)
        first_grad = -half_rate * load(swarm_grad.survival, j)
        second_grad = load(swarm_grad.dose, j)
        position_grad = zeros(swarm.position)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            early_grad = splat(team.survival, k) * first_grad
            tally(work.tallies, k, early_grad * get(rows[_DAMAGE], contact))
            damage_grad = early_grad + splat(team_after, k) * second_grad
            threat_grad = lambda_a * per_sigma_a * exposure * splat(team_grad.survival, k)
            from_damage = damage_grad * get(rows[_DAMAGE_DERIVATIVE], contact) * (1 / world.sigma_D)
            from_threat = threat_grad * get(rows[_THREAT_DERIVATIVE], contact)
            log_sigma_grad -= from_threat * get(rows[SQUARES], contact)
            offset_grad = 2.0 * (from_damage + from_threat) * (splat(team.position, k) - position)
            tally(work.point_tallies, k, offset_grad)
            position_grad -= offset_grad
        add(swarm_grad.position, j, position_grad)
    settle(world, work.tallies, team_grad.survival)
    settle_points(world, work.point_tallies, team_grad.position)
    theta_grad[-2] += total(lambda_grad)
    theta_grad[-1] += total(log_sigma_grad) * per_sigma_a
