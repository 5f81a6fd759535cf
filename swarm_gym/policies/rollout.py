"""Plays a controller on given θ and luck, which is how every score is made."""

from concurrent.futures import CancelledError
from dataclasses import dataclass
from threading import Event

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.envs.settings import Settings
from swarm_gym.envs.snapshot import Opening
from swarm_gym.envs.sub_batch import SubBatch
from swarm_gym.policies.external.wrapped import ScoredEpisode, Wrapped
from swarm_gym.policies.interface import Seen
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation


class _Rollout:
    """A batch of episodes. The policy never sees the infos, nor θ unless it is marked as told."""

    def __init__(self, policy: Policy, batch: SubBatch, thetas: Array, first_seed: int) -> None:
        scenario, rows = batch.scenario, range(len(thetas))
        pins = [Opening(scenario.check_theta(theta)) for theta in scenario.priors.as_dicts(thetas)]
        batch.reset(rows, [np.random.default_rng(first_seed + row) for row in rows], pins)
        self._batch = batch
        # A stress test pins more parameters than the policy's scenario has, and tells it of none.
        told = list(policy.scenario.prior) if policy.told_theta else []
        self._told = thetas[:, [list(scenario.prior).index(name) for name in told]]
        self._policy = policy.on(policy.scenario)  # Its memory is this batch's alone.
        self._policy.reset()

    def step(self) -> tuple[Array, Array]:
        """Return the actions and the rewards."""
        policy, batch, scenario = self._policy, self._batch, self._batch.scenario
        # A policy's memory belongs to its rows, so those must all stay.
        rows = batch.running | policy.has_memory
        senses_alone = scenario.sensor and policy.interface.per_defender
        seen = Seen(
            batch.observation.vector[rows].astype(np.float64),
            scenario.attackers,
            scenario.defenders,
            self._told[rows] if policy.told_theta else None,
            batch.defender_views()[rows] if senses_alone else None,
        )
        actions = np.zeros((len(rows), 3 * scenario.defenders))
        actions[rows] = finite_array("The action", policy.act(seen)).reshape(len(seen.vector), -1)
        return actions, batch.step(actions)[0]


def play_episodes(
    policy: Policy,
    scenario: Scenario,
    thetas: Array,
    first_seed: int = 0,
    precision: str = "float64",
    stop: Event | None = None,
) -> tuple[Array, Array]:
    """For each θ: J, and the part of it that is the chance of losing the HVU.

    The seeds matter only to `sampled` coupling and to a sensor. Another thread can set `stop`,
    which raises CancelledError here.
    """
    if isinstance(policy, Wrapped):
        named = enumerate(scenario.priors.as_dicts(thetas), first_seed)
        policy.play(scenario, episodes := [ScoredEpisode(theta, seed) for seed, theta in named])
        return np.array([e.cost for e in episodes]), np.array([e.loss for e in episodes])
    costs, losses = np.zeros((2, len(thetas)))
    for first in range(0, len(thetas), policy.batch_size):
        part = slice(first, first + policy.batch_size)
        rows = range(len(thetas[part]))
        batch = SubBatch(scenario, rows, Settings(precision=precision), policy.reads_destroyed)
        rollout = _Rollout(policy, batch, thetas[part], first_seed + first)
        while batch.running.any():
            if stop and stop.is_set():
                raise CancelledError
            costs[part] -= rollout.step()[1]
            # With no attacker left and no price on effort, J is what it will be.
            if not (policy.reads_destroyed or scenario.effort):
                batch.running &= batch.simulator.view(batch.states).attacker_survival.any(1)
        losses[part] = 1 - batch.hvu_survival()
    if scenario.effort:
        return costs, losses
    costs = costs.clip(0, 1)  # A sum of rewards can round past either end.
    return costs, costs


def episode_costs(
    policy: Policy,
    scenario: Scenario,
    thetas: Array,
    precision: str = "float64",
    stop: Event | None = None,
) -> Array:
    """J for each θ."""
    return play_episodes(policy, scenario, thetas, 0, precision, stop)[0]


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
    (named,) = scenario.priors.as_dicts(theta[None])
    played = ScoredEpisode(named, seed, is_recorded=True)
    if isinstance(policy, Wrapped):
        policy.play(scenario, [played])
    else:
        batch = SubBatch(scenario, [0], Settings())
        rollout = _Rollout(policy, batch, theta[None], seed)
        played.observations.append(batch.simulator.observe(batch.states).vector[0])
        for _ in range(scenario.horizon):
            actions, rewards = rollout.step()
            played.controls.append(actions)
            played.cost -= rewards.item()
            played.observations.append(batch.simulator.observe(batch.states).vector[0])
    controls = np.reshape(played.controls, scenario.control_shape).clip(-1, 1)
    counts = scenario.attackers, scenario.defenders
    return Episode(np.array(played.observations), *counts, controls, named, played.cost)
