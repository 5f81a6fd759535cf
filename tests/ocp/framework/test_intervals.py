"""The control's intervals: split by default where the error is, and kept if the user fixes them."""

import dataclasses
import math

import casadi as ca
import numpy as np
import pytest
from support.textbook import (
    BRYSON_DENHAM,
    DOUBLE_INTEGRATOR,
    FREE,
    GAIN,
    LEAST_TIME,
    box,
    bump,
    riccati,
    scalar,
)

from swarm_gym import ocp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HYPERSENSITIVE = scalar(
    dynamics=lambda x, u, theta: u[0] - x[0] ** 3,
    running_cost=lambda x, u, t, theta: (x[0] ** 2 + u[0] ** 2) / 2,
    terminal_equality=lambda x, theta: x[0] - 1.5,
    control_bounds=[(-1, 8)],
    horizon=10_000,
)
# It settles by itself, so a control on long intervals gains next to nothing, even on halves.
SETTLING = scalar(
    dynamics=lambda x, u, theta: u - x,
    running_cost=lambda x, u, t, theta: x**2 + u**2,
    control_bounds=FREE,
    horizon=10_000,
)
AT_REST = dataclasses.replace(SETTLING, initial_state=lambda theta: [0])
TRANSIENTS = {
    "hypersensitive": (HYPERSENSITIVE, {}, 3.362),
    "at the start": (SETTLING, {"horizon": 300}, 2**0.5 - 1),
    "in a millionth of the time": (SETTLING, {"horizon": 1e6}, 2**0.5 - 1),
    "at the end": (
        AT_REST,
        {
            "running_cost": lambda x, u, t, theta: u**2,
            "terminal_cost": lambda x, theta: (x - 1) ** 2,
        },
        2 / 3,
    ),
    "before a pulse": (
        AT_REST,
        {"running_cost": lambda x, u, t, theta: u**2 + 1e3 * box(t, 4321, 1e-3) * (x - 1) ** 2},
        2 / 3,
    ),
    "an integrator": (SETTLING, {"dynamics": lambda x, u, theta: u}, 1),
    "infeasible on long intervals": (
        BRYSON_DENHAM,
        {"horizon": 100, "path_constraint": lambda x, u, t, theta: [x[0] <= 1 / 9, x[0] >= -0.1]},
        4,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "changes", "optimum"), TRANSIENTS.values(), ids=TRANSIENTS)
def test_a_quick_transient_in_a_long_horizon_needs_no_hint(problem, changes, optimum):
    solution = ocp.solve(dataclasses.replace(problem, **changes))
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=0.007)
    assert solution.grid_error == pytest.approx(1 - optimum / solution.cost, abs=0.002)
    assert len(solution.controls) < 200


@pytest.mark.slow
def test_uneven_intervals_resolve_both_ends():
    ends = np.geomspace(0.01, 4000, 60)
    times = np.r_[0, ends, 10_000 - ends[::-1], 10_000]
    solution = ocp.solve(HYPERSENSITIVE, intervals=times)
    assert solution.cost == pytest.approx(3.362, rel=2e-3)
    assert solution.times == pytest.approx(times)
    assert solution.grid_error < 0.005
    assert ocp.check(HYPERSENSITIVE, solution).passed


def test_split_intervals_pass_the_check_and_serve_as_a_guess():
    problem = dataclasses.replace(SETTLING, horizon=300)
    solution = ocp.solve(problem)
    assert ocp.check(problem, solution.controls, intervals=solution.times).passed
    assert ocp.solve(problem, initial=solution).times == pytest.approx(solution.times)


def test_intervals_stay_equal_if_a_few_more_will_do():
    problem = dataclasses.replace(DOUBLE_INTEGRATOR, horizon=20)
    solution = ocp.solve(problem)
    assert solution.grid_error < 0.005
    assert solution.cost == pytest.approx(riccati(0, [1, 0], 20, len(solution.controls))[0])
    assert ocp.check(problem, solution.controls).passed


