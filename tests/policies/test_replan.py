"""The defenders that solve for the start that they see."""

import gymnasium as gym
import numpy as np
import pytest
from support.common import FLAGSHIP, SCATTERED, SMALL

from swarm_gym import benchmark, load_policy
from swarm_gym.policies.online import mpc, replan
from swarm_gym.sim.simulator import Simulator

SAMPLED = SCATTERED.replace(coupling="sampled", prior={"lambda_A": (0.1, 0.3)})


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr(replan, "GRADIENTS", 60)
    monkeypatch.setattr(mpc, "OPENING_GRADIENTS", 30)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["replan", "mpc"])
@pytest.mark.parametrize("scenario", [SCATTERED, SAMPLED, SAMPLED.replace(effort=0.01)])
def test_it_improves_on_its_first_guess_whatever_the_batch(scenario, name):
    defenders = {name: name, "interceptor": "interceptor"}
    solved, guess = benchmark.compare(defenders, scenario, 16, split="validation")["results"]
    assert solved["cost"] < 0.8 * guess["cost"]
    first = benchmark.theta_set(scenario, "validation", 1)
    assert benchmark.episode_costs(name, scenario, first).tolist() == solved["costs"][:1]


def test_replan_depends_on_the_start_and_on_nothing_else():
    def controls(seed, **theta):
        return benchmark.record_episode("replan", SAMPLED, theta, seed).controls

    assert np.array_equal(controls(0, h0=2, lambda_A=0.3), controls(1, h0=4))
    assert not np.array_equal(controls(0), controls(0, azimuth_1=2))


def test_replan_keeps_to_its_budget_and_can_begin_in_mid_episode(monkeypatch):
    counts, differentiate = [], Simulator.differentiate

    def counting(self, thetas, *arguments, **keywords):
        counts.append(len(thetas))
        return differentiate(self, thetas, *arguments, **keywords)

    monkeypatch.setattr(Simulator, "differentiate", counting)
    env, policy = gym.make(FLAGSHIP, scenario=SMALL), load_policy("replan", SMALL)
    env.reset(seed=0)
    action = np.zeros(9)
    for _ in range(4):
        action = policy(env.step(action)[0])
    assert sum(counts) == replan.GRADIENTS
    assert action.any()
