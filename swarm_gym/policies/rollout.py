"""Plays a controller through the default environment, which is how every score is made."""

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from threading import Event
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from swarm_gym._checks import Array
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.sim.state import Observation


class _Step(NamedTuple):
    """The actions of a batch, and what followed. The first has none, and holds the start."""

    actions: Array | None
    observations: Array
    rewards: Array
    survival: Array


def _play(
    policy: Policy,
    scenario: Scenario,
    thetas: Array,
    seeds: Sequence[int],
    precision: str = "float64",
) -> Iterator[_Step]:
    """The policy never sees the infos, nor θ unless it is marked as told."""
    envs = gym.make_vec(FLAGSHIP, num_envs=len(thetas), scenario=scenario, precision=precision)
    pins = scenario.priors.as_dicts(thetas)
    observations, _ = envs.reset(seed=list(seeds), options={"theta": pins})  # type: ignore[arg-type]
    # A stress test pins more parameters than the policy's own scenario has, and tells it of none.
    told = [
        {name: pin[name] for name in policy.scenario.prior} for pin in pins if policy.told_theta
    ]
    policy = policy.on(policy.scenario)  # Its memory is this batch's alone.
    policy.reset()
    yield _Step(None, observations, np.zeros(len(thetas)), np.ones(len(thetas)))
    for _ in range(scenario.horizon):
        actions = policy(observations, told) if policy.told_theta else policy(observations)
        observations, rewards, *_, infos = envs.step(actions)
        yield _Step(actions, observations, rewards, infos["hvu_survival"])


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
    """One episode for each θ. The seeds matter only under `sampled` coupling.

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
    """An episode's default observations, with time as the first axis of each name of `view`."""

    controls: Array
    """(horizon, K, 3): the accelerations that were applied."""
    theta: dict[str, float]
    """The hidden parameters that it was played under."""
    cost: float
    """J."""


def record(policy: Policy, scenario: Scenario, theta: Array, seed: int = 0) -> Episode:
    """One episode, from the start to the end."""
    steps = list(_play(policy, scenario, theta[None], [seed]))
    actions = np.array([step.actions for step in steps[1:]], np.float64)
    return Episode(
        np.concatenate([step.observations for step in steps]),
        scenario.attackers,
        scenario.defenders,
        actions.reshape(scenario.control_shape).clip(-1, 1),
        scenario.priors.as_dicts(theta[None])[0],
        -sum(step.rewards.item() for step in steps),
    )


def nominal_controls(policy: Policy, scenario: Scenario) -> Array:
    """The controls (horizon, K, 3) that a controller applies at the nominal θ."""
    return record(policy, scenario, scenario.theta_rows([{}])[0]).controls
