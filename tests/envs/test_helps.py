"""What our own results use: being told θ, paired envs, and the estimator of θ."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support.common import FLAGSHIP, SCATTERED, SMALL

import swarm_gym
from swarm_gym import ThetaEstimator, load_policy, rl

TWO_HIDDEN = SCATTERED.with_uncertain(["d0", "h0", "azimuth_1"])
PINNED = {"theta": {"d0": 0.75, "h0": 4}}


@pytest.mark.parametrize("observation", ["state", "features"])
def test_every_shell_follows_the_observation_with_the_hidden_theta(observation):
    makers = [
        lambda **keywords: gym.make(FLAGSHIP, **keywords),
        lambda **keywords: gym.make_vec(FLAGSHIP, 1, **keywords),
        swarm_gym.parallel_env,
    ]
    for make in makers:
        seen = []
        for tell_theta in (False, True):
            env = make(scenario=TWO_HIDDEN, observation=observation, tell_theta=tell_theta)
            first = env.reset(seed=0, options=PINNED)[0]
            if isinstance(first, dict):
                second = env.step(dict.fromkeys(env.agents, np.zeros(3)))[0]
                first, second = first["defender_1"], second["defender_1"]
                assert second in env.observation_space("defender_1")
            else:
                second = env.step(np.zeros(env.action_space.shape))[0]
                assert second in env.observation_space
            seen.append(np.vstack([first, second]))
        np.testing.assert_array_equal(seen[1], np.hstack([seen[0], [[-0.5, 1]] * 2]))


def test_a_told_env_keeps_its_scale():
    env = gym.make(FLAGSHIP, scenario=TWO_HIDDEN, tell_theta=True).unwrapped
    check_env(env, skip_render_check=True)
    env.scenario = TWO_HIDDEN.replace(prior={"h0": (3, 4)})
    assert env.reset(options=PINNED | {"theta": {"h0": 3}})[0][-1] == 0
    with pytest.raises(ValueError, match="changes what tell_theta adds"):
        env.scenario = SCATTERED


@pytest.mark.parametrize("seed", [None, 0])
def test_a_group_meets_the_same_theta_and_is_rewarded_against_its_mean(seed):
    envs = rl.make_vec_env(SMALL, 4, seed, group=2)
    envs.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (4, 9))
    for _ in range(SMALL.horizon):
        _, rewards, _, infos = envs.step(actions)
    assert rewards[0] == pytest.approx(-rewards[1], rel=1e-2, abs=1e-7) != 0
    assert infos[0]["episode"]["r"] == pytest.approx(infos[0]["hvu_survival"] - 1, abs=1e-5)
    first, second, third, fourth = envs.get_attr("theta")
    assert first == second != third == fourth
    with pytest.raises(ValueError, match="group must divide"):
        rl.make_vec_env(SMALL, 4, group=3)


def test_the_estimator_finds_theta():
    env, estimator, cage = gym.make(FLAGSHIP), ThetaEstimator(), load_policy("cage")
    assert estimator.mean == pytest.approx(env.unwrapped.scenario.priors.nominal)
    assert estimator.deviation["h0"] == pytest.approx(2 / 12**0.5)
    observation, info = env.reset(seed=1)
    for _ in range(30):
        before, action = observation, cage(observation)
        observation, *_ = env.step(action)
        estimator.update(before, action, observation)
    assert estimator.mean == pytest.approx(info["theta"], rel=0.05)
    assert estimator.deviation["h0"] < 0.02
    with pytest.raises(ValueError, match="must be at time 30"):
        estimator.update(before, action, before)
