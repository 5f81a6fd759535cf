"""`simulate`'s trajectories, and derivatives carried back along a part of one."""

import gymnasium as gym
import numpy as np
import pytest
from support.common import FLAGSHIP, SMALL, random_controls

from swarm_gym import simulate
from swarm_gym.sim.simulator import simulator_for

THETAS = [{}, {"lambda_A": 0.3}]


def test_trajectories_are_the_states_of_the_env():
    scenario = SMALL.replace(coupling="weighted", effort=0.1)
    plans = 3 * np.stack([random_controls(scenario, seed) for seed in (0, 1)])
    states = simulate(scenario, plans, THETAS, trajectories=True).states
    assert states.attacker_position.shape == (2, 9, 11, 3)
    env = gym.make(FLAGSHIP, scenario=scenario)
    for row, theta in enumerate(THETAS):
        env.reset(options={"theta": scenario.priors.nominal | theta})
        flown = [env.unwrapped.state.vector]
        for control in plans[row]:
            env.step(control.ravel())
            flown.append(env.unwrapped.state.vector)
        np.testing.assert_array_equal(states.vector[row], flown)


@pytest.mark.parametrize(("coupling", "gradient"), [("weighted", True), ("sampled", False)])
def test_asking_for_trajectories_changes_no_result(coupling, gradient):
    scenario = SMALL.replace(coupling=coupling, effort=0.1)
    arguments = scenario, random_controls(scenario), THETAS * 3, gradient
    plain, full = simulate(*arguments, seed=4), simulate(*arguments, seed=4, trajectories=True)
    assert plain.states is None
    for name in ("survival", "cost", "gradient"):
        np.testing.assert_array_equal(getattr(full, name), getattr(plain, name))
    np.testing.assert_allclose(full.states.hvu_survival[:, -1], plain.survival, rtol=1e-14)
    if coupling == "sampled":
        assert set(full.states.attacker_survival.ravel()) == {0, 1}


def test_trajectories_past_the_limit_are_refused():
    with pytest.raises(ValueError, match=r"26\.5 GiB.*at most 15,118 at a time"):
        simulate(FLAGSHIP, np.zeros((45, 10, 3)), [{}] * 100_000, trajectories=True)


@pytest.mark.parametrize("model", ["potential", "boids"])
def test_pulling_back_over_a_window_matches_finite_differences(model):
    scenario = SMALL.replace(model=model, coupling="weighted")
    simulator, random = simulator_for(scenario, smoothing=0.3), np.random.default_rng(0)
    thetas, controls = scenario.theta_rows(THETAS), random_controls(scenario)[None].repeat(2, 0)
    given = [simulator.trajectory(thetas, controls)[:, 2], controls[:, 2:4], thetas]
    costates = random.normal(size=given[0].shape)

    def outcome(states, controls, thetas):
        states = states.copy()
        simulator.advance(states, thetas, controls)
        return (states * costates).sum(1)

    slopes = simulator.pull_back(given[0], thetas, given[1], costates, in_theta=True)
    for which, slope in enumerate(slopes):
        nudge = 1e-7 * random.normal(size=slope.shape) * given[which]
        if which == 0:
            nudge[:, -1] = 0
        up, down = (
            outcome(*given[:which], given[which] + sign * nudge, *given[which + 1 :])
            for sign in (1, -1)
        )
        expected = (slope * nudge).reshape(2, -1).sum(1)
        np.testing.assert_allclose((up - down) / 2, expected, rtol=1e-5)
