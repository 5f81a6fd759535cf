"""Points that meet the first-order conditions on some grid, and are no optimum of the problem."""

import dataclasses
import math

import casadi as ca
import numpy as np
import pytest
from support.textbook import FREE, GAIN, LEAST_TIME, scalar

from swarm_gym import ocp

BLOCH = ocp.Problem(
    dynamics=lambda x, u, theta: [
        u[0] * x[2] - theta["w"] * x[1],
        theta["w"] * x[0] - u[1] * x[2],
        u[1] * x[1] - u[0] * x[0],
    ],
    terminal_cost=lambda x, theta: 1 + x[2],
    initial_state=lambda theta: [0, 0, 1],
    control_bounds=[(-2, 2)] * 2,
    horizon=2 * math.pi,
    prior={"w": (-1, 1)},
)
# It flies along the line between two places where the target may be. x3 is the hazard of detection.
SEARCHER = ocp.Problem(
    dynamics=lambda x, u, theta: [
        ca.cos(x[2]),
        ca.sin(x[2]),
        u[0],
        2 * ca.exp(-((x[0] - 2) ** 2) - (x[1] - theta["y"]) ** 2),
    ],
    running_cost=lambda x, u, t, theta: 0.01 * u[0] ** 2,
    terminal_cost=lambda x, theta: ca.exp(-x[3]),
    initial_state=lambda theta: [0, 0, 0, 0],
    control_bounds=[(-2, 2)],
    horizon=8,
    prior={"y": (-2, 2)},
)
INFLECTION = scalar(
    running_cost=lambda x, u, t, theta: x[0] ** 3, initial_state=lambda theta: [0], horizon=1
)
SADDLES = {
    "maximum": (
        dataclasses.replace(BLOCH, running_cost=lambda x, u, t, theta: ca.sumsqr(u) / 100),
        0.1,
    ),
    "symmetry": pytest.param(SEARCHER, 0.3, marks=pytest.mark.slow),
    "inflection": (INFLECTION, -0.25 + 1e-6),
    "other inflection": (
        dataclasses.replace(INFLECTION, running_cost=lambda x, u, t, theta: -(x[0] ** 3)),
        -0.25 + 1e-6,
    ),
}


@pytest.mark.parametrize(("problem", "reached"), SADDLES.values(), ids=SADDLES)
def test_a_saddle_is_left_and_never_passed(problem, reached):
    at_rest = ocp.check(problem, np.zeros((20, len(problem.control_bounds))), nodes=4)
    assert (at_rest.passed, at_rest.verdict) == (False, "not a minimum")
    solution = ocp.solve(problem, 4, 20)
    assert solution.converged
    assert solution.cost < reached
    assert ocp.check(problem, solution).passed


@pytest.mark.slow
def test_a_maximum_is_left_though_the_minimum_is_too_flat_to_reach():
    assert ocp.solve(BLOCH, 4, 20, max_iterations=50).cost < 0.01


def test_a_local_minimum_passes_though_another_is_lower():
    wells = scalar(
        running_cost=lambda x, u, t, theta: 0.01 * u[0] ** 2,
        terminal_cost=lambda x, theta: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + 1,
        control_bounds=[(-2, 2)],
    )
    solution = ocp.solve(wells, intervals=10)
    assert solution.states[0, -1, 0] > 0.9
    assert ocp.check(wells, solution).verdict == "stationary"
    assert ocp.solve(wells, intervals=10, initial=-np.ones((10, 1))).cost < solution.cost - 0.5


def around(outside):
    return ocp.Problem(
        dynamics=lambda x, u, theta: u,
        running_cost=lambda x, u, t, theta: ca.sumsqr(u),
        path_constraint=lambda x, u, t, theta: outside(x),
        terminal_equality=lambda x, theta: x - ca.DM([100, 0]),
        initial_state=lambda theta: [0, 0],
        control_bounds=FREE * 2,
        horizon=1,
    )


@pytest.mark.slow
@pytest.mark.parametrize("centre", [(50.4, 0), (50.37, 0.01), (50.25, 0)])
def test_a_small_obstacle_is_passed_around(centre):
    solution = ocp.solve(around(lambda x: ca.sumsqr(x - ca.DM(centre)) >= 0.25**2))
    assert solution.converged
    times = np.linspace(0, 1, 1_000_001)
    x, y = (np.interp(times, solution.times, axis) for axis in solution.states[0].T)
    assert np.hypot(x - centre[0], y - centre[1]).min() == pytest.approx(0.25, rel=1e-3)
    assert solution.cost == pytest.approx(100**2 + 4 * (0.25 - centre[1]) ** 2, abs=0.02)


@pytest.mark.parametrize(
    "outside",
    [
        lambda x: (x[0] - 50.37) ** 2 + x[1] ** 2 >= 0.03**2,
        lambda x: [x[1] <= 0, ca.hypot(x[0] - 50.37, x[1]) >= 0.03],
        lambda x: ca.fmax(0, 1e-6 - (x[0] - 50.37) ** 2 - x[1] ** 2),
        lambda x: ca.exp(-(((x[0] - 50.37) / 1e-4) ** 2)) <= 0.5,
        lambda x: ca.exp(-(((x[0] - 50.37) / 0.03) ** 2)) <= 0.5,
    ],
)
def test_a_path_through_a_small_obstacle_does_not_pass(outside):
    report = ocp.check(around(outside), np.tile([100.0, 0], (50, 1)))
    assert any("path_constraint is broken" in failure for failure in report.failures)


def goddard(horizon):
    def dynamics(x, u, theta):
        height, speed, mass = x[0], x[1], x[2]
        drag = 310 * speed**2 * ca.exp(-500 * (height - 1))
        return [speed, (u[0] - drag) / mass - 1 / height**2, -2 * u[0]]

    return ocp.Problem(
        dynamics=dynamics,
        terminal_cost=lambda x, theta: -x[0],
        terminal_equality=lambda x, theta: x[2] - 0.6,
        initial_state=lambda theta: [1, 0, 1],
        control_bounds=[(0, 3.5)],
        horizon=horizon,
    )


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [(0.01, 1), (0.01, 10), (0, 1000)])
def test_a_bound_on_the_final_time_that_is_not_active_does_not_matter(horizon):
    solution = ocp.solve(goddard(horizon))
    assert solution.converged
    assert solution.cost == pytest.approx(-1.01283, abs=2e-5)
    assert solution.times[-1] == pytest.approx(0.1989, abs=2e-3)


def test_infeasible_says_what_to_try():
    solution = ocp.solve(dataclasses.replace(LEAST_TIME, horizon=1), intervals=5)
    assert solution.status == "infeasible"
    assert "`initial=`" in solution.message


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: math.fabs(x[0]) <= 0.5,
        lambda x: max(0, 3 - math.sqrt(x[0])) + x[0],
        lambda x: x[0] if float(x[0]) > 0 else -x[0],
        lambda x: x[0] - (np.array([x[0]], float)[0] > 0),
    ],
)
def test_a_symbol_that_becomes_a_number_is_caught_where_it_does(constraint):
    problem = dataclasses.replace(GAIN, path_constraint=lambda x, u, t, theta: constraint(x))
    with pytest.raises(ValueError, match="path_constraint turns a symbol into a plain number"):
        ocp.solve(problem)
    assert math.isnan(float(ca.SX.sym("x")))  # CasADi is left as it was.
