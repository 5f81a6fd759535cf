"""Policies whose actions come from a user's code: one actor for the team, or one for each."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.normaliser import Normaliser
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation


class Actor(Policy):
    """Acts on rows of inputs: one for each episode, or for each defender of each episode."""

    thread_safe = False

    @abstractmethod
    def act(self, inputs: Array, thetas: Array | None) -> Array:
        """An action for each row."""

    def controls(self, seen: Observation) -> Array:
        return self.told_controls(seen, None)

    def told_controls(self, seen: Observation, thetas: Array | None) -> Array:
        inputs = self.interface.inputs(seen, self.scenario, self._scaled(thetas))
        episodes = len(seen.vector)
        rows = inputs.reshape(-1, inputs.shape[-1])
        actions = self.act(
            rows, None if thetas is None else thetas.repeat(len(rows) // episodes, 0)
        )
        return self.interface.controls(actions.reshape(episodes, -1), seen, self.scenario)


class ActorForEach(Actor):
    """Each defender has an actor of its own, with its own memory and normaliser."""

    why_bound = "It has a policy, or a copy with its own memory, for each defender."

    def __init__(self, scenario: Scenario, members: Sequence[Actor]) -> None:
        super().__init__(scenario)
        self._members = tuple(members)
        interfaces = [member.interface for member in members]
        self._told_ranges = members[0]._told_ranges
        if any(member._told_ranges != self._told_ranges for member in members):
            raise ValueError("The defenders' models must all be trained with the same tell_theta.")
        kinds = sorted({(each.observation, each.action) for each in interfaces})
        if len(kinds) > 1:
            raise ValueError(f"The defenders must share an observation and an action: {kinds}.")
        normalisers = [each.normaliser for each in interfaces]
        joint = None
        if used := [each for each in normalisers if each]:
            sources = " and ".join(dict.fromkeys(each.source for each in used))
            joint = Normaliser(sources, used[0].size, partial(_normalise_each, normalisers))
        self.interface = Interface(*kinds[0], normaliser=joint, per_defender=True)
        self.bound_to = tuple(sorted({"defenders"}.union(*(m.bound_to for m in members))))
        self.assumptions = tuple(dict.fromkeys(a for m in members for a in m.assumptions))
        self.told_theta = any(member.told_theta for member in members)
        self.one_at_a_time = any(member.one_at_a_time for member in members)
        self.shard_size = min(member.shard_size for member in members)

    def on(self, scenario: Scenario) -> Self:
        moved = super().on(scenario)
        moved._members = tuple(member.on(scenario) for member in self._members)
        return moved

    def reset(self) -> None:
        for member in self._members:
            member.reset()

    @property
    def has_memory(self) -> bool:
        return any(member.has_memory for member in self._members)

    def act(self, inputs: Array, thetas: Array | None) -> Array:
        actions = np.empty((len(inputs), 3))
        count = len(self._members)
        for k, member in enumerate(self._members):
            member.name = f"{self.name} (defender_{k})"
            told = None if thetas is None else thetas[k::count]
            actions[k::count] = member.act(inputs[k::count].copy(), told)
        return actions

    def _one_for_each(self, envs: int) -> tuple[Self, ...]:
        teams = zip(*(member._one_for_each(envs) for member in self._members), strict=True)
        players = [self.on(self.scenario) for _ in range(envs)]
        for player, team in zip(players, teams, strict=True):
            player._members = team
        return tuple(players)


def _normalise_each(normalisers: Sequence[Normaliser | None], inputs: Array) -> Array:
    frames = zip(normalisers, inputs.swapaxes(0, 1), strict=True)
    return np.stack([each.apply(frame) if each else frame for each, frame in frames], 1)
