"""`ocp.solve` calls an answer converged only if it is right, whatever the system and its units."""

import dataclasses
import itertools
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.common import SMALL
from support.textbook import (
    BRYSON_DENHAM,
    DOUBLE_INTEGRATOR,
    GAIN,
    UNSTABLE,
    in_units,
    lagging,
    lagging_cost,
    regulator,
    riccati,
    scalar,
    tracking,
)

from swarm_gym import ocp
from swarm_gym.ocp.framework import accuracy, equations, ipopt, transcription


def scipy_cost(problem, solution):
    def rates(t, y, u):
        x, u = ca.DM(y[:-1]), ca.DM(u)
        both = ca.vertcat(*problem.dynamics(x, u, {}), problem.running_cost(x, u, t, {}))
        return both.full().ravel()

    y = [*problem.initial_state({}), 0]
    for span, u in zip(itertools.pairwise(solution.times), solution.controls, strict=True):
        y = solve_ivp(rates, span, y, "LSODA", args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
    return y[-1]


@pytest.mark.parametrize("rate", [60, 115, 1e4, 1e8])
def test_a_stiff_system(rate):
    solution = ocp.solve(lagging(rate))
    assert solution.converged
    assert solution.cost == pytest.approx(lagging_cost(rate), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        regulator(lambda x, u, theta: [x[1], 900 * (u[0] - x[1] - x[1] ** 3 - x[0])], [1, 0], 1),
        regulator(lambda x, u, theta: [20 * x[1], u[0] - 20 * x[0]], [1, 0], 2),
        regulator(lambda x, u, theta: [x[0] ** 2 + u[0]], [1], 2),
    ],
    ids=["stiff and nonlinear", "fast", "escaping without control"],
)
def test_the_cost_is_that_of_scipys_integration(problem):
    solution = ocp.solve(problem, intervals=10)
    assert solution.converged
    assert solution.cost == pytest.approx(scipy_cost(problem, solution), rel=1e-5)


def test_an_unstable_system_has_riccatis_states_and_costates_throughout():
    solution = ocp.solve(UNSTABLE, intervals=150)
    cost, controls, states, costates = riccati(9.81, [0.1, 0], 15, 150)
    assert solution.converged
    assert "unstable" in solution.message
    assert solution.cost == pytest.approx(cost, rel=1e-6)
    assert solution.controls == pytest.approx(controls, abs=1e-6)
    assert solution.states[0] == pytest.approx(states, abs=1e-7)
    assert solution.costates[0] == pytest.approx(costates, abs=1e-6)


def test_a_mildly_unstable_system_is_refined_until_a_replay_agrees():
    problem = dataclasses.replace(UNSTABLE, horizon=3)
    solution = ocp.solve(problem, intervals=10)
    assert "unstable" not in solution.message
    assert solution.cost == pytest.approx(scipy_cost(problem, solution), rel=1e-6)


@pytest.mark.parametrize("step_time", [1, 1.07])
def test_a_cost_that_jumps_in_time(step_time):
    solution = ocp.solve(tracking(step_time, 2), intervals=10)
    times = np.linspace(0, 2, 400_001)[1::2]
    errors = np.interp(times, solution.times, solution.states[0, :, 0]) - (times >= step_time)
    assert solution.converged
    cost = 2 * np.mean(errors**2) + 0.2 * np.mean(solution.controls**2)
    assert solution.cost == pytest.approx(cost, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "units",
    [
        {"cost": 1e-12},
        {"cost": 1e12},
        {"state": 1e-10, "control": 1e9},
        {"state": 1e10, "control": 1e-12},
        {"constant": 1e8},
    ],
    ids=str,
)
@pytest.mark.parametrize("problem", [GAIN, DOUBLE_INTEGRATOR, BRYSON_DENHAM])
def test_units_do_not_change_the_control(problem, units):
    plain, scaled = (ocp.solve(each, 2, 12) for each in (problem, in_units(problem, **units)))
    assert scaled.converged
    assert scaled.controls / units.get("control", 1) == pytest.approx(plain.controls, abs=1e-5)


