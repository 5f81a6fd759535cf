"""What our own results use: being told θ, paired envs, and the estimator of θ."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from support.common import FLAGSHIP, SCATTERED, SMALL
from support.shells import each_shell

import swarm_gym
from swarm_gym import ThetaEstimator, load_policy, rl
from swarm_gym.scenario import Sensor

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


@each_shell
@pytest.mark.parametrize(
    ("sensor", "told"),
    [(Sensor(range=1), [-0.5, 1, 0.5]), (Sensor(delay=1), [-0.5, 1, 0.5]), (Sensor(), [-0.5, 1])],
)
def test_a_start_that_a_sensor_hides_is_told(shell, sensor, told):
    env = shell(TWO_HIDDEN.replace(sensor=sensor), tell_theta=True)
    env.reset(0, {"theta": PINNED["theta"] | {"azimuth_1": 1.5}})
    assert env.step(np.zeros(9)).observation[100:].tolist() == told


@each_shell
def test_a_curriculum_cannot_take_theta_out_of_its_space(shell):
    wider = TWO_HIDDEN.replace(prior={"h0": (2, 6)})
    with pytest.raises(ValueError, match="no room for its h0"):
        shell(TWO_HIDDEN, tell_theta=True).env.scenario = wider
    env = shell(TWO_HIDDEN, tell_theta={"h0": (2, 6)})
    for scenario in (wider, wider.with_uncertain([])):
        env.env.scenario = scenario
        env.reset(0, {"theta": {"h0": 5}})
        assert env.step(np.zeros(9)).observation[100:].tolist() == [0.5]


def test_a_dict_tells_the_start_and_a_pinned_value_is_not_clipped():
    told = {"azimuth_1": (0, 2), "h0": (2, 4)}
    env = gym.make(FLAGSHIP, scenario=TWO_HIDDEN, observation="features", tell_theta=told)
    seen, _ = env.reset(options={"theta": {"azimuth_1": 1.5, "h0": 6}})
    assert seen[-2:].tolist() == [0.5, 3]


def test_the_space_covers_a_prior_that_is_wider_than_the_given_range():
    space = gym.make(FLAGSHIP, scenario=SMALL, tell_theta={"h0": (2, 3)}).observation_space
    assert (space.low[-1], space.high[-1]) == (-1, 3)


@pytest.mark.parametrize(
    ("told", "cause"),
    [
        ("yes", "tell_theta must be true or false"),
        ({"h0": 2}, r"tell_theta\['h0'\] must have shape"),
        ({"h0": (3, 3)}, "low < high"),
        ({"ho": (2, 3)}, "told ho, which this scenario lacks"),
    ],
)
def test_a_bad_tell_theta_is_named(told, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(FLAGSHIP, scenario=SMALL, tell_theta=told)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_env_that_is_made_again_tells_on_the_same_scale(make):
    env = make(FLAGSHIP, scenario=TWO_HIDDEN, tell_theta=True)
    env.scenario = TWO_HIDDEN.replace(prior={"h0": (3, 4), "d0": 1})
    remade = [make(EnvSpec.from_json(env.spec.to_json()))]
    remade += [env.spec.make()] if make is gym.make else []
    for again in remade:
        assert again.observation_space == env.observation_space
        np.testing.assert_array_equal(again.reset(seed=0)[0], env.reset(seed=0)[0])


def test_a_monitor_around_groups_logs_the_true_returns():
    envs = VecMonitor(rl.make_vec_env(SMALL, 4, 0, group=2), "log")
    envs.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (4, 9))
    for _ in range(SMALL.horizon):
        *_, infos = envs.step(actions)
    envs.close()
    true = pytest.approx([info["hvu_survival"] - 1 for info in infos], abs=1e-6)
    assert [info["episode"]["r"] for info in infos] == true
    assert np.loadtxt(Path("log.monitor.csv"), delimiter=",", skiprows=2)[:, 0] == true


def test_groups_take_up_a_scenario_and_stay_alike():
    envs = rl.make_vec_env(SMALL, 4, 0, group=2)
    envs.scenario = SCATTERED
    assert VecNormalize(envs).scenario == SCATTERED
    envs.env_method("set_wrapper_attr", "scenario", SMALL, indices=[2, 3])
    envs.reset()
    first, second, third, fourth = envs.theta
    assert (first, third) == (second, fourth)
    assert ("azimuth_1" in first, "azimuth_1" in third) == (True, False)
    with pytest.raises(ValueError, match="set whole groups"):
        envs.set_attr("scenario", SMALL, 0)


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
