"""A whole engagement: its continuous dynamics, and the simulator's own substep."""

from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.ocp.framework.definition import Problem
from swarm_gym.ocp.planning.objective import require_gradient
from swarm_gym.ocp.planning.symbolic import custom
from swarm_gym.ocp.planning.symbolic.forces import (
    FORCES,
    Agents,
    offsets,
    pair_force,
    softened,
    squared,
    summed,
)
from swarm_gym.scenario import Leader, Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.models import parameters_of
from swarm_gym.scenario.starts import Placement, cartesian
from swarm_gym.sim.hits import survivable_odds
from swarm_gym.sim.state import HVU_DAMAGE, TIME, side_offsets, side_size, state_size

_HVU = ca.DM.zeros(1, 3)


def _split(scenario: Scenario, state: Any) -> tuple[Agents, Agents, Any, Any]:
    def side(first: int, count: int) -> Agents:
        ends = [0, *side_offsets(count), side_size(count)]
        x, v, survival = ca.vertsplit(state[first : first + side_size(count)], ends)
        return Agents(ca.reshape(x, 3, count).T, ca.reshape(v, 3, count).T, survival)

    swarm = side(0, scenario.attackers)
    team = side(side_size(scenario.attackers), scenario.defenders)
    return swarm, team, state[HVU_DAMAGE], state[TIME]


def _join(swarm: Agents, team: Agents, damage: Any, time: Any) -> Any:
    return ca.veccat(*(part.T for part in (*swarm, *team)), damage, time)


def _leader_position(leader: Leader, time: Any) -> Any:
    position = ca.DM(leader.positions[0]).T
    legs = zip(leader.times, np.diff(leader.times), np.diff(leader.positions, axis=0), strict=False)
    for begins, lasts, move in legs:
        position = position + ca.fmin(ca.fmax((time - begins) / lasts, 0), 1) * ca.DM(move).T
    return position


def _constant(scenario: Scenario, theta: Any, name: str) -> Any:
    is_hidden = name in theta and name not in parameters_of(scenario.model)
    return theta[name] if is_hidden else getattr(scenario.constants, name)


def _survival(unhit: Any, hits: int) -> Any:
    return (
        unhit * (1 + survivable_odds(-ca.log(ca.fmax(unhit, 1e-300)), hits)) if hits > 1 else unhit
    )


def _loss(scenario: Scenario, damage: Any) -> Any:
    hits = scenario.constants.hvu_hits
    return -ca.expm1(ca.log1p(survivable_odds(damage, hits)) - damage)


def _acceleration(scenario: Scenario, swarm: Agents, team: Agents, time: Any, theta: Any) -> Any:
    softening = scenario.constants.softening
    one = ca.DM(1)
    if scenario.coupling == "decoupled":
        swarm, team = (s._replace(survival=ca.DM.ones(s.survival.shape)) for s in (swarm, team))
    outward = offsets(swarm.position, _HVU)
    total = summed(-_constant(scenario, theta, "K1") / softened(outward, softening), outward, one)
    for leader in scenario.leaders:
        law = leader.gain, leader.rest_range, leader.cutoff_range, scenario.constants.ramp
        away = offsets(swarm.position, _leader_position(leader, time))
        total += pair_force(away, one, law, softening)
    if not isinstance(scenario.model, str):
        return total + custom.forces(scenario.model, swarm, team, theta, scenario.constants)
    return total + FORCES[scenario.model](swarm, team, theta, scenario.constants)


def _damage(scenario: Scenario, swarm: Agents, team: Agents, theta: Any) -> tuple[Any, Any, Any]:
    """The rates on attackers (N, K), on defenders (K, N) and on the HVU (1, N)."""

    def rate(intensity: Any, sigma: Any, targets: Any) -> Any:
        square = squared(offsets(swarm.position, targets))
        if scenario.damage:
            return intensity * custom.damage(
                scenario.damage, square, sigma, scenario.constants.ramp
            )
        return intensity * (1 - ca.erf(square / sigma / np.sqrt(2))) / 2

    attack = (theta["lambda_A"], theta["sigma_A"])
    lambda_d, sigma_d = (_constant(scenario, theta, name) for name in ("lambda_D", "sigma_D"))
    fire = rate(lambda_d, sigma_d, team.position)
    return fire, rate(*attack, team.position).T, rate(*attack, _HVU).T


def _start(scenario: Scenario, theta: Any) -> Any:
    bearing = theta.get("bearing", 0)
    cos, sin = ca.cos(bearing), ca.sin(bearing)
    placement = Placement(scenario.attacker_start, scenario.attackers, scenario.priors)
    x = ca.DM(placement.offsets)
    for members, names, values in placement.moved:
        inside = np.zeros(scenario.attackers)
        inside[members] = 1
        distance, azimuth, rise = map(theta.get, names, values)
        x = x + ca.DM(inside) @ ca.horzcat(*cartesian(distance, azimuth, rise, ca))
    x = ca.horzcat(cos * x[:, 0] - sin * x[:, 1], sin * x[:, 0] + cos * x[:, 1], x[:, 2])
    y = ca.DM(scenario.defender_start.place("defenders", scenario.defenders))
    swarm, team = (Agents(p, ca.DM.zeros(p.shape), ca.DM.ones(p.size1())) for p in (x, y))
    return _join(swarm, team, 0, 0)


