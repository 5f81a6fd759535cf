"""Plays a controller on given θ and luck, which is how every score is made."""

from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from threading import Event
from typing import NamedTuple

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.envs.settings import Settings
from swarm_gym.envs.snapshot import Opening
from swarm_gym.envs.sub_batch import SubBatch
from swarm_gym.policies.external.wrapped import Deal, Wrapped
from swarm_gym.policies.policy import Policy, Seen
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation


class _Game:
    """A batch of episodes. The policy never sees the infos, nor θ unless it is marked as told."""

    def __init__(
        self,
        policy: Policy,
        scenario: Scenario,
        thetas: Array,
        seeds: Sequence[int],
        precision: str = "float64",
        moves_destroyed: bool = True,
    ) -> None:
        rows = range(len(thetas))
        self.batch = SubBatch(scenario, rows, Settings(precision=precision), moves_destroyed)
        pins = [Opening(scenario.check_theta(theta)) for theta in scenario.priors.as_dicts(thetas)]
        self.batch.reset(rows, [np.random.default_rng(seed) for seed in seeds], pins)
        # A stress test pins more parameters than the policy's scenario has, and tells it of none.
        told = list(policy.scenario.prior) if policy.told_theta else []
        self._told = thetas[:, [list(scenario.prior).index(name) for name in told]]
        self._policy = policy.on(policy.scenario)  # Its memory is this batch's alone.
        self._policy.reset()

    def step(self) -> tuple[Array, Array]:
        """Return the actions and the rewards."""
        batch = self.batch
        # A policy's memory belongs to its rows, so those must all stay.
        rows = batch.running | self._policy.has_memory
        acted = self._act(rows)
        actions = np.zeros((len(rows), 3 * batch.scenario.defenders))
        actions[rows] = finite_array("The action", acted).reshape(len(acted), -1)
        return actions, batch.step(actions)[0]

    def _act(self, rows: Array) -> Array:
        policy, batch = self._policy, self.batch
        senses_alone = batch.scenario.sensor and policy.interface.per_defender
        seen = Seen(
            batch.observation.vector[rows].astype(np.float64),
            batch.scenario.attackers,
            batch.scenario.defenders,
            self._told[rows] if policy.told_theta else None,
            batch.defender_views()[rows] if senses_alone else None,
        )
        return policy.act(seen)

    def end_settled(self) -> None:
        """With no attacker left and no price on effort, J is what it will be."""
        batch = self.batch
        if not batch.scenario.effort:
            batch.running &= batch.simulator.view(batch.states).attacker_survival.any(1)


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
    if isinstance(policy, Wrapped):
        dicts = scenario.priors.as_dicts(thetas)
        deals = [Deal(theta, first_seed + index) for index, theta in enumerate(dicts)]
        policy.play(scenario, deals)
        return Outcomes(*np.array([[deal.cost, deal.loss] for deal in deals]).T)
    size = policy.batch_size
    costs, losses = np.zeros((2, len(thetas)))
    for first in range(0, len(thetas), size):
        batch = thetas[first : first + size]
        seeds = range(first_seed + first, first_seed + first + len(batch))
        game = _Game(policy, scenario, batch, seeds, precision, policy.reads_destroyed)
        while game.batch.running.any():
            if stop and stop.is_set():
                raise CancelledError
            costs[first : first + size] -= game.step()[1]
            if not policy.reads_destroyed:
                game.end_settled()
        losses[first : first + size] = 1 - game.batch.hvu_survival()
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
    (named,) = scenario.priors.as_dicts(theta[None])
    deal = Deal(named, seed, is_recorded=True)
    if isinstance(policy, Wrapped):
        policy.play(scenario, [deal])
    else:
        game = _Game(policy, scenario, theta[None], [seed])
        observe = game.batch.simulator.observe
        deal.observations.append(observe(game.batch.states).vector[0])
        deal.cost = 0.0
        for _ in range(scenario.horizon):
            actions, rewards = game.step()
            deal.controls.append(actions)
            deal.cost -= rewards.item()
            deal.observations.append(observe(game.batch.states).vector[0])
    controls = np.reshape(deal.controls, scenario.control_shape).clip(-1, 1)
    counts = scenario.attackers, scenario.defenders
    return Episode(np.array(deal.observations), *counts, controls, named, deal.cost or 0.0)
