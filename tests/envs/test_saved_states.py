"""An env tells its θ, and goes on exactly from a saved state."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from support.common import FLAGSHIP, SMALL, random_controls
from support.shells import Single, each_shell, finish

from swarm_gym.scenario import Leader

SAMPLED = SMALL.replace(coupling="sampled", effort=0.01)
LED = SMALL.replace(
    leaders=(Leader((0, 8), ((5, 0, 0), (0, 0, 4)), 0.5, 1, 9),), prior={"bearing": (-3, 3)}
)
CONTROLS = random_controls(SMALL)


def after(steps, shell, seed=0):
    shell.reset(seed)
    for action in CONTROLS[:steps]:
        shell.step(action.ravel())
    return shell.saved()


@each_shell
def test_theta_is_the_present_episodes_and_a_copy(shell):
    env = shell(SMALL)
    with pytest.raises(ResetNeeded):
        env.saved()
    for seed in (0, 1):
        drawn = env.reset(seed, {"theta": {"d0": 0.7}})["theta"]
        env.step(CONTROLS[0].ravel())
        env.saved()["theta"]["d0"] = 5
        assert list(env.saved()["theta"].items()) == list(drawn.items())


@each_shell
@pytest.mark.parametrize(
    ("scenario", "keywords"),
    [
        (LED, {}),
        (SAMPLED, {"reward": "log_hazard", "action": "waypoint", "observation": "features"}),
        (SAMPLED, {"precision": "float32", "info": "flat"}),
    ],
)
def test_an_episode_goes_on_exactly_in_the_same_env_or_a_fresh_one(shell, scenario, keywords):
    original = shell(scenario, **keywords)
    options = after(3, original)
    rest = finish(original, CONTROLS[3:])
    assert len(rest) == 5
    for env, given in [(original, options), (shell(scenario, **keywords), pickle.dumps(options))]:
        env.reset(7, given if env is original else pickle.loads(given))
        assert data_equivalence(finish(env, CONTROLS[3:]), rest, exact=True)


@pytest.mark.parametrize("observation", ["state", "features"])
def test_the_reset_returns_what_the_step_did(observation):
    env = Single(SAMPLED, observation=observation, info="flat")
    after(4, env)
    step = env.step(CONTROLS[4].ravel())
    returned = env.env.reset(options=env.saved())
    assert data_equivalence(returned, (step.observation, step.info), exact=True)


def test_a_tiny_hazard_keeps_its_digits():
    env = Single(SMALL.replace(prior={"lambda_A": 0}), info="flat")
    options = after(1, env)
    options["state"].vector[-2] = 1.2345678901234e-30
    assert env.reset(options=options)["cost"] == 1.2345678901234e-30


@each_shell
def test_a_step_limit_counts_from_the_reset_as_time_limit_does(shell):
    env = shell(SMALL, max_episode_steps=3)
    env.reset(options=after(2, env))
    assert [step.truncated for step in finish(env, CONTROLS)] == [False, False, True]
    env.reset(options=after(6, Single(SMALL)))
    assert [step[2:4] for step in finish(env, CONTROLS)] == [(False, False), (True, False)]


def test_a_batch_branches_from_one_state_with_the_same_luck_or_with_new():
    options = after(1, Single(SAMPLED))
    envs = gym.make_vec(FLAGSHIP, 16, scenario=SAMPLED)

    def futures(**changes):
        envs.reset(seed=0, options=options | changes)
        return set(sum(envs.step(np.zeros((16, 9)))[1] for _ in range(7)))

    assert len(futures()) == 1
    assert len(futures(state=options["state"].without_luck())) == 16
    assert len(futures(theta=None)) == 16


def test_a_batch_takes_a_state_for_each_env():
    envs = gym.make_vec(FLAGSHIP, 3, scenario=SAMPLED)
    envs.set_attr("scenario", [SAMPLED, LED, SAMPLED])
    envs.reset(seed=0)
    actions = CONTROLS[:3].reshape(3, 9)
    envs.step(actions)
    states, thetas = envs.state, envs.theta
    expected = envs.step(actions)
    envs.reset(options={"state": states, "theta": thetas})
    assert data_equivalence(envs.step(actions), expected, exact=True)
    seen, _ = envs.reset(options={"state": [None, states[1], None]})
    assert seen[:, -1].tolist() == [0, 1, 0]


def edited(index, value):
    def edit(state):
        state.vector[index] = value
        return state

    return edit


@each_shell
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda state: state.vector, "env.unwrapped.state"),
        (lambda _: after(0, Single(SMALL))["state"], "not from an env with `sampled`"),
        (lambda _: after(5, Single(SMALL))["state"].without_luck(), "must be 0 or 1"),
        (lambda state: dataclasses.replace(state, attackers=12, defenders=2), "12 attackers"),
        (lambda state: dataclasses.replace(state, luck=0 * state.luck), "revives"),
        (edited(0, np.nan), "finite"),
        (edited(0, 1e300), "at most"),
        (edited(-1, 8), "has ended"),
        (edited(-1, 2.5), "whole number"),
        (edited(-1, -1), "time must be at least 0"),
        (edited(-2, -0.1), "hazard"),
        (edited(-3, 2), r"in \[0, 1\]"),
    ],
)
def test_a_wrong_state_is_refused_and_changes_nothing(shell, spoil, cause):
    env = shell(SAMPLED)
    before = after(2, env)
    with pytest.raises(ValueError, match=cause):
        env.reset(options={"state": spoil(env.saved()["state"])})
    assert np.array_equal(env.saved()["state"].vector, before["state"].vector)
    assert env.saved()["theta"] == before["theta"]
