"""What `ocp.check` takes for a swarm."""

import numpy as np
import pytest
from support.common import SMALL

from swarm_gym import ocp
from swarm_gym.ocp.framework.quadrature import make_quadrature


@pytest.fixture(scope="module")
def plan():
    scenario = SMALL.with_uncertain(["d0"])
    controls, nodes = np.full(scenario.control_shape, 0.1), make_quadrature(scenario.priors, 3)
    return ocp.Plan(controls, scenario, nodes, 0.0, "iteration_limit", {"share": 1.0})


def test_a_plan_is_checked_on_its_own_nodes(plan):
    expected = ocp.check(SMALL, plan.controls, ["d0"], 3).summary()
    assert ocp.check(plan).summary() == expected
    assert ocp.check(SMALL, plan, ["d0"], 3).summary() == expected
    assert ocp.check(plan, tolerances=ocp.Tolerances(gap=7)).tolerances.gap == 7


@pytest.mark.parametrize(
    "given", [{"controls": 0}, {"uncertain": []}, {"nodes": 5}, {"rule": "sobol"}, {"seed": 1}]
)
def test_a_plan_refuses_arguments_that_would_be_ignored(plan, given):
    with pytest.raises(ValueError, match=f"{next(iter(given))} would be ignored"):
        ocp.check(plan, **given)


def test_a_scenario_needs_controls():
    with pytest.raises(ValueError, match="needs controls"):
        ocp.check(SMALL)
