"""Formulas that would be read as something else than their author meant."""

import math

import casadi as ca
import numpy as np
import pytest
from support.common import SMALL, random_controls

from swarm_gym import SwarmModel, simulate
from swarm_gym.scenario.custom.expressions import ONE, evaluate, pulled_back
from swarm_gym.scenario.custom.force import inputs_at, motion_adjoint, parameter


def test_a_symbol_that_max_would_swallow_is_caught():
    with pytest.raises(ValueError, match="from_defender turns a symbol into a plain number"):
        SwarmModel("m", from_defender=lambda d, dv, r, theta: max(0, 3 - math.sqrt(r)) * d)


@pytest.mark.parametrize(
    "guarded",
    [
        lambda r, a: r / a,
        lambda r, a: 2 * (1 + r / a),
        lambda r, a: (r / a) ** 2,
        lambda r, a: ca.tanh(r * ca.log(a)),
    ],
)
@pytest.mark.parametrize(
    "along",
    [lambda size, d, r: size * d, lambda size, d, r: size * d / r, lambda size, d, r: [size, 0, 0]],
)
def test_a_guarded_parameter_gives_zero_and_no_nan(guarded, along):
    def push(d, dv, r, theta):
        return along(ca.if_else(theta["a"] > 0, guarded(r, theta["a"]), 0), d, r)

    force = SwarmModel("m", {"a": (0, 1)}, from_defender=push).forces()["from_defender"]
    seeds = [(component, ONE) for component in force.components]
    outputs = [*force.components, *motion_adjoint(seeds)[0], *pulled_back(seeds, [parameter(0)])]
    at_zero = inputs_at(np.ones(3), np.zeros(3), 0.1, np.zeros(1))
    assert evaluate(outputs, at_zero) == [0] * 7


def test_a_parameter_that_changes_nothing_is_not_drawn_in_silence():
    def push(d, dv, r, theta):
        return theta["K1"] * d

    for prior in ({"K1": (1, 3)}, [["K1", (1, 3)]]):
        with pytest.raises(ValueError, match="would not set the scenario's constant K1"):
            SwarmModel("m", prior, from_defender=push)
    with pytest.raises(ValueError, match="would not set the scenario's constant ramp"):
        SwarmModel("m", {"ramp": (1, 3)})
    with pytest.warns(UserWarning, match="No term of the model uses its parameter reach"):
        SwarmModel("m", {"reach": (1, 3)})


@pytest.mark.slow
def test_the_kernels_keep_the_guard():
    def push(d, dv, r, theta):
        return ca.if_else(theta["a"] > 0, r / theta["a"], 0) * d / r**3

    scenario = SMALL.replace(model=SwarmModel("m", {"a": (-1, 0)}, from_defender=push))
    runs = simulate(scenario, random_controls(SMALL), [{"a": 0}, {"a": -1}], gradient=True)
    assert runs.cost[0] == runs.cost[1]
    assert np.array_equal(runs.gradient[0], runs.gradient[1])
