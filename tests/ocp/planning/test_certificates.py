"""Optima of the smooth problem, and the verdict on swarm plans."""

import dataclasses

import numpy as np
import pytest
from support.common import FLAGSHIP, scripted_controls

from swarm_gym import load_plan, load_scenario, ocp, simulate
from swarm_gym.ocp.planning.node_count import choose_nodes
from swarm_gym.scenario import Group, Leader, Start
from swarm_gym.scenario.catalog import SMOOTH

SMALL_ID = "SwarmDefenseSmall-v0"
GENTLE = load_scenario(SMALL_ID)


@pytest.fixture(scope="module")
def nominal():
    return ocp.solve_swarm(SMALL_ID, [])


@pytest.mark.slow
def test_the_small_problem_is_certified_with_the_defaults():
    plan = ocp.solve_swarm(SMALL_ID)
    report = ocp.check(plan)
    assert (plan.converged, report.verdict, report.own_nodes_only) == (True, "stationary", False)
    assert report.relative_gap < 1e-4
    assert report.cost == pytest.approx(plan.cost, rel=1e-12)
    assert report.fresh.cost <= 0.0240
    assert ocp.check(SMALL_ID, plan.controls).gap == report.gap
    assert plan.cost == pytest.approx(load_plan("robust", SMALL_ID).cost, rel=1e-4)


@pytest.mark.slow
def test_the_shipped_plan_for_100_agents_is_stationary_on_fresh_theta():
    plan = load_plan("robust", SMOOTH)
    report = ocp.check(plan)
    assert (plan.converged, report.verdict) == (True, "stationary")
    assert report.relative_gap < 1e-4
    assert report.fresh.nodes == 1024
    assert report.fresh.cost <= 0.104
    assert report.fresh.relative_gap < 1e-3


@pytest.mark.parametrize("env_id", [SMOOTH, SMALL_ID])
def test_the_shipped_nominal_plans_are_stationary_for_their_own_theta_only(env_id):
    plan = load_plan("nominal", env_id)
    assert (plan.converged, ocp.check(plan).verdict) == (True, "stationary")
    assert ocp.check(env_id, plan, ["h0"], 3).verdict == "not stationary"


@pytest.mark.slow
def test_the_back_ends_agree_on_the_small_problem():
    fast, symbolic = (
        ocp.solve_swarm(SMALL_ID, nodes=4, backend=backend) for backend in ("numba", "symbolic")
    )
    assert (fast.status, symbolic.status) == ("converged", "converged")
    assert fast.cost == pytest.approx(symbolic.cost, rel=1e-7)
    assert fast.controls == pytest.approx(symbolic.controls, abs=1e-3)


@pytest.mark.slow
def test_a_plan_that_has_learned_its_nodes_is_reported_as_that():
    report = ocp.check(ocp.solve_swarm(SMALL_ID, nodes=4, search_steps=100))
    assert (report.verdict, report.own_nodes_only) == ("stationary", True)
    assert report.fresh.relative_gap > 0.01
    assert "own nodes only" in report.qualified_verdict
    assert "own nodes only" in report.remarks[-1]
    assert report.summary()["own_nodes_only"]


def test_an_optimum_on_the_bounds_is_certified():
    late = GENTLE.replace(effort=1e-3, horizon=10, defender_start=Start([Group((-4, 0, 0), 1)]))
    plan = ocp.solve_swarm(late, [], search_steps=100)
    report = ocp.check(plan)
    assert (abs(plan.controls) > 0.9999).sum() >= 2
    assert (plan.status, report.verdict) == ("converged", "stationary")
    assert report.relative_gap < 1e-4


@pytest.mark.slow
def test_the_hamiltonian_is_the_slope_of_the_optimal_cost_in_the_horizon():
    """The slope comes from forward runs at three horizons, and H from the adjoint at one."""
    plans = [ocp.solve_swarm(GENTLE.replace(horizon=t), [], search_steps=100) for t in (19, 20, 21)]
    assert all(plan.converged for plan in plans)
    hamiltonian = ocp.check(plans[1]).hamiltonian
    slope = (plans[2].cost - plans[0].cost) / 2
    # While the swarm passes, holding u for a whole step shifts H.
    assert hamiltonian[10:] == pytest.approx(np.full(10, slope), rel=0.03)