def test_a_tiny_optimum_within_wide_bounds():
    solution = ocp.solve(dataclasses.replace(GAIN, initial_state=lambda theta: [1.5e-9]), 3, 10)
    assert solution.converged
    assert solution.controls * 1e9 == pytest.approx(-0.2670623145, abs=1e-7)


def test_what_cannot_be_verified_is_not_converged(monkeypatch):
    monkeypatch.setattr(accuracy, "_MAX_SEGMENTS", 100)
    problem = regulator(lambda x, u, theta: [40 * x[1], u[0] - 40 * x[0]], [1, 0], 2)
    solution = ocp.solve(problem, intervals=10)
    assert (solution.status, solution.converged) == ("unverified", False)
    assert "finer integration" in ocp.check(problem, solution).failures[-1]


@pytest.mark.parametrize(
    "problem",
    [
        scalar(
            dynamics=lambda x, u, theta: u * ca.if_else(x > 0.47, 1, 3),
            running_cost=lambda x, u, t, theta: u**2 + x**2,
        ),
        scalar(
            running_cost=lambda x, u, t, theta: u**2 + ca.if_else(t > 0.5, 0.3, 0.9),
            terminal_equality=lambda x, theta: x,
            horizon=(0.1, 5),
        ),
    ],
    ids=["in the state", "in a time that is free"],
)
def test_a_jump_that_derivatives_miss_is_not_converged(problem):
    solution = ocp.solve(problem, intervals=20)
    assert solution.status == "unverified"
    assert "Smooth the jump" in solution.message
    assert solution.message in ocp.check(problem, solution).failures


def test_a_branch_without_a_jump_converges():
    problem = scalar(running_cost=lambda x, u, t, theta: u**2 + ca.if_else(x > 0.5, x - 0.25, x**2))
    assert ocp.solve(problem, intervals=20).converged


def test_single_shooting_finds_what_multiple_shooting_does(monkeypatch):
    problem = dataclasses.replace(GAIN, control_constraint=lambda u: u >= -0.25, horizon=(1, 4))
    expected = ocp.solve(problem, 3, 10)
    monkeypatch.setattr(transcription, "_NEWTON_OPERATIONS", 0)
    monkeypatch.setattr(transcription, "_NEWTON_STATES", 0)
    monkeypatch.delattr(transcription, "_multiple_shooting")
    solution = ocp.solve(problem, 3, 10)
    assert solution.converged
    assert solution.times == pytest.approx(expected.times)
    assert solution.costates == pytest.approx(expected.costates, abs=1e-6)


@pytest.mark.parametrize("looks", [0, 30, 100, 200, 400])
def test_time_may_run_out_at_any_point(monkeypatch, looks):
    count = itertools.count()

    def check(clock):
        if next(count) >= looks and clock.deadline < np.inf:
            raise equations.OutOfTime

    monkeypatch.setattr(equations.Clock, "check", check)
    solution = ocp.solve(lagging(115), intervals=20, time_budget=1000)
    assert solution.status == "time_budget"
    assert np.isfinite(solution.controls).all()
    assert next(count) <= looks + 3


def test_a_large_problem_is_not_built_past_its_budget(monkeypatch):
    monkeypatch.delattr(ca, "nlpsol")
    problem = ocp.swarm_problem(SMALL.replace(attackers=8, defenders=2))
    solution = ocp.solve(problem, time_budget=1e-3)
    assert solution.status == "time_budget"
    assert solution.states.shape == (256, 51, 72)


def test_ipopt_keeps_the_deadline_where_the_watcher_is_not_asked(monkeypatch):
    monkeypatch.setattr(ipopt, "time", SimpleNamespace(monotonic=lambda: 0.0))
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": x[0], "g": ca.sumsqr(x) ** 2 + 1}
    outcome = ipopt.Driver(1e-9).run(nlp, {"x0": [30, 1], "ubg": 0}, {})
    assert (outcome.status, outcome.ipopt_status) == ("time_budget", "Maximum_WallTime_Exceeded")


def test_an_options_file_in_the_working_directory_is_not_read(capfd):
    Path("ipopt.opt").write_text("max_iter 1\nprint_level 5\nobj_scaling_factor -1\n")
    assert ocp.solve(GAIN, 3, 5).cost == pytest.approx(0.6175816024, abs=1e-9)
    assert capfd.readouterr() == ("", "")
