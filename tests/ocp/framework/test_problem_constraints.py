"""Constraints and a free final time, in `ocp.solve` and in `ocp.check`."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from support.textbook import BRYSON_DENHAM, FREE, GAIN, LEAST_TIME, scalar

from swarm_gym import ocp

# Unconstrained, both controls are 1.
PAIR = scalar(
    dynamics=lambda x, u, theta: u,
    running_cost=lambda x, u, t, theta: ca.sumsqr(u - 1),
    initial_state=lambda theta: [0, 0],
    control_bounds=FREE * 2,
    horizon=1,
)
COMPARISONS = [
    (lambda v: v[0] <= 0.5, [0.5, 1]),
    (lambda v: v[0] < 0.5, [0.5, 1]),
    (lambda v: -v[1] >= -0.5, [1, 0.5]),
    (lambda v: [v[0] <= 0.5, v[1] <= 2], [0.5, 1]),
    (lambda v: v <= 0.5, [0.5, 0.5]),
    (lambda v: v <= np.array([0.5, np.inf]), [0.5, 1]),
    (lambda v: ca.logic_and(v[0] <= 0.5, v[1] <= 0.25), [0.5, 0.25]),
]


def passes_both_ways(problem, solution, **nodes):
    reports = ocp.check(problem, solution), ocp.check(problem, solution.controls, **nodes)
    return [report.verdict for report in reports] == ["stationary"] * 2


@pytest.mark.parametrize(("compare", "expected"), COMPARISONS)
def test_comparisons_are_obeyed_in_every_constraint(compare, expected):
    for change in (
        {"control_constraint": compare},
        {"path_constraint": lambda x, u, t, theta: compare(x)},
        {"path_constraint": lambda x, u, t, theta: compare(u)},
        {"terminal_constraint": lambda x, theta: compare(x)},
        {"terminal_equality": lambda x, theta: compare(x)},
    ):
        solution = ocp.solve(dataclasses.replace(PAIR, **change), intervals=2)
        assert solution.converged
        assert solution.controls == pytest.approx(np.tile(expected, (2, 1)), abs=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"control_constraint": lambda u: u[0] + u[1] == 4},
        {"path_constraint": lambda x, u, t, theta: u[0] + u[1] == 4},
        {"terminal_constraint": lambda x, theta: x == 2},
        {"terminal_equality": lambda x, theta: [x[0] == 2, x[1] - 2]},
    ],
)
def test_an_equality_holds_from_the_side_that_an_inequality_would_not(change):
    problem = dataclasses.replace(PAIR, **change)
    solution = ocp.solve(problem, intervals=4)
    assert solution.controls == pytest.approx(2)
    assert passes_both_ways(problem, solution)
    assert not ocp.check(problem, solution.controls / 2).passed


@pytest.mark.parametrize(
    ("compare", "cause"),
    [
        (lambda x: x[0] != 1, "no solver can follow"),
        (lambda x: ca.logic_or(x[0] <= 0, x[1] <= 0), "no solver can follow"),
        (lambda x: (x[0] <= 1) - 0.5, "only jumps"),
        (lambda x: ca.if_else(x[1] > 0, x[0] <= 1, 0), "only jumps"),
        (lambda x: (x[0] <= 1) == 1, "compares a comparison"),
        (lambda x: True, "the constant 1"),
        (lambda x: x[0] == x[1], "cannot keep at all times"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(compare, cause):
    with pytest.raises(ValueError, match=f"^path_constraint .*{cause}"):
        ocp.solve(dataclasses.replace(PAIR, path_constraint=lambda x, u, t, theta: compare(x)))


def test_bryson_denham():
    coarse, solution = (ocp.solve(BRYSON_DENHAM, intervals=count) for count in (30, 60))
    assert solution.converged
    assert (4 * solution.cost - coarse.cost) / 3 == pytest.approx(4, abs=1e-4)
    t = solution.times[1:] - 1 / 120
    assert solution.controls[:, 0] == pytest.approx(
        -6 * (3 * abs(2 * t - 1) / 2 - 0.5).clip(0), abs=0.02
    )
    # The first costate jumps where the path meets the limit and where it leaves.
    assert solution.costates[0, [5, 30, 55], 0] == pytest.approx([18, 0, -18], abs=0.1)
    assert passes_both_ways(BRYSON_DENHAM, solution)


def test_a_feasible_control_that_is_not_the_best_fails():
    tighter = dataclasses.replace(BRYSON_DENHAM, path_constraint=lambda x, u, t, theta: x[0] - 0.1)
    report = ocp.check(BRYSON_DENHAM, ocp.solve(tighter))
    assert report.verdict == "not stationary"
    assert not any("broken" in failure for failure in report.failures)


def test_a_control_that_breaks_a_constraint_fails_and_names_it():
    free = ocp.solve(dataclasses.replace(BRYSON_DENHAM, path_constraint=None))
    assert "path_constraint is broken" in ocp.check(BRYSON_DENHAM, free).failures[-1]
    assert "terminal_equality is broken" in ocp.check(BRYSON_DENHAM, 2 * free.controls).failures[-1]


def test_a_path_constraint_holds_between_the_steps():
    solution = ocp.solve(BRYSON_DENHAM, intervals=4, substeps=1)
    (x, v), t = solution.states[0, :-1].T, np.linspace(0, 0.25, 1001)[:, None]
    assert solution.converged
    assert (x + v * t + solution.controls[:, 0] * t**2 / 2).max() == pytest.approx(1 / 9, rel=2e-5)


def test_a_constraint_on_state_and_control_together():
    problem = scalar(
        terminal_cost=lambda x, theta: -x,
        path_constraint=lambda x, u, t, theta: u <= x,
        control_bounds=FREE,
    )
    solution = ocp.solve(problem, intervals=20)
    assert solution.cost == pytest.approx(-(1.1**20))
    assert passes_both_ways(problem, solution)
    assert not ocp.check(problem, np.ones(20)).passed


def test_an_equality_that_every_node_repeats():
    problem = scalar(
        running_cost=lambda x, u, t, theta: theta["price"] * u**2,
        terminal_equality=lambda x, theta: x,
        prior={"price": (1, 3)},
    )
    solution = ocp.solve(problem, intervals=5)
    assert solution.cost == pytest.approx(1)
    assert passes_both_ways(problem, solution)


@pytest.mark.parametrize(
    "change",
    [
        {"terminal_equality": lambda x, theta: x},
        {"path_constraint": lambda x, u, t, theta: x <= 1.49},
    ],
)
def test_constraints_that_no_control_meets(change):
    assert ocp.solve(dataclasses.replace(GAIN, **change), 3, 10).status == "infeasible"


def test_the_least_time_double_integrator():
    solution = ocp.solve(LEAST_TIME, intervals=20)
    assert solution.converged
    assert (solution.times[-1], solution.cost) == pytest.approx((2, 2))
    assert solution.controls[:, 0] == pytest.approx([-1] * 10 + [1] * 10, abs=1e-6)
    assert solution.hamiltonian == pytest.approx(0, abs=0.06)
    assert passes_both_ways(LEAST_TIME, solution)


def test_the_best_control_for_another_final_time_fails():
    slow = ocp.solve(dataclasses.replace(LEAST_TIME, control_bounds=[(-0.8, 0.8)]), intervals=20)
    assert not ocp.check(LEAST_TIME, slow).passed
    assert not ocp.check(LEAST_TIME, slow.controls).passed


def test_h_is_zero_at_a_free_end_unless_a_bound_holds_it():
    problem = scalar(
        running_cost=lambda x, u, t, theta: u**2 + 2 * t,
        terminal_equality=lambda x, theta: x,
        control_bounds=FREE,
        horizon=(0, 50),
    )
    solution = ocp.solve(problem, intervals=10)  # J = 1 / T + T²
    assert solution.times[-1] == pytest.approx(0.5 ** (1 / 3))
    assert passes_both_ways(problem, solution)
    late = ocp.check(problem, np.full(10, -1.0), final_time=1)
    assert "at the free final time" in late.failures[-1]
    bounded = dataclasses.replace(problem, horizon=(1, 50))
    assert ocp.check(bounded, np.full(10, -1.0), final_time=1).passed
    with pytest.raises(ValueError, match="final_time must be at most 50"):
        ocp.check(problem, solution, final_time=51)


def test_the_brachistochrone():
    problem = dataclasses.replace(
        LEAST_TIME,
        dynamics=lambda x, u, theta: [x[2] * ca.sin(u), x[2] * ca.cos(u), ca.cos(u)],
        initial_state=lambda theta: [0, 0, 0],
        terminal_equality=lambda x, theta: [x[0] == np.pi, x[1] == 2],
        control_bounds=[(0, np.pi)],
    )
    solution = ocp.solve(problem)
    assert solution.cost == pytest.approx(np.pi, rel=1e-4)
    assert passes_both_ways(problem, solution)
    assert ocp.solve(problem, intervals=100, initial=solution).cost == pytest.approx(np.pi, 2e-5)
