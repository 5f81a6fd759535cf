"""Holds the kernels' cost and gradients to the symbolic model, and to finite differences."""

import casadi as ca
import numpy as np
import pytest

from support.common import random_controls
from swarm_gym import simulate
from swarm_gym.ocp.planning.symbolic.engagement import episode_cost
from swarm_gym.sim.simulator import simulator_for


def some_theta(scenario):
    draws = np.random.default_rng(3).random((1, len(scenario.priors.uncertain)))
    return scenario.priors.quantiles(draws)


def check_gradients(scenario):
    controls, theta = random_controls(scenario), some_theta(scenario)
    runs = simulate(scenario, controls, theta, gradient=True)
    exact = simulator_for(scenario).differentiate(theta, controls[None], in_theta=True)
    theta_grad = runs.survival[0] * exact.theta[0]
    assert 1e-4 < runs.cost[0] < 0.995

    cost = episode_cost(scenario)
    u, p = ca.MX.sym("u", controls.size), ca.MX.sym("p", theta.size)
    outputs = [cost(u, p), ca.gradient(cost(u, p), u), ca.gradient(cost(u, p), p)]
    value, in_controls, in_theta = ca.Function("f", [u, p], outputs)(controls.ravel(), theta[0])
    assert runs.cost[0] == pytest.approx(float(value), abs=1e-7)
    assert runs.gradient.ravel() == pytest.approx(in_controls.full().ravel(), rel=1e-4, abs=1e-7)
    assert theta_grad == pytest.approx(in_theta.full().ravel(), rel=1e-4, abs=1e-7)

    nudges = 1e-7 * np.eye(theta.size)
    up, down = (simulate(scenario, controls, theta + sign * nudges).cost for sign in (1, -1))
    assert (up - down) / 2e-7 == pytest.approx(theta_grad, rel=1e-4, abs=1e-7)
    direction = random_controls(scenario, 1)
    nudged = [controls + sign * 1e-7 * direction for sign in (1, -1)]
    up, down = simulate(scenario, nudged, theta.repeat(2, 0)).cost
    assert (up - down) / 2e-7 == pytest.approx((runs.gradient * direction).sum(), rel=1e-4)
