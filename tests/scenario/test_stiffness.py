"""No wrong number from a step that is too coarse, or from a start that has no gradient."""

import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from support.common import FLAGSHIP, SMALL, random_controls, scripted_controls

from swarm_gym import Scenario, ocp, simulate
from swarm_gym.scenario import Group, Leader, Start
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.scenario.theta_sets import theta_set


def led(gain, step=0.1):
    return Scenario(step=step, leaders=[Leader([0], [(0, 0, 0)], gain, 1, 50)])


def advised_step(message):
    return 1 / int(re.search(r"step = 1/(\d+)", str(message))[1])


def test_a_strong_leader_is_refused_and_the_advised_step_is_accurate():
    with pytest.raises(ValueError, match="too coarse for the stiffness of the leaders") as refusal:
        led(350)
    cage = scripted_controls("cage")
    advised, fine = (simulate(led(350, h), cage).cost for h in (advised_step(refusal.value), 0.005))
    assert advised == pytest.approx(fine, rel=0.01)


def test_a_leader_is_accurate_or_warned_of():
    cage = scripted_controls("cage")
    with warnings.catch_warnings(action="error"):
        quiet = simulate(led(70), cage).cost
    assert quiet == pytest.approx(simulate(led(70, 0.02), cage).cost, rel=0.01)
    with pytest.warns(UserWarning, match="may be inaccurate.*leaders"):
        led(150)


def test_a_saved_scenario_with_such_a_leader_still_opens():
    saved = to_table(led(350, 0.02)) | {"step": 0.1}
    with pytest.warns(UserWarning, match="may be inaccurate"):
        assert from_table(saved).leaders[0].gain == 350


def test_theta_outside_the_prior_meets_the_step_test():
    cage, env = scripted_controls("cage"), gym.make(FLAGSHIP)
    with warnings.catch_warnings(action="error"):
        simulate(FLAGSHIP, cage, [{"alpha": 1.5}])
        env.reset(options={"theta": {"d0": 2}})
    with pytest.warns(UserWarning, match="too coarse"):
        env.reset(options={"theta": {"alpha": 5}})
    with pytest.warns(UserWarning, match="too coarse.*shifted"):
        theta_set(Scenario(), "shifted", 256)
    with pytest.warns(UserWarning, match="too coarse") as caught:
        simulate(FLAGSHIP, cage, [{}, {"alpha": 5}])
    with warnings.catch_warnings(action="error"):
        simulate(Scenario(step=advised_step(caught[0].message)), cage, [{"alpha": 5}])


@pytest.mark.parametrize("horizon", [2, 8, 45])
def test_a_group_of_radius_zero_gives_no_gradient_and_no_plan(horizon, tmp_path):
    point = Start([Group((3, 0, 1), 0)])
    scenario = SMALL.replace(horizon=horizon, coupling="weighted", attacker_start=point)
    controls = random_controls(scenario)
    assert 0 < simulate(scenario, controls).cost[0] < 1
    with pytest.raises(ValueError, match="radius 0"):
        simulate(scenario, controls, gradient=True)
    with pytest.raises(ValueError, match="radius 0"):
        ocp.solve_swarm(scenario, checkpoint="plan.npz")
    assert not (tmp_path / "plan.npz").exists()


@pytest.mark.parametrize("model", ["boids", "potential"])
def test_attackers_that_start_as_one_and_stay_so_have_their_gradient(model):
    scenario = SMALL.replace(model=model, attacker_start=Start([Group((3, 0, 1), 0)]))
    controls, nudge = random_controls(scenario), 1e-6 * random_controls(scenario, 1)
    slope = np.vdot(simulate(scenario, controls, gradient=True).gradient, nudge)
    above, below = (simulate(scenario, controls + sign * nudge).cost[0] for sign in (1, -1))
    assert slope == pytest.approx((above - below) / 2, rel=1e-4)