def test_fixed_intervals_are_kept_and_their_error_is_measured():
    problem = dataclasses.replace(SETTLING, horizon=2000)
    solution = ocp.solve(problem, intervals=10)
    assert (solution.status, len(solution.controls)) == ("converged", 10)
    for found in (solution, ocp.check(problem, solution)):
        assert found.grid_error == pytest.approx(1 - (2**0.5 - 1) / solution.cost, rel=0.15)


@pytest.mark.slow
def test_the_grid_error_of_betts_alp_rider_leads_to_its_least_cost():
    flow = ca.DM([[-10, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 5], [0, 0, 5, -3]])
    peaks = (3, 3, 12), (3, 6, 10), (3, 10, 6), (8, 15, 4)
    rider = ocp.Problem(
        dynamics=lambda x, u, theta: flow @ x + ca.DM([[1, 1], [1, 2], [1, -1], [1, 3]]) @ u,
        running_cost=lambda x, u, t, theta: 100 * ca.sumsqr(x) + ca.sumsqr(u) / 100,
        path_constraint=lambda x, u, t, theta: (
            ca.sumsqr(x) >= 0.01 + sum(height * bump(t, at, k**-0.5) for height, at, k in peaks)
        ),
        terminal_equality=lambda x, theta: x - ca.DM([2, 3, 1, -2]),
        initial_state=lambda theta: [2, 1, 2, 1],
        control_bounds=FREE * 2,
        horizon=20,
    )
    solution = ocp.solve(rider, intervals=50)
    assert solution.converged
    assert solution.cost * (1 - solution.grid_error) == pytest.approx(2030.856, rel=0.01)


@pytest.mark.slow
def test_a_cost_that_vanishes_with_the_intervals_converges():
    solution = ocp.solve(scalar(running_cost=lambda x, u, t, theta: (u - ca.sin(t)) ** 2))
    assert solution.converged
    assert solution.cost < 1e-5


@pytest.mark.slow
def test_an_error_that_no_split_removes_is_not_converged(monkeypatch):
    monkeypatch.setattr("swarm_gym.ocp.framework.solver._MOST_INTERVALS", 100)
    solution = ocp.solve(
        scalar(running_cost=lambda x, u, t, theta: (u - ca.sin(30 * t)) ** 2 + 0.1)
    )
    assert solution.status == "interval_limit"
    assert solution.grid_error == pytest.approx(1 - 0.2 / solution.cost, rel=0.05)


@pytest.mark.parametrize("intervals", [20, 80])
def test_the_grid_error_is_what_shorter_intervals_gain(intervals):
    held, limit = (riccati(0, [1, 0], 10, count)[0] for count in (intervals, 4000))
    solution = ocp.solve(DOUBLE_INTEGRATOR, intervals=intervals)
    assert solution.grid_error == pytest.approx(1 - limit / held, rel=0.15)


def test_a_constant_optimum_has_no_grid_error():
    assert ocp.solve(GAIN, 3, [0, 0.1, 4, 5]).grid_error < 1e-9
    assert math.isnan(ocp.solve(DOUBLE_INTEGRATOR, max_iterations=0).grid_error)


def test_uneven_intervals_stretch_with_a_free_final_time():
    solution = ocp.solve(LEAST_TIME, intervals=[0, 0.1, 0.5, 1], final_time=3)
    assert solution.times == pytest.approx([0, 0.2, 1, 2], abs=1e-6)
    assert ocp.solve(LEAST_TIME, intervals=4, initial=solution).iterations < 20


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"intervals": [1, 5]}, "begin at 0"),
        ({"intervals": [0, 3, 3, 5]}, "exceed the one before"),
        ({"intervals": [0, 1]}, "end at the horizon, 5"),
        ({"intervals": [[0, 5]]}, "shape"),
        ({"final_time": 6}, "final_time must be at most 5"),
    ],
)
def test_times_that_cannot_be_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ocp.solve(GAIN, **arguments)
