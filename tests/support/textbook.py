"""Problems whose answers are known, and the references that give them."""

import dataclasses

import casadi as ca
import numpy as np
from scipy import linalg

from swarm_gym import ocp

FREE = [(None, None)]


def double_integrator(x, u, theta):
    return [x[1], u[0]]


def scalar(**changes):
    """x' = u from x = 1, with |u| <= 1 for two units of time, unless that is changed."""
    usual = {
        "dynamics": lambda x, u, theta: u,
        "initial_state": lambda theta: [1],
        "control_bounds": [(-1, 1)],
        "horizon": 2,
    }
    return ocp.Problem(**usual | changes)


def regulator(dynamics, start, horizon):
    return ocp.Problem(
        dynamics=dynamics,
        running_cost=lambda x, u, t, theta: ca.sumsqr(x) + 0.1 * u[0] ** 2,
        initial_state=lambda theta: start,
        control_bounds=FREE,
        horizon=horizon,
    )


def lagging(rate):
    return ocp.Problem(
        dynamics=lambda x, u, theta: [x[1], rate * (u[0] - x[1])],
        running_cost=lambda x, u, t, theta: u[0] ** 2 / 2,
        terminal_cost=lambda x, theta: 2.5 * x[0] ** 2,
        initial_state=lambda theta: [1.5, 0],
        control_bounds=[(-10, 10)],
        horizon=5,
    )


def lagging_cost(rate, intervals=50):
    """x0(T) is linear in the controls, which makes this least squares."""
    times = np.linspace(0, 5, intervals + 1)
    effects = np.diff(times) - np.diff(np.exp(rate * (times - 5))) / rate
    return 2.5 * 1.5**2 / (1 + effects @ effects * intervals)


def tracking(step_time, horizon):
    return ocp.Problem(
        dynamics=lambda x, u, theta: u,
        running_cost=lambda x, u, t, theta: (x[0] - (t >= step_time)) ** 2 + 0.1 * u[0] ** 2,
        initial_state=lambda theta: [0],
        control_bounds=FREE,
        horizon=horizon,
    )


def riccati(stiffness, start, horizon, intervals):
    """Cost, controls, states and costates of x'' = stiffness x + u, under a held control."""
    flow, weight = np.array([[0, 1, 0], [stiffness, 0, 1], [0, 0, 0]]), np.diag([1, 1, 0.1])
    van_loan = linalg.expm(np.block([[-flow.T, weight], [0 * flow, flow]]) * horizon / intervals)
    step, stage = van_loan[3:5, 3:], van_loan[3:, 3:].T @ van_loan[:3, 3:]
    values, gains = [np.zeros((2, 2))], []
    for _ in range(intervals):
        q = stage + step.T @ values[0] @ step
        gains.insert(0, -q[2, :2] / q[2, 2])
        values.insert(0, q[:2, :2] + np.outer(q[:2, 2], gains[0]))
    states, controls = [np.array(start, float)], []
    for gain in gains:
        controls.append([gain @ states[-1]])
        states.append(step @ np.r_[states[-1], controls[-1]])
    costates = np.array([2 * value @ x for value, x in zip(values, states, strict=True)])
    return states[0] @ values[0] @ states[0], np.array(controls), np.array(states), costates


def in_units(problem, cost=1.0, state=1.0, control=1.0, constant=0.0):
    """The same problem, with its cost, states and controls multiplied."""

    def column(value):
        return ca.vertcat(*value) if isinstance(value, list) else value

    def at_end(function, factor):
        return function and (lambda x, theta: factor * column(function(x / state, theta)))

    def along(function, factor, offset=0.0):
        return function and (
            lambda x, u, t, theta: (
                factor * column(function(x / state, u / control, t, theta)) + offset
            )
        )

    return dataclasses.replace(
        problem,
        dynamics=lambda x, u, theta: (
            state * column(problem.dynamics(x / state, u / control, theta))
        ),
        initial_state=lambda theta: state * column(problem.initial_state(theta)),
        control_bounds=list((control * problem.bounds).T),
        running_cost=along(problem.running_cost, cost, constant),
        path_constraint=along(problem.path_constraint, state),
        terminal_cost=at_end(problem.terminal_cost, cost),
        terminal_equality=at_end(problem.terminal_equality, state),
    )


GAIN = ocp.Problem(
    dynamics=lambda x, u, theta: [theta["gain"] * u[0]],
    running_cost=lambda x, u, t, theta: 0.5 * u[0] ** 2,
    terminal_cost=lambda x, theta: 2.5 * x[0] ** 2,
    initial_state=lambda theta: [1.5],
    control_bounds=[(-10, 10)],
    horizon=5.0,
    prior={"gain": (0.5, 1.5)},
)
DOUBLE_INTEGRATOR = regulator(double_integrator, [1, 0], 10)
UNSTABLE = regulator(lambda x, u, theta: [x[1], 9.81 * x[0] + u[0]], [0.1, 0], 15)
BRYSON_DENHAM = ocp.Problem(
    dynamics=double_integrator,
    running_cost=lambda x, u, t, theta: u[0] ** 2 / 2,
    path_constraint=lambda x, u, t, theta: [x[0] - 1 / 9],
    terminal_equality=lambda x, theta: [x[0], x[1] + 1],
    initial_state=lambda theta: [0, 1],
    control_bounds=FREE,
    horizon=1,
)
LEAST_TIME = ocp.Problem(
    dynamics=double_integrator,
    running_cost=lambda x, u, t, theta: 1,
    terminal_equality=lambda x, theta: [x[0], x[1]],
    initial_state=lambda theta: [1, 0],
    control_bounds=[(-1, 1)],
    horizon=(0.5, 10),
)


def box(t, begin, width):
    return ca.logic_and(t >= begin, t < begin + width)


def bump(t, centre, width):
    """Its height is 1, and its area is width × √π."""
    return ca.exp(-(((t - centre) / width) ** 2))
