"""`simulate` from the middle of an episode, as a planner uses it."""

import gymnasium as gym
import numpy as np
import pytest
from support.common import FLAGSHIP, SMALL, random_controls, run_python

from swarm_gym import simulate
from swarm_gym.scenario import Sensor

THETAS = [{}, {"lambda_A": 0.3}, {"h0": 2.2}]
PLANS = np.stack([random_controls(SMALL, seed) for seed in range(4)])


def midway(scenario, steps=3):
    env = gym.make(FLAGSHIP, scenario=scenario)
    seen, _ = env.reset(seed=0, options={"theta": scenario.priors.nominal})
    for control in PLANS[0, :steps]:
        seen = env.step(control.ravel())[0]
    return env, seen


@pytest.mark.parametrize("coupling", ["decoupled", "weighted"])
@pytest.mark.parametrize("steps", [2, 5])
def test_the_cost_is_the_envs_for_those_steps(coupling, steps):
    scenario = SMALL.replace(coupling=coupling, effort=0.1)
    env, seen = midway(scenario)
    state, controls = env.unwrapped.state, PLANS[1, :steps]
    for control in controls:
        env.step(control.ravel())
    spared = env.unwrapped.state.hvu_survival / state.hvu_survival
    expected = 1 - spared + 0.1 * (controls**2).sum() / 2
    assert spared < 0.999
    assert simulate(scenario, controls, start=state).cost == pytest.approx([expected], rel=1e-9)
    rounded = simulate(scenario, controls, start=seen, precision="float32")
    assert rounded.cost == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize("coupling", ["weighted", "sampled"])
def test_every_plan_meets_every_theta_on_the_same_luck(coupling):
    scenario = SMALL.replace(coupling=coupling)
    keywords = {"start": midway(scenario)[1], "gradient": True, "seed": 5}
    crossed = simulate(scenario, PLANS[:, :4], THETAS, cross=True, **keywords)
    assert (crossed.cost.shape, crossed.gradient.shape) == ((4, 3), (4, 3, 4, 3, 3))
    for index, plan in enumerate(PLANS[:, :4]):
        alone = simulate(scenario, plan, THETAS, **keywords)
        np.testing.assert_array_equal(crossed.cost[index], alone.cost)
        np.testing.assert_array_equal(crossed.gradient[index], alone.gradient)


def test_under_sampled_coupling_the_mean_is_the_envs():
    scenario = SMALL.replace(coupling="sampled", prior={"lambda_A": 0.5})
    env, seen = midway(scenario, 2)
    state, count = env.unwrapped.state, 4096
    envs = gym.make_vec(FLAGSHIP, count, scenario=scenario)
    envs.reset(seed=1, options={"state": state.without_luck(), "theta": env.unwrapped.theta})
    lost = -sum(envs.step(np.tile(control.ravel(), (count, 1)))[1] for control in PLANS[1, 2:])
    costs = simulate(scenario, PLANS[1, 2:], [{}] * count, start=seen).cost
    assert costs.std() > 0.01
    error = costs.std() * (2 / count) ** 0.5
    assert costs.mean() == pytest.approx(lost.mean() / state.hvu_survival, abs=4 * error)


def test_the_gradient_from_midway_matches_differences():
    scenario = SMALL.replace(constants={"softening": 1, "ramp": 2}, effort=0.1)
    start, plan = midway(scenario)[0].unwrapped.state, PLANS[1, :4]
    nudge = 1e-6 * PLANS[2, :4]
    up, down = simulate(scenario, [plan + nudge, plan - nudge], start=start).cost
    (gradient,) = simulate(scenario, plan, gradient=True, start=start).gradient
    assert (up - down) / 2 == pytest.approx((gradient * nudge).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"controls": PLANS[0]}, "8 steps, but 5 remain"),
        ({"controls": PLANS[:, :2], "thetas": THETAS}, "4 plans and 3 θ.*cross=True"),
        ({"start": np.zeros(288)}, "start must have shape"),
        ({"scenario": SMALL.replace(sensor=Sensor(noise=1))}, "sensor hides the state"),
    ],
)
def test_what_cannot_be_run_is_refused(changes, cause):
    usual = {"scenario": SMALL, "controls": PLANS[0, :2], "start": midway(SMALL)[1]}
    with pytest.raises(ValueError, match=cause):
        simulate(**usual | changes)


@pytest.mark.slow
def test_planning_needs_no_torch():
    script = """
import sys, swarm_gym
swarm_gym.benchmark.record_episode("mppi", "SwarmDefenseSmall-v0")
swarm_gym.benchmark.record_episode("mpc", "SwarmDefenseSmall-v0")
print("torch" in sys.modules)
"""
    assert run_python("-c", script).stdout.strip() == "False"
