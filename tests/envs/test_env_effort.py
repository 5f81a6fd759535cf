"""With effort, every environment charges what `simulate` does."""

import gymnasium as gym
import numpy as np
import pytest
from support.common import SMALL, random_controls
from support.shells import SB3, each_shell, finish

from swarm_gym import simulate

COSTLY = SMALL.replace(effort=0.02)
ACTIONS = np.random.default_rng(0).uniform(-1.5, 1.5, COSTLY.control_shape)


def controls_of(action):
    """The accelerations that ACTIONS give, by the documented laws."""
    if action == "acceleration":
        return ACTIONS.clip(-1, 1)
    position, velocity, controls = COSTLY.defender_start.place("defenders", 3), 0, []
    for target in 6 * ACTIONS.clip(-1, 1):
        controls.append((0.6 * (target - position) - 0.5 * velocity).clip(-1, 1))
        for _ in range(10):
            after = (0.95 * velocity + 0.1 * controls[-1]) / 1.05
            position, velocity = position + 0.05 * (velocity + after), after
    return np.array(controls)


@pytest.mark.parametrize("env_id", ["SwarmDefenseSmooth-v0", "SwarmDefenseSmall-v0"])
def test_the_smooth_environments_return_minus_the_cost(env_id):
    env = gym.make(env_id)
    theta, controls = env.reset(seed=0)[1]["theta"], 3 * random_controls(env.unwrapped.scenario)
    _, rewards, *_, infos = zip(*map(env.step, controls), strict=True)
    cost = 1 - infos[-1]["hvu_survival"] + 0.005 * np.square(controls.clip(-1, 1)).sum()
    others = -sum(rewards), infos[-1]["cost"], simulate(env_id, controls, [theta]).cost[0]
    assert others == pytest.approx([cost] * 3, abs=1e-13)


@each_shell
@pytest.mark.parametrize("action", ["acceleration", "waypoint"])
@pytest.mark.parametrize("reward", ["survival", "log_hazard"])
def test_the_return_and_the_infos_follow_the_cost(shell, action, reward):
    env, controls = shell(COSTLY, action=action, reward=reward), controls_of(action)
    efforts = 0.01 * np.square(controls).sum((1, 2)).cumsum()
    # Waypoints are tracked from float32 observations, and SB3's rewards are float32.
    error = 1e-6 if action == "waypoint" or shell is SB3 else 1e-13
    for _ in range(2):
        start = env.reset(seed=0)
        steps = finish(env, ACTIONS)
        rewards, costs, survival = np.transpose(
            [(step.reward, step.info["cost"], step.info["hvu_survival"]) for step in steps]
        )
        assert start["cost"] == 0
        assert survival[-1] < 0.99
        assert costs == pytest.approx(1 - survival + efforts, abs=error)
        runs = simulate(COSTLY, controls, [start["theta"]])
        assert costs[-1] == pytest.approx(runs.cost[0], abs=error)
        lost = costs if reward == "survival" else np.log1p((efforts - np.log(survival)) / 0.01)
        assert rewards.cumsum() == pytest.approx(-lost, abs=error)


@each_shell
@pytest.mark.parametrize(
    ("coupling", "keywords"),
    [
        ("sampled", {}),
        ("weighted", {"precision": "float32", "observation": "features"}),
        ("decoupled", {"max_episode_steps": 5}),
    ],
)
def test_the_return_is_minus_the_cost_in_other_settings_too(shell, coupling, keywords):
    env = shell(COSTLY.replace(coupling=coupling), **keywords)
    env.reset(seed=0)
    steps = finish(env, ACTIONS)
    effort = 0.01 * np.square(ACTIONS[: len(steps)].clip(-1, 1)).sum()
    cost = 1 - steps[-1].info["hvu_survival"] + effort
    assert steps[-1].info["cost"] == pytest.approx(cost, abs=1e-13)
    error = 1e-6 if shell is SB3 else 1e-13
    assert sum(step.reward for step in steps) == pytest.approx(-cost, abs=error)
