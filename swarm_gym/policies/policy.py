"""A controller is two methods, `reset` and `act`. `Policy` builds the rest on them."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.policies.interface import Interface, Seen
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.shipped import mismatch_notes
from swarm_gym.sim.state import state_size

PLAN = "open-loop plan"
LEARNED = "learned policy"
_WHO_SCALES = (
    " A network's inputs and outputs keep their sizes. The attention network plays any numbers of "
    'agents, and so does a policy that all defenders share on observation="features".'
)


def digest_of(arrays: Mapping[str, Any]) -> str | None:
    digest = hashlib.sha256()
    for name, values in sorted(arrays.items()):
        digest.update(f"{name}{np.shape(values)}".encode())
        digest.update(np.asarray(values).astype("<f8").tobytes())
    return digest.hexdigest() if arrays else None


class Policy(ABC):
    """A controller: it maps default observations, one or a batch, to default actions.

    Get one from `load_policy`, `as_policy` or `rl.train`. Call `reset()` before each episode, and
    then `policy(observation)` at each step.
    """

    name = "This controller"
    kind = "custom controller"
    """What the report calls such a controller."""
    told_theta = False
    """Whether it is given each episode's θ, which every other controller must infer."""
    open_loop = False
    """Whether its controls are the same in every episode."""
    made_for: Scenario | None = None
    """The scenario that it was solved or trained for, if there is one."""

    interface = Interface()
    bound_to: tuple[str, ...] = ()  # These fields of the scenario cannot change under it.
    batch_size = 256  # It plays this many episodes side by side.
    reads_destroyed = True  # If not, scoring skips destroyed attackers, and ends with the last.

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._players: tuple[Policy, ...] = ()

    def reset(self) -> None:  # noqa: B027
        """Forget the last episode."""

    @abstractmethod
    def act(self, seen: Seen) -> Array:
        """The accelerations (M, K, 3), for the `view` of M observations."""

    @property
    def has_memory(self) -> bool:
        return type(self).reset is not Policy.reset

    def provenance(self) -> dict[str, Any]:
        """What the results record of its making."""
        return {}

    def digest(self) -> str | None:
        """The SHA-256 of its weights or controls, or None if it has neither."""
        return None

    def notes(self) -> list[str]:
        """A sentence on what differs, if it plays a scenario that it was not made for."""
        made_for = self.made_for or self.scenario
        return mismatch_notes(self.name, made_for, self.scenario, self.open_loop)

    def on(self, scenario: Scenario) -> Self:
        """A copy that plays another scenario, or a ValueError that says why it cannot."""
        for field in self.bound_to:
            present, wanted = getattr(self.scenario, field), getattr(scenario, field)
            if present != wanted:
                why = _WHO_SCALES * (self.kind == LEARNED and field in ("attackers", "defenders"))
                raise ValueError(f"this controller is for {field} = {present}, not {wanted}.{why}")
        moved = copy.copy(self)
        Policy.__init__(moved, scenario)
        return moved

    def __call__(self, observation: Any, theta: Any = None) -> Array:
        """The default action (3K,) for a default observation, or one for each of a batch.

        Only a policy that is told θ reads `theta`, which is the env's `unwrapped.theta`.
        """
        seen = self._checked(observation)
        if self.told_theta:
            if theta is None:
                advice = "call it as policy(obs, env.unwrapped.theta)"
                raise ValueError(f"{self.name} is told θ: {advice}.")
            thetas = self.scenario.theta_rows(theta, complete=True)
            thetas = thetas.repeat(len(seen.vector), 0) if len(thetas) == 1 else thetas
            shape = len(seen.vector), thetas.shape[1]
            finite_array("theta, one for each observation,", thetas, shape)
            seen = Seen(seen.vector, seen.attackers, seen.defenders, thetas)
        return self.act(seen).reshape(*np.shape(observation)[:-1], -1)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Act as a Stable-Baselines3 model does, with a separate memory for each env.

        The policy keeps the `state` that it returns, so None goes on from there. A time of 0 says
        the same as `episode_start`. No controller samples its actions here.
        """
        if not self.has_memory:
            return self(observation), None
        seen = self._checked(observation)
        starting = seen.time == 0
        players = self._players if state is None else state
        if episode_start is not None:
            starting |= np.asarray(episode_start, bool)
        if len(players) != len(starting):
            players = self.on(self.scenario), *(self._twin() for _ in starting[1:])
            starting[:] = True
        self._players = players
        for row in np.flatnonzero(starting):
            players[row].reset()
        actions = [player(row) for player, row in zip(players, seen.vector, strict=True)]
        return np.reshape(actions, (*np.shape(observation)[:-1], -1)), players

    def _twin(self) -> Self:
        """A copy that shares no memory with it, once it is reset."""
        return self.on(self.scenario)

    def _checked(self, observation: Any) -> Seen:
        counts = (self.scenario.attackers, self.scenario.defenders)
        horizon = self.scenario.horizon
        given = finite_array("The observation", observation)
        size = state_size(*counts)
        if given.ndim not in (1, 2) or given.shape[-1] != size:
            raise ValueError(
                f"A policy takes the default observation of shape ({size},), or a batch of them; "
                f"got {given.shape}."
            )
        seen = Seen(given.reshape(-1, size), *counts)
        if "horizon" in self.bound_to and (seen.time > horizon).any():
            raise ValueError(
                f"{self.name} is for horizon = {horizon}, but the time is {seen.time.max():g}."
            )
        return seen
