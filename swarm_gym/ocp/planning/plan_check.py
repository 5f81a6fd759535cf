"""The minimum principle for a swarm plan, from the simulator's adjoint."""

from typing import Any

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.ocp.framework.quadrature import Quadrature
from swarm_gym.ocp.framework.verdict import (
    NEGLIGIBLE_COST,
    Evidence,
    Report,
    Tolerances,
    judge,
)
from swarm_gym.ocp.planning.plan import Plan, checked_controls
from swarm_gym.ocp.planning.risk import tail_weights
from swarm_gym.scenario import Scenario
from swarm_gym.sim.ensemble import loss_of
from swarm_gym.sim.simulator import simulator_for

_NODES_AT_ONCE = 64
_DEFAULT = Tolerances()


def check_plan(plan: Plan, tolerances: Tolerances | None = None) -> Report:
    """Check a plan on the very problem that it was solved for."""
    share = plan.solver["share"]
    return check_swarm(plan.scenario, plan.controls, plan.quadrature, share, tolerances or _DEFAULT)


def check_swarm(
    scenario: Scenario,
    controls: Any,
    quadrature: Quadrature,
    share: float = 1.0,
    tolerances: Tolerances = _DEFAULT,
) -> Report:
    controls = checked_controls(scenario, controls)
    parts = [
        _node_terms(scenario, controls, quadrature.thetas[first : first + _NODES_AT_ONCE])
        for first in range(0, len(quadrature.weights), _NODES_AT_ONCE)
    ]
    losses, hamiltonians, slopes, costates = map(np.concatenate, zip(*parts, strict=True))
    weights = tail_weights(losses, quadrature.weights, share)
    running = scenario.effort_of(controls[:, None])
    cost, hamiltonian = float(weights @ losses + running.sum()), weights @ hamiltonians + running
    slope, rho = np.tensordot(weights, slopes, 1), scenario.effort
    best = (-slope / rho).clip(-1, 1) if rho else -np.sign(slope)
    gap = float(((slope + rho / 2 * (controls + best)) * (controls - best)).sum())
    variation = float(np.ptp(hamiltonian)) / 2
    hold = (
        float(np.abs(np.diff(controls, axis=0) * np.diff(slope, axis=0)).sum((1, 2)).max(initial=0))
        / 2
    )
    plateau = "plateau" if weights @ (losses * (losses > 0.9)) > cost / 2 else None
    evidence = Evidence(
        cost, scenario.horizon, gap, variation, hold, cost <= NEGLIGIBLE_COST, lambda: plateau
    )
    verdict, failures = judge(evidence, tolerances)
    times = np.arange(scenario.horizon, dtype=float)
    return Report(
        cost, times, hamiltonian, variation, gap, costates, weights, tolerances, failures, verdict
    )


def _node_terms(scenario: Scenario, controls: Array, thetas: Array) -> tuple[Array, ...]:
    simulator = simulator_for(scenario)
    runs = simulator.differentiate(thetas, controls[None], costates=True)
    survival = np.exp(-runs.hazard)[:, None, None]
    states = simulator.trajectory(thetas, controls[None])[:, :-1].reshape(-1, simulator.size)
    held = np.tile(controls, (len(thetas), 1, 1))
    rates = simulator.rates(states, thetas.repeat(scenario.horizon, 0), held)
    costates = survival * runs.costates
    hamiltonians = (costates * rates.reshape(costates.shape)).sum(-1)
    return loss_of(runs.hazard), hamiltonians, survival[..., None] * runs.controls, costates