def test_a_nudged_optimum_is_not_stationary(nominal):
    assert ocp.check(nominal).verdict == "stationary"
    report = ocp.check(dataclasses.replace(nominal, controls=0.97 * nominal.controls))
    assert (report.verdict, report.passed) == ("not stationary", False)


def test_the_gap_is_the_fall_of_the_linearised_cost(nominal):
    controls, rho = 0.5 * nominal.controls, GENTLE.effort
    slope = simulate(nominal.scenario, controls, gradient=True).gradient[0] - rho * controls
    tried = np.linspace(-1, 1, 2001)[:, None, None, None]
    falls = slope * (controls - tried) + rho / 2 * (controls**2 - tried**2)
    assert ocp.check(nominal.scenario, controls).gap == pytest.approx(falls.max(0).sum(), rel=1e-4)


def test_h_is_not_held_constant_under_a_moving_leader():
    led = GENTLE.replace(leaders=[Leader([0, 20], [(8, 4, 0), (0, -4, 0)], 2, 1, 9)])
    report = ocp.check(ocp.solve_swarm(led, [], search_steps=100))
    assert report.verdict == "stationary"
    assert report.variation > 2 * report.tolerances.relative_hamiltonian * report.cost / 20


@pytest.mark.parametrize("sign", [1, -1])
def test_flying_away_is_degenerate(sign):
    scenario = load_scenario("SwarmDefenseFrontal-v0").replace(prior={"lambda_A": 0.001})
    report = ocp.check(scenario, np.full(scenario.control_shape, sign), [])
    assert 0.5 < report.cost < 0.7
    assert (report.verdict, report.passed) == ("degenerate", False)


@pytest.mark.parametrize(
    ("controls", "verdicts"),
    [
        (lambda: scripted_controls("hold"), ["degenerate"]),
        (lambda: np.full((45, 10, 3), 0.2), ["degenerate"]),
        (lambda: scripted_controls("cage"), ["not stationary"]),
        (lambda: load_plan("nominal").controls, ["not stationary", "chaotic"]),
    ],
    ids=["hold", "constant", "cage", "nominal"],
)
def test_the_check_fails_what_is_not_optimal(controls, verdicts):
    report = ocp.check(FLAGSHIP, controls(), ["d0"], 5)
    assert not report.passed
    assert report.verdict in verdicts


def test_a_cost_near_zero_passes_as_negligible_and_not_as_stationary():
    report = ocp.check(load_plan("nominal"))
    assert (report.verdict, report.passed) == ("negligible", True)
    assert report.relative_gap > 1


@pytest.mark.slow
def test_the_number_of_nodes_grows_until_the_hamiltonian_settles():
    trials = choose_nodes(
        lambda nodes: ocp.solve_swarm(GENTLE, ["h0"], nodes, search_steps=50), (1, 2, 8, 16)
    )
    assert [trial.settled for trial in trials] == [False, False, True]
    assert all(trial.own.passed for trial in trials)
    assert trials[0].discrepancy > 10 * trials[-1].discrepancy


def test_a_symmetric_plan_is_a_saddle_that_is_left(monkeypatch):
    """Two defenders that start together stay together, but should take one side each."""
    scenario = (
        load_scenario("SwarmDefenseSmall-v0")
        .with_uncertain([])
        .replace(
            attackers=2,
            attacker_start=Start(positions=[(1, 6, 0), (1, -6, 0)]),
            defender_start=Start(positions=[(1, 0, 0)] * 2),
        )
    )
    from_rest = {"initial": np.zeros(scenario.control_shape), "search_steps": 0}
    plan = ocp.solve_swarm(scenario, **from_rest)
    assert ocp.check(plan).verdict == "stationary"
    monkeypatch.setattr("swarm_gym.ocp.planning.solve.shooting._SADDLE_GAIN", np.inf)
    saddle = ocp.solve_swarm(scenario, **from_rest)
    assert saddle.converged
    assert ocp.check(saddle).verdict == "not a minimum"
    assert plan.cost < 0.5 * saddle.cost
