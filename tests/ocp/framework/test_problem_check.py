"""The five verdicts on a `Problem`."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from support.textbook import (
    BRYSON_DENHAM,
    DOUBLE_INTEGRATOR,
    GAIN,
    UNSTABLE,
    in_units,
    lagging,
    riccati,
    scalar,
    tracking,
)

from swarm_gym import ocp
from swarm_gym.ocp.framework import problem_check


def tracking_optimum(intervals=50):
    """By least squares: x is linear in the controls, and two Gauss points integrate its square."""
    h, before = 2 / intervals, np.tri(intervals, k=-1)
    shares = 0.5 + np.array([-1, 1]) / 12**0.5
    rows = [h * (before + share * np.eye(intervals)) for share in shares]
    target = np.arange(intervals) >= intervals / 2
    matrix = np.vstack([*rows, 0.2**0.5 * np.eye(intervals)])
    return np.linalg.lstsq(matrix, np.r_[target, target, 0 * target])[0][:, None]


OPTIMA = {
    "double integrator": (DOUBLE_INTEGRATOR, riccati(0, [1, 0], 10, 50)[1]),
    "set-point": (tracking(1, 2), tracking_optimum()),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "units",
    [{}, {"cost": 1e-12}, {"cost": 1e12}, {"constant": 1e9}, {"state": 1e-9, "control": 1e-9}],
    ids=str,
)
@pytest.mark.parametrize("name", OPTIMA)
def test_an_exact_optimum_passes_and_others_fail_in_any_units(name, units):
    problem, optimum = in_units(OPTIMA[name][0], **units), OPTIMA[name][1] * units.get("control", 1)
    assert ocp.check(problem, optimum).verdict == "stationary"
    for other in (1.1 * optimum, np.roll(optimum, 2), 0 * optimum, 1e-12 * optimum):
        assert ocp.check(problem, other).verdict == "not stationary"


def test_a_cost_that_is_zero_by_cancellation_is_judged_on_merit():
    problem = scalar(running_cost=lambda x, u, t, theta: u**2 - 2 * u)
    assert ocp.check(problem, np.zeros(5)).verdict == "not stationary"
    shifted = dataclasses.replace(GAIN, terminal_cost=lambda x, theta: 2.5 * x**2 - 0.6175816024)
    assert ocp.check(shifted, np.full(5, -0.26706231), nodes=3).verdict == "stationary"


@pytest.mark.parametrize("cost", [1e-12, 1, 1e12])
def test_a_cost_at_its_least_of_zero_is_negligible(cost):
    problem = in_units(scalar(terminal_cost=lambda x, theta: x**2), cost)
    assert ocp.check(problem, np.full(5, -0.500001)).verdict == "negligible"
    assert ocp.check(problem, np.full(5, -0.49)).verdict == "not stationary"


def test_a_heavy_penalty_does_not_make_the_rest_negligible():
    problem = scalar(
        running_cost=lambda x, u, t, theta: u**2, terminal_cost=lambda x, theta: 1e9 * x**2
    )
    assert not ocp.check(problem, [-1, 0]).passed


@pytest.mark.parametrize(
    "problem",
    [
        scalar(dynamics=lambda x, u, theta: -x, running_cost=lambda x, u, t, theta: x**2),
        scalar(terminal_cost=lambda x, theta: 1 - ca.exp(-((x - 12) ** 2))),
        scalar(terminal_cost=lambda x, theta: 0 * x),
    ],
    ids=["no effect on the state", "a plateau", "no cost"],
)
def test_a_control_without_effect_is_degenerate(problem):
    report = ocp.check(problem, np.full(5, 0.3))
    assert (report.verdict, report.passed) == ("degenerate", False)


def test_a_cost_too_rugged_for_derivatives_is_chaotic():
    problem = scalar(terminal_cost=lambda x, theta: 2 + ca.sin(1e5 * x))
    assert ocp.check(problem, np.zeros(5)).verdict == "chaotic"


@pytest.mark.parametrize(
    "problem",
    [
        scalar(running_cost=lambda x, u, t, theta: x**2),
        scalar(running_cost=lambda x, u, t, theta: u, control_bounds=[(0, 1)]),
        scalar(running_cost=lambda x, u, t, theta: u**2 + 5, control_bounds=[(0, 1)]),
        scalar(
            running_cost=lambda x, u, t, theta: x**2, path_constraint=lambda x, u, t, theta: x >= 1
        ),
    ],
    ids=["a singular arc", "at rest", "at rest and flat", "at rest on a constraint"],
)
def test_awkward_optima_pass(problem):
    solution = ocp.solve(problem, intervals=10)
    assert solution.converged
    assert ocp.check(problem, solution.controls).verdict == "stationary"


def test_a_local_minimum_of_h_fails():
    problem = scalar(running_cost=lambda x, u, t, theta: (u**2 - 0.25) ** 2 + u / 20)
    better, worse = (ocp.solve(problem, None, 5, initial=np.full((5, 1), u)) for u in (-0.5, 0.5))
    report = ocp.check(problem, worse)
    assert report.gap == pytest.approx(worse.cost - better.cost)
    assert not report.passed


def test_a_bad_control_fails_even_if_ipopt_finds_no_better(monkeypatch):
    monkeypatch.setitem(problem_check._OPTIONS, "max_iter", 0)
    assert ocp.check(GAIN, np.full(5, -0.28), nodes=3).verdict == "not stationary"


def test_the_optimum_of_an_unstable_integration_does_not_pass():
    # These make four RK4 steps, which blow up at this rate, end at x0 = 0 for next to no cost.
    growth = sum((-115 / 40) ** k / factorial for k, factorial in enumerate((1, 1, 2, 6, 24))) ** 4
    effects = 0.1 - (1 - growth) * growth ** np.arange(49, -1, -1) / 115
    report = ocp.check(lagging(115), -1.5 * effects / (effects @ effects))
    assert report.cost == pytest.approx(2.5 * 1.5**2)
    assert report.verdict == "not stationary"


@pytest.mark.slow
def test_an_unstable_optimum_passes_with_riccatis_costates():
    cost, controls, _, costates = riccati(9.81, [0.1, 0], 15, 150)
    report = ocp.check(UNSTABLE, controls)
    assert report.verdict == "stationary"
    assert report.cost == pytest.approx(cost, rel=1e-5)
    assert report.costates[0] == pytest.approx(costates[:-1], abs=1e-5)
    solution = ocp.solve(UNSTABLE, intervals=150)
    assert ocp.check(UNSTABLE, solution).passed
    assert not ocp.check(UNSTABLE, dataclasses.replace(solution, controls=1.001 * controls)).passed


@pytest.mark.parametrize("problem", [GAIN, BRYSON_DENHAM])
def test_h_is_the_derivative_of_the_least_cost_by_the_horizon(problem):
    problem = dataclasses.replace(problem, horizon=0.6)
    shorter, longer = (
        ocp.solve(dataclasses.replace(problem, horizon=0.6 + step), 3, 20).cost
        for step in (-1e-4, 1e-4)
    )
    solution = ocp.solve(problem, 3, 20)
    for hamiltonian in (solution.hamiltonian, ocp.check(problem, solution).hamiltonian):
        assert hamiltonian.mean() == pytest.approx((longer - shorter) / 2e-4, rel=1e-3)
