"""One substep of mutual damage, and its adjoint. θ ends with lambda_A and sigma_A."""

import math

from swarm_gym._checks import Array
from swarm_gym.sim.compiling import inline, kernel
from swarm_gym.sim.physics.contacts import (
    OTHER_SLOPES,
    OTHER_VALUES,
    SLOPES,
    SQUARES,
    VALUES,
    contact_count,
    contacts_of,
    settle,
    settle_points,
    tally,
)
from swarm_gym.sim.physics.special import TAIL_END, decay, tail, tail_and_slope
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
# Φ and its slope for each contact: damage is to the attackers, and threat to the defender.
_DAMAGE, _DAMAGE_SLOPE, _THREAT, _THREAT_SLOPE = VALUES, SLOPES, OTHER_VALUES, OTHER_SLOPES


@inline
def damage_reach(world: World, theta: Array) -> float:
    return math.sqrt(TAIL_END * max(world.sigma_D, theta[-1]))


@kernel
def _find_tails(squares: Array, sigma: float, slots: int, values: Array) -> None:
    for slot in range(0, slots, RUN):
        put(values, slot, tail(get_run(squares, slot) * (1 / sigma)))


@kernel
def _find_tails_and_slopes(
    squares: Array, sigma: float, slots: int, values: Array, slopes: Array
) -> None:
    for slot in range(0, slots, RUN):
        value, slope = tail_and_slope(get_run(squares, slot) * (1 / sigma))
        put(values, slot, value)
        put(slopes, slot, slope)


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
        factor, survival = load(doses, j), load(agents.survival, j)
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
    result, values = zeros(defender_weights), work.contact_values[row]
    for contact in contacts_of(work, j):
        result += splat(defender_weights, work.contacts[contact]) * get(values, contact)
    return result


@kernel
def _damage_attackers(world: World, work: Workspace, swarm: Side, guard: Side) -> None:
    """Half a substep's worth."""
    doses, rate = work.block_values[0], world.step / 2 * world.lambda_D
    for j in range(0, world.attackers, lanes(doses)):
        store(doses, j, rate * _weighted_sum(work, j, _DAMAGE, guard.survival))
    _take_doses(world, swarm, doses)


@inline
def exchange_damage(world: World, work: Workspace, theta: Array, swarm: Side, guard: Side) -> float:
    """Update both sides' survival, and return the HVU's added hazard."""
    lambda_a, sigma_a, width = theta[-2], theta[-1], lanes(swarm.survival)
    rows, doses, hvu_threats = work.contact_values, work.block_values[0], work.block_values[1]
    _find_tails(rows[SQUARES], world.sigma_D, contact_count(work), rows[_DAMAGE])
    _find_tails(rows[SQUARES], sigma_a, contact_count(work), rows[_THREAT])
    _measure_to_hvu(world, swarm, hvu_threats)
    _find_tails(hvu_threats, sigma_a, len(work.near), hvu_threats)
    _damage_attackers(world, work, swarm, guard)

    hvu_dose = zeros(swarm.survival)
    for j in range(0, world.attackers, width):
        survival = load(swarm.survival, j)
        store(swarm.midway, j, survival)
        hvu_dose += survival * load(hvu_threats, j)
        for contact in contacts_of(work, j):
            tally(work.tallies, work.contacts[contact], survival * get(rows[_THREAT], contact))
    settle(world, work.tallies, guard.dose)
    for k in range(0, world.defenders, width):
        store(doses, k, world.step * lambda_a * load(guard.dose, k))
        store(guard.dose, k, 0.0)
    _take_doses(world, guard, doses)

    _damage_attackers(world, work, swarm, guard)
    return world.step * lambda_a * total(hvu_dose)


@inline
def exchange_damage_adjoint(
    world: World,
    work: Workspace,
    theta: Array,
    swarm: Side,
    guard: Side,
    reached: tuple[Array, Array],
    hazard_bar: float,
    theta_bar: Array,
    swarm_bar: Side,
    guard_bar: Side,
) -> None:
    """`reached` is the forward pass's survival: the attackers' midway, the defenders' after.

    Derivatives are in log survival, where each update is a plain subtraction.
    """
    midway, guard_after = reached
    lambda_a, sigma_a, step = theta[-2], theta[-1], world.step
    half_rate, per_sigma_a, rows = step / 2 * world.lambda_D, 1 / sigma_a, work.contact_values
    squares, count = rows[SQUARES], contact_count(work)
    _find_tails_and_slopes(squares, world.sigma_D, count, rows[_DAMAGE], rows[_DAMAGE_SLOPE])
    _find_tails_and_slopes(squares, sigma_a, count, rows[_THREAT], rows[_THREAT_SLOPE])
    hvu_threats, hvu_slopes = work.block_values[0], work.block_values[1]
    _measure_to_hvu(world, swarm, hvu_threats)
    _find_tails_and_slopes(hvu_threats, sigma_a, len(work.near), hvu_threats, hvu_slopes)

    # The second half of the attackers' damage, and the HVU's.
    lambda_bar = log_sigma_bar = zeros(swarm.survival)
    hvu_step = hazard_bar * step
    for j in range(0, world.attackers, lanes(swarm.survival)):
        dose_bar = -half_rate * load(swarm_bar.survival, j)
        store(swarm_bar.dose, j, dose_bar)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            tally(work.tallies, k, splat(guard_after, k) * dose_bar * get(rows[_DAMAGE], contact))
        position, survival = load(swarm.position, j), load(midway, j)
        z = dot(position, position) * per_sigma_a
        dose = survival * load(hvu_threats, j)
        z_bar = hvu_step * lambda_a * survival * load(hvu_slopes, j)
        add(swarm_bar.survival, j, hvu_step * lambda_a * dose)
        add(swarm_bar.position, j, 2 * per_sigma_a * z_bar * position)
        lambda_bar += hvu_step * dose
        log_sigma_bar -= z * z_bar
    settle(world, work.tallies, guard_bar.survival)

    # The defenders' damage, the first half of the attackers', and every contact's distance.
    for j in range(0, world.attackers, lanes(swarm.survival)):
        position, exposure = load(swarm.position, j), -step * load(midway, j)
        by_lambda = exposure * _weighted_sum(work, j, _THREAT, guard_bar.survival)
        lambda_bar += by_lambda
        add(swarm_bar.survival, j, lambda_a * by_lambda)
        first_bar, second_bar = -half_rate * load(swarm_bar.survival, j), load(swarm_bar.dose, j)
        position_bar = zeros(swarm.position)
        for contact in contacts_of(work, j):
            k = work.contacts[contact]
            early_bar = splat(guard.survival, k) * first_bar
            tally(work.tallies, k, early_bar * get(rows[_DAMAGE], contact))
            damage_bar = early_bar + splat(guard_after, k) * second_bar
            threat_bar = lambda_a * per_sigma_a * exposure * splat(guard_bar.survival, k)
            by_damage = damage_bar * get(rows[_DAMAGE_SLOPE], contact) * (1 / world.sigma_D)
            by_threat = threat_bar * get(rows[_THREAT_SLOPE], contact)
            log_sigma_bar -= by_threat * get(rows[SQUARES], contact)
            offset_bar = 2.0 * (by_damage + by_threat) * (splat(guard.position, k) - position)
            tally(work.point_tallies, k, offset_bar)
            position_bar -= offset_bar
        add(swarm_bar.position, j, position_bar)
    settle(world, work.tallies, guard_bar.survival)
    settle_points(world, work.point_tallies, guard_bar.position)
    theta_bar[-2] += total(lambda_bar)
    theta_bar[-1] += total(log_sigma_bar) * per_sigma_a
