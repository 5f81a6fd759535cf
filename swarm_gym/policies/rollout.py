"""Plays a defender through the default environment, which is how every score is made."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from swarm_gym._checks import Array
from swarm_gym.policies.base import Policy
from swarm_gym.policies.callables import CallablePolicy
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.sim.state import Observation


def _play(
    policy: Policy, scenario: Scenario, thetas: Array, seeds: Sequence[int]
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each step's observations, rewards and HVU survival. The policy never sees the infos."""
    envs = gym.make_vec(FLAGSHIP, num_envs=len(thetas), scenario=scenario)
    options = {"theta": scenario.priors.as_dicts(thetas)}
    observations, _ = envs.reset(seed=list(seeds), options=options)  # type: ignore[arg-type]
    policy = policy.on(scenario)  # its memory is this batch's alone
    policy.reset()
    yield observations, np.zeros(len(thetas)), np.ones(len(thetas))
    for _ in range(scenario.horizon):
        observations, rewards, *_, infos = envs.step(policy(observations))
        yield observations, rewards, infos["hvu_survival"]


class Outcomes(NamedTuple):
    """For each θ: J, and the part of it that is the chance of losing the HVU."""

    costs: Array
    losses: Array


def play_episodes(
    policy: Policy, scenario: Scenario, thetas: Array, first_seed: int = 0
) -> Outcomes:
    """One episode for each θ. The seeds matter only under `sampled` coupling."""
    size = 1 if isinstance(policy, CallablePolicy) else policy.shard_size
    costs, losses = np.zeros((2, len(thetas)))
    for first in range(0, len(thetas), size):
        batch = thetas[first : first + size]
        seeds = range(first_seed + first, first_seed + first + len(batch))
        for _, rewards, survival in _play(policy, scenario, batch, seeds):
            costs[first : first + size] -= rewards
            losses[first : first + size] = 1 - survival
    if scenario.effort:
        return Outcomes(costs, losses)
    costs = costs.clip(0, 1)  # a sum of rewards can round past either end
    return Outcomes(costs, costs)


def episode_costs(policy: Policy, scenario: Scenario, thetas: Array) -> Array:
    """J for each θ."""
    return play_episodes(policy, scenario, thetas).costs


def record(policy: Policy, scenario: Scenario, theta: Array, seed: int = 0) -> Observation:
    """One episode's observations, from the start to the end."""
    steps = [seen[0] for seen, *_ in _play(policy, scenario, theta[None], [seed])]
    return Observation(np.array(steps), scenario.attackers, scenario.defenders)


def nominal_controls(policy: Policy, scenario: Scenario) -> Array:
    """The controls (horizon, K, 3) that a defender applies at the nominal θ."""
    seen = record(policy, scenario, scenario.theta_rows([{}])[0])
    policy = policy.on(scenario)
    policy.reset()
    actions = np.array([policy(observation) for observation in seen.vector[:-1]], np.float64)
    return actions.reshape(scenario.control_shape).clip(-1, 1)
