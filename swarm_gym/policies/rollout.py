"""Plays a controller through the default environment, which is how every score is made."""

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from threading import Event
from typing import NamedTuple

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.envs.vector import SwarmDefenseVectorEnv
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation


class _Step(NamedTuple):
    """The actions of a batch, and what followed. The first has none, and holds the start."""

    actions: Array | None
    rewards: Array
    survival: Array
    envs: SwarmDefenseVectorEnv


def _play(
    policy: Policy,
    scenario: Scenario,
    thetas: Array,
    seeds: Sequence[int],
    precision: str = "float64",
) -> Iterator[_Step]:
    """The policy never sees the infos, nor θ unless it is marked as told."""
    envs = SwarmDefenseVectorEnv(len(thetas), scenario=scenario, precision=precision)
    pins = scenario.priors.as_dicts(thetas)
    observations, _ = envs.reset(seed=list(seeds), options={"theta": pins})
    # A stress test pins more parameters than the policy's own scenario has, and tells it of none.
    told = None
    if policy.told_theta:
        told = thetas[:, [list(scenario.prior).index(name) for name in policy.scenario.prior]]
    policy = policy.on(policy.scenario)  # Its memory is this batch's alone.
    policy.reset()
    yield _Step(None, np.zeros(len(thetas)), np.ones(len(thetas)), envs)
    for _ in range(scenario.horizon):
        if scenario.sensor and policy.interface.per_defender:
            actions = policy.told_controls(envs._batch.defender_views(), told)
        else:
            actions = policy(observations, told) if policy.told_theta else policy(observations)
        observations, rewards, *_, infos = envs.step(actions)
        yield _Step(actions, rewards, infos["hvu_survival"], envs)


class Outcomes(NamedTuple):
    """For each θ: J, and the part of it that is the chance of losing the HVU."""

    costs: Array
    losses: Array


def play_episodes(
    policy: Policy,
    scenario: Scenario,
    thetas: Array,
    first_seed: int = 0,
    precision: str = "float64",
    stop: Event | None = None,
) -> Outcomes:
    """One episode for each θ. The seeds matter only to `sampled` coupling and to a sensor.

    Another thread can set `stop`, which raises CancelledError here.
    """
    size = 1 if policy.one_at_a_time else policy.shard_size
    costs, losses = np.zeros((2, len(thetas)))
    for first in range(0, len(thetas), size):
        batch = thetas[first : first + size]
        seeds = range(first_seed + first, first_seed + first + len(batch))
        for step in _play(policy, scenario, batch, seeds, precision):
            if stop and stop.is_set():
                raise CancelledError
            costs[first : first + size] -= step.rewards
            losses[first : first + size] = 1 - step.survival
    if scenario.effort:
        return Outcomes(costs, losses)
    costs = costs.clip(0, 1)  # A sum of rewards can round past either end.
    return Outcomes(costs, costs)


def episode_costs(
    policy: Policy,
    scenario: Scenario,
    thetas: Array,
    precision: str = "float64",
    stop: Event | None = None,
) -> Array:
    """J for each θ."""
    return play_episodes(policy, scenario, thetas, 0, precision, stop).costs


@dataclass(frozen=True, eq=False)
class Episode(Observation):
    """An episode's default observations, with time as the first axis of each name of `view`.

    They are exact. Under a sensor, the controller saw less.
    """

    controls: Array
    """(horizon, K, 3): the accelerations that were applied."""
    theta: dict[str, float]
    """The hidden parameters that it was played under."""
    cost: float
    """J."""


def record(policy: Policy, scenario: Scenario, theta: Array, seed: int = 0) -> Episode:
    """One episode, from the start to the end."""
    steps, observations = [], []
    for step in _play(policy, scenario, theta[None], [seed]):
        steps.append(step)
        observations.append(step.envs._batch.exact_observation(0))
    actions = np.array([step.actions for step in steps[1:]], np.float64)
    return Episode(
        np.array(observations),
        scenario.attackers,
        scenario.defenders,
        actions.reshape(scenario.control_shape).clip(-1, 1),
        scenario.priors.as_dicts(theta[None])[0],
        -sum(step.rewards.item() for step in steps),
    )


def nominal_controls(policy: Policy, scenario: Scenario) -> Array:
    """The controls (horizon, K, 3) that a controller applies at the nominal θ."""
    return record(policy, scenario, scenario.theta_rows([{}])[0]).controls