def _rates(scenario: Scenario, state: Any, control: Any, theta: Any) -> Any:
    """Here and in `_substep`, q and p are the chances of being unhit."""
    constants = scenario.constants
    (x, v, q), (y, w, p), _, time = _split(scenario, state)
    swarm = Agents(x, v, _survival(q, constants.attacker_hits))
    team = Agents(y, w, _survival(p, constants.defender_hits))
    fire, threat, on_hvu = _damage(scenario, swarm, team, theta)
    a = _acceleration(scenario, swarm, team, time, theta) - _constant(scenario, theta, "K2") * v
    b = constants.defender_thrust * ca.reshape(control, 3, -1).T - constants.defender_drag * w
    swarm_rates = Agents(_relative(scenario, v), a, -q * (fire @ team.survival))
    team_rates = Agents(_relative(scenario, w), b, -p * (threat @ swarm.survival))
    return _join(swarm_rates, team_rates, on_hvu @ swarm.survival, 1)


def _relative(scenario: Scenario, velocity: Any) -> Any:
    return velocity - ca.repmat(ca.DM(scenario.hvu_velocity).T, velocity.size1(), 1)


def _substep(scenario: Scenario, state: Any, control: Any, theta: Any) -> Any:
    constants = scenario.constants
    (x, v, q), (y, w, p), damage, time = _split(scenario, state)
    h = 1 / scenario.substeps

    def kicked(velocity: Any, acceleration: Any, drag: Any) -> Any:
        return ((1 - h * drag / 2) * velocity + h * acceleration) / (1 + h * drag / 2)

    x = x + h / 2 * _relative(scenario, v)
    y = y + h / 2 * _relative(scenario, w)
    swarm = Agents(x, v, _survival(q, constants.attacker_hits))
    team = Agents(y, w, _survival(p, constants.defender_hits))
    a = _acceleration(scenario, swarm, team, time + h / 2, theta)
    fire, threat, on_hvu = _damage(scenario, swarm, team, theta)
    q = q * ca.exp(-h / 2 * fire @ team.survival)
    midway = _survival(q, constants.attacker_hits)
    p = p * ca.exp(-h * threat @ midway)
    damage = damage + h * on_hvu @ midway
    q = q * ca.exp(-h / 2 * fire @ _survival(p, constants.defender_hits))
    v = kicked(v, a, _constant(scenario, theta, "K2"))
    w = kicked(w, constants.defender_thrust * ca.reshape(control, 3, -1).T, constants.defender_drag)
    x = x + h / 2 * _relative(scenario, v)
    y = y + h / 2 * _relative(scenario, w)
    return _join(Agents(x, v, q), Agents(y, w, p), damage, time + h)


def episode_cost(scenario: Scenario) -> Any:
    """A CasADi function of (flat controls, a row of θ): the cost, stepped as the kernels step."""
    require_gradient(scenario, "The symbolic model")
    state = ca.SX.sym("state", state_size(scenario.attackers, scenario.defenders))
    u = ca.SX.sym("u", 3 * scenario.defenders)
    p = ca.SX.sym("theta", len(scenario.prior))
    theta = dict(zip(scenario.prior, ca.vertsplit(p), strict=True))
    substep = ca.Function("substep", [state, u, p], [_substep(scenario, state, u, theta)])
    start = ca.Function("start", [p], [_start(scenario, theta)])

    controls = ca.MX.sym("controls", scenario.horizon * u.numel())
    row = ca.MX.sym("row", p.numel())
    ticks = np.arange(scenario.horizon).repeat(scenario.substeps)
    held = ca.reshape(controls, u.numel(), -1)[:, ticks]
    states = substep.mapaccum("episode", len(ticks), {"base": -1})(start(row), held, row)
    cost = scenario.effort / 2 * ca.sumsqr(controls) + _loss(scenario, states[HVU_DAMAGE, -1])
    return ca.Function("cost", [controls, row], [cost])


def swarm_problem(scenario: ScenarioLike) -> Problem:
    """State a small swarm's defence as a general `Problem`, in continuous time.

    Its state is laid out as `env.unwrapped.state.vector`. `sampled` coupling is refused.
    """
    chosen = load_scenario(scenario)
    require_gradient(chosen, "A Problem")
    return Problem(
        dynamics=lambda x, u, theta: _rates(chosen, x, u, theta),
        running_cost=lambda x, u, t, theta: chosen.effort / 2 * ca.sumsqr(u),
        terminal_cost=lambda x, theta: _loss(chosen, x[HVU_DAMAGE]),
        initial_state=lambda theta: _start(chosen, theta),
        control_bounds=[(-1, 1)] * (3 * chosen.defenders),
        horizon=chosen.horizon,
        prior=chosen.prior,
    )
