"""Pulses that two step sizes would both step over."""

import dataclasses
import math

import casadi as ca
import numpy as np
import pytest
from support.textbook import FREE, box, bump, scalar

from swarm_gym import ocp

# A push of area A leaves the least cost at (1 + A)² / 22.
CALM = scalar(
    running_cost=lambda x, u, t, theta: u**2 / 2,
    terminal_cost=lambda x, theta: x[0] ** 2 / 2,
    control_bounds=FREE,
    horizon=10,
)
TABLE = ca.interpolant("table", "linear", [[0, 6.414, 6.4142, 6.4144, 10]], [0, 0, 5000, 0, 0])


def unit_bump(t, centre, width):
    return bump(t, centre, width) / (width * math.sqrt(math.pi))


PUSHES = {
    "box": lambda t: 100 * box(t, 6.414, 0.01),
    "thin box": lambda t: 1e7 * box(t, 0.77, 1e-7),
    "box by distance": lambda t: 5e4 * (ca.fabs(t - 3.3331) < 1e-5),
    "bump": lambda t: unit_bump(t, 6.414, 1e-3),
    "thinnest bump": lambda t: unit_bump(t, 9.123, 1e-8),
    "bump on a swell": lambda t: 50 * ca.sin(math.pi * t) + unit_bump(t, 0.313, 1e-4),
    "two steps": lambda t: 500 * (ca.tanh(1e4 * (t - 6.414)) - ca.tanh(1e4 * (t - 6.415))),
    "hat": lambda t: 1e4 * ca.fmax(0, 1 - 1e4 * ca.fabs(t - 6.414)),
    "train": lambda t: 1e4 * (ca.fmod(t + 0.513, 1) < 1e-5),
    "table": lambda t: TABLE(t),
}


@pytest.mark.parametrize("intervals", [None, 3])
@pytest.mark.parametrize("push", PUSHES.values(), ids=PUSHES)
def test_a_pulse_in_the_dynamics(push, intervals):
    problem = dataclasses.replace(CALM, dynamics=lambda x, u, theta, t: u + push(t))
    solution = ocp.solve(problem, intervals=intervals)
    assert solution.converged
    assert solution.cost == pytest.approx(4 / 22, rel=1e-5)


def test_the_check_fails_the_control_that_ignores_a_pulse():
    problem = dataclasses.replace(CALM, dynamics=lambda x, u, theta, t: u + PUSHES["box"](t))
    assert ocp.check(problem, np.full(50, -1 / 11)).verdict == "not stationary"
    assert ocp.check(problem, np.full(50, -2 / 11)).verdict == "stationary"


def path(constraint, **changes):
    return {"path_constraint": lambda x, u, t, theta: constraint(x, u, t), **changes}


TWO_STATES = {"initial_state": lambda theta: [1, 0]}
ELSEWHERE = {
    "at an uncertain time": (
        {
            "dynamics": lambda x, u, theta, t: u + 1e3 * theta["area"] * box(t, theta["at"], 1e-3),
            "prior": {"at": (2, 8), "area": (0, 2)},
        },
        4 / 22 + 1 / 6,
    ),
    "in the control's gain": (
        {"dynamics": lambda x, u, theta, t: 100 * box(t, 6.414, 1e-3) * u},
        1 / 22,
    ),
    "on a clock among the states": (
        {"dynamics": lambda x, u, theta: [u + unit_bump(x[1], 6.414, 1e-3), 1]} | TWO_STATES,
        4 / 22,
    ),
    "in a stiff system": (
        {"dynamics": lambda x, u, theta, t: [x[1] + unit_bump(t, 6.414, 1e-4), 1e6 * (u - x[1])]}
        | TWO_STATES,
        4 / 22,
    ),
    "before a free final time": (
        {
            "dynamics": lambda x, u, theta, t: u + unit_bump(t, 0.514, 1e-3),
            "running_cost": lambda x, u, t, theta: u**2 / 2 + 1 / 8,
            "horizon": (1, 10),
        },
        7 / 8,
    ),
    "in a bound on the control": (
        path(lambda x, u, t: u >= 20 * box(t, 6.414, 1e-3) - 10),
        0.05 + 1.01**2 / 2 / 10.999,
    ),
    "in a bound that long intervals cannot meet": (
        path(
            lambda x, u, t: [u >= 100 * box(t, 6.414, 0.01), u <= 100 * box(t, 6.414, 0.01) + 0.1]
        ),
        52,
    ),
}


@pytest.mark.parametrize(("changes", "optimum"), ELSEWHERE.values(), ids=ELSEWHERE)
def test_a_pulse_elsewhere(changes, optimum):
    problem = dataclasses.replace(CALM, **changes)
    solution = ocp.solve(problem, 2)
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-5)
    assert ocp.check(problem, solution).verdict == "stationary"


@pytest.mark.parametrize(
    ("changes", "optimum"),
    [
        (
            {"running_cost": lambda x, u, t, theta: (u**2 + box(t, 6.414, 1e-5) * 1e5 * x**2) / 2},
            0.5 / 7.414,
        ),
        (path(lambda x, u, t: x >= 2 * box(t, 6.414, 1e-3)), 0.5 / 6.414),
        (path(lambda x, u, t: x >= 2 * bump(t, 6.414, 1e-5)), 0.5 / 6.414),
    ],
    ids=["in the cost", "in a constraint", "smoothly in a constraint"],
)
def test_a_pulse_that_the_state_must_meet(changes, optimum):
    problem = dataclasses.replace(CALM, terminal_cost=None, **changes)
    assert ocp.solve(problem, intervals=[0, 6.414, 10]).cost == pytest.approx(optimum, rel=3e-5)
    solution = ocp.solve(problem)
    assert solution.grid_error == pytest.approx(1 - optimum / solution.cost, abs=1e-3)
    assert not ocp.check(problem, np.zeros(50)).passed


def test_a_thin_jump_in_the_state_is_not_converged():
    problem = dataclasses.replace(
        CALM, running_cost=lambda x, u, t, theta: u**2 / 2 + 1e3 * box(x, 0.4321, 1e-5)
    )
    assert "Smooth the jump" in ocp.solve(problem).message


def test_a_limit_that_jumps_before_a_free_final_time_is_not_converged():
    problem = dataclasses.replace(
        CALM,
        running_cost=lambda x, u, t, theta: u**2 / 2 + 0.02,
        path_constraint=lambda x, u, t, theta: x >= 0.9 * (t < 1.03),
        horizon=(3, 10),
    )
    solution = ocp.solve(problem)
    assert (solution.status, "Smooth the jump" in solution.message) == ("unverified", True)


def test_a_swing_whose_period_divides_the_steps():
    problem = dataclasses.replace(
        CALM, dynamics=lambda x, u, theta, t: u + 0.2 * ca.sin(8 * math.pi * t) ** 2
    )
    assert ocp.solve(problem, intervals=5).cost == pytest.approx(4 / 22, rel=1e-5)


def test_functions_of_time_that_are_too_quick_are_refused():
    problem = dataclasses.replace(CALM, dynamics=lambda x, u, theta, t: u + ca.sin(1e6 * t))
    with pytest.raises(ValueError, match="change so often"):
        ocp.solve(problem)
