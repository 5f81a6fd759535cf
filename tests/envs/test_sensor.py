"""A sensor changes what is observed, and nothing else."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from scipy import stats
from support.common import FLAGSHIP, RANDOM, SMALL, random_controls

import swarm_gym
from swarm_gym import as_policy, benchmark, load_policy, load_scenario, rl, view
from swarm_gym.envs.observations import FEATURES
from swarm_gym.scenario import Sensor
from swarm_gym.sim.sensing import is_sensed

POOR = Sensor(range=3, noise=0.3, detection=0.7, delay=2)
SENSING = SMALL.replace(coupling="sampled", prior={"lambda_A": (0.5, 1)}, sensor=POOR)
EXACT = SENSING.replace(sensor=None)


def observations(scenario, seed=0, **keywords):
    env = gym.make(FLAGSHIP, scenario=scenario, **keywords)
    first, _ = env.reset(seed=seed)
    return np.array([first, *(env.step(held)[0] for held in random_controls(scenario))])


def seen(scenario, sensor, seed=0):
    return view(observations(scenario.replace(sensor=sensor), seed), scenario)


def test_it_moves_neither_theta_nor_luck_nor_rewards_nor_infos():
    sensing, exact = (gym.make(FLAGSHIP, scenario=each) for each in (SENSING, EXACT))
    for seed in (0, None, None):
        assert sensing.reset(seed=seed)[1] == exact.reset(seed=seed)[1]
        for held in random_controls(SMALL):
            limited, whole = sensing.step(held), exact.step(held)
            assert limited[1:] == whole[1:]
            np.testing.assert_array_equal(limited[0][7 * 11 :], whole[0][7 * 11 :])
        np.testing.assert_array_equal(sensing.unwrapped.state.vector, exact.unwrapped.state.vector)


def test_only_attackers_in_range_of_a_living_defender_are_seen():
    lost = False
    for seed in range(10):
        exact, near = seen(EXACT, None, seed), seen(EXACT, Sensor(range=2.5), seed)
        offsets = exact.attacker_position[:, :, None] - exact.defender_position[:, None]
        close = np.linalg.norm(offsets, axis=-1) <= 2.5
        visible = (close & (exact.defender_survival[:, None] > 0)).any(-1)
        lost |= (visible != close.any(-1)).any()
        for name in ("attacker_position", "attacker_velocity", "attacker_survival"):
            np.testing.assert_array_equal(
                getattr(near, name)[visible], getattr(exact, name)[visible]
            )
            assert not getattr(near, name)[~visible].any()
    assert lost


def test_noise_is_normal_and_independent_and_detection_has_its_rate():
    scenario = load_scenario(FLAGSHIP)
    exact, noisy = seen(scenario, None), seen(scenario, Sensor(noise=0.3, detection=0.4))
    detected = is_sensed(noisy)
    assert detected.mean() == pytest.approx(0.4, abs=0.025)
    assert (detected[1:] & detected[:-1]).mean() == pytest.approx(0.16, abs=0.025)
    errors = np.concatenate(
        [
            noisy.attacker_position - exact.attacker_position,
            noisy.attacker_velocity - exact.attacker_velocity,
        ],
        -1,
    )[detected]
    assert stats.kstest(errors.ravel() / 0.3, "norm").pvalue > 0.01
    assert np.corrcoef(errors.T) == pytest.approx(np.eye(6), abs=0.08)
    np.testing.assert_array_equal(
        noisy.attacker_survival[detected], exact.attacker_survival[detected]
    )


def test_a_delay_shows_what_was_sensed_earlier():
    prompt, late = (seen(EXACT, Sensor(3, 0.3, 0.7, delay)).vector[:, : 7 * 11] for delay in (0, 2))
    assert prompt[:-2].any()
    assert not late[:2].any()
    np.testing.assert_array_equal(late[2:], prompt[:-2])


def test_each_episode_has_new_noise():
    env = gym.make(FLAGSHIP, scenario=SMALL.replace(sensor=Sensor(noise=1)), uncertain=[])
    first = env.reset(seed=0)[0]
    assert (env.reset()[0] != first).any()
    np.testing.assert_array_equal(env.reset(seed=0)[0], first)


def test_features_come_from_what_was_sensed():
    expected = FEATURES.observe(view(observations(SENSING), SENSING), SENSING.horizon)
    np.testing.assert_array_equal(observations(SENSING, observation="features"), expected)


def test_a_batch_equals_single_envs_through_resets():
    ours, theirs = (
        gym.make_vec(FLAGSHIP, 3, mode, scenario=SENSING, max_episode_steps=5)
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_array_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    for step in range(14):
        if step == 3:
            for envs in (ours, theirs):
                envs.reset(options={"reset_mask": np.array([False, True, False])})
        actions = np.random.default_rng(step).uniform(-1, 1, (3, 9))
        np.testing.assert_array_equal(ours.step(actions)[0], theirs.step(actions)[0])


def test_a_saved_state_and_a_copy_keep_the_sensor():
    env, other = (gym.make(FLAGSHIP, scenario=SENSING) for _ in range(2))
    controls = random_controls(SENSING)
    env.reset(seed=0)
    for held in controls[:4]:
        observation, *_ = env.step(held)
    copied = copy.deepcopy(env)
    options = {"state": env.unwrapped.state, "theta": env.unwrapped.theta}
    np.testing.assert_array_equal(other.reset(options=options)[0], observation)
    assert observation[: 7 * 11].any()
    for held in controls[4:]:
        expected = env.step(held)[0]
        np.testing.assert_array_equal(other.step(held)[0], expected)
        np.testing.assert_array_equal(copied.step(held)[0], expected)


def test_each_agent_senses_from_its_own_position():
    env = swarm_gym.parallel_env(SMALL.replace(sensor=Sensor(range=4)))
    frames, _ = env.reset(seed=0)
    exact = view(env.state(), SMALL)
    counts = set()
    for position, frame in zip(exact.defender_position, frames.values(), strict=True):
        offsets = exact.attacker_position - position
        near = np.linalg.norm(offsets, axis=-1, keepdims=True) <= 4
        np.testing.assert_array_equal(view(frame, SMALL).attacker_position, near * offsets)
        counts.add(near.sum())
    assert len(counts) > 1


def test_the_libraries_accept_it():
    check_env(gym.make(FLAGSHIP, scenario=SENSING).unwrapped, skip_render_check=True)
    parallel_api_test(swarm_gym.parallel_env(SENSING, observation="features"), 20)


@pytest.mark.parametrize("observation", ["state", "features"])
def test_a_per_defender_policy_is_scored_on_each_defenders_own_view(observation):
    inputs = []

    def still(frame):
        inputs.append(frame.copy())
        return np.zeros(3)

    policy = as_policy(still, SENSING, observation=observation, per_defender=True)
    episode = benchmark.record_episode(policy, SENSING, seed=5)
    env = swarm_gym.parallel_env(SENSING, observation=observation)
    frames = list(env.reset(seed=5, options={"theta": episode.theta})[0].values())
    for _ in range(SENSING.horizon - 1):
        frames += env.step(dict.fromkeys(env.agents, np.zeros(3)))[0].values()
    np.testing.assert_array_equal(inputs, frames)
    with pytest.raises(ValueError, match="more than one defender senses"):
        policy(observations(SENSING)[0])


def test_controllers_meet_the_same_noise_and_recordings_show_the_truth():
    scenario = SMALL.replace(sensor=Sensor(noise=0.5))
    errors = []
    for push in (0, 0.5):
        inputs = []

        def constant(observation, push=push, inputs=inputs):
            inputs.append(observation.copy())
            return np.full(9, push)

        episode = benchmark.record_episode(constant, scenario)
        errors.append(np.array(inputs) - episode.vector[:-1])
    assert errors[0] == pytest.approx(errors[1], abs=1e-5)
    assert errors[0][:, : 6 * 11].std() == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("name", ["mpc", "replan"])
def test_controllers_that_need_the_state_refuse(name):
    with pytest.raises(ValueError, match="sensor hides"):
        load_policy(name, SENSING)
    with pytest.raises(ValueError, match="sensor hides"):
        benchmark.compare({name: load_policy(name, EXACT)}, SENSING, 2)


def test_shipped_controllers_play_it_and_only_feedback_is_noted():
    scenario = load_scenario(RANDOM).replace(sensor=POOR)
    assert load_policy("robust", scenario).notes() == []
    with pytest.warns(UserWarning, match="What differs: sensor"):
        load_policy("apg", scenario)


def test_torch_senses_as_the_env_does():
    scenario = SMALL.replace(sensor=Sensor(range=3, delay=2))
    physics = rl.TorchSimulator(scenario)
    env = gym.make(FLAGSHIP, scenario=scenario)
    env.reset(seed=0)
    states = [physics.start(env.unwrapped.theta).requires_grad_()]
    for time, held in enumerate(random_controls(scenario), 1):
        states.append(physics.step(states[-1], held[None], env.unwrapped.theta))
        earlier = states[time - 2] if time >= 2 else None
        sensed = physics.observe(states[-1], earlier=earlier)
        assert sensed[0].detach().numpy() == pytest.approx(env.step(held)[0], abs=1e-5)
    (gradient,) = torch.autograd.grad(sensed[:, :33].sum(), earlier)
    np.testing.assert_array_equal(gradient[0, :33], sensed[0, :33] != 0)
    with pytest.raises(ValueError, match="delay of 2"):
        physics.observe(states[-1])

    noisy = rl.TorchSimulator(SMALL.replace(sensor=Sensor(noise=0.3)))
    start = noisy.start([{}] * 100)
    assert (noisy.observe(start) - start)[:, :66].std().item() == pytest.approx(0.3, rel=0.05)
