"""What every controller offers."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from swarm_gym.common.checks import Array, finite_array, table
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.provenance import Provenance
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.shipped import mismatch_notes
from swarm_gym.scenario.start_parameters import Ranges, scaled
from swarm_gym.scenario.theta_forms import theta_dicts
from swarm_gym.sim.state import Observation, state_size

PLAN = "open-loop plan"
LEARNED = "learned policy"
_GIVE_THETA = "is told θ: call it as policy(obs, env.unwrapped.theta)."
_BLAME = "Raised by the controller "


@contextmanager
def users_code(name: str) -> Iterator[None]:
    """An error keeps its type and its traceback, and gains the controller's name."""
    try:
        yield
    except Exception as error:
        error.add_note(f"{_BLAME}{name}.")
        raise


def is_from_users_code(error: BaseException) -> bool:
    return any(note.startswith(_BLAME) for note in getattr(error, "__notes__", ()))


class Policy(ABC):
    """A defender: it maps default observations, one or a batch, to default actions.

    Get one from `load_policy`, `as_policy` or `rl.train`. Call `reset()` before each episode, and
    then `policy(observation)` at each step.
    """

    shard_size = 256
    """How many episodes are worth running in one job."""
    one_at_a_time = False
    """Whether it must play one episode to its end before the next."""
    told_theta = False
    """Whether it is given each episode's θ, which every other controller must infer."""
    open_loop = False
    """Whether its controls are the same in every episode."""
    reads_destroyed = True
    """If not, scoring does not move destroyed attackers, and ends an episode with none left."""
    thread_safe = True
    """Whether copies of it can act on several threads at once."""
    kind = "custom controller"
    """What the report calls such a controller."""
    name = "This controller"
    """What notes and errors call it."""
    interface = Interface()
    """What it sees and does inside, behind the default spaces."""
    bound_to: tuple[str, ...] = ()
    """The fields of the scenario that it cannot act without."""
    why_bound = ""
    """Why it cannot play other numbers of agents, as a sentence."""
    made_for: Scenario | None = None
    """The scenario that it was solved or trained for, if there is one."""
    assumptions: tuple[str, ...] = ()
    """What had to be assumed in loading it, as sentences that follow its name."""

    _players: tuple["Policy", ...] = ()
    _told_ranges: Ranges = {}  # noqa: RUF012

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def reset(self) -> None:  # noqa: B027
        """Forget the last episode."""

    @property
    def has_memory(self) -> bool:
        """Whether it keeps anything from one step to the next."""
        return type(self).reset is not Policy.reset

    @abstractmethod
    def controls(self, seen: Observation) -> Array:
        """What a call does once it has checked its input.

        Args:
            seen: The `view` of M observations.

        Returns:
            The accelerations, (M, K, 3).
        """

    def told_controls(self, seen: Observation, thetas: Array | None) -> Array:
        """`controls`, with a row of θ for each observation if it is `told_theta`."""
        return self.controls(seen)

    def provenance(self) -> Provenance:
        """Say where this controller came from.

        Returns:
            What the results record of its making.
        """
        return {}

    def _arrays(self) -> Mapping[str, Any]:
        """The numbers that decide what it does, if it has any."""
        return {}

    def digest(self) -> str | None:
        """Identify it, as results do.

        Returns:
            The SHA-256 of its weights or controls, or None if it has neither.
        """
        digest = hashlib.sha256()
        for name, values in sorted((arrays := self._arrays()).items()):
            digest.update(f"{name}{np.shape(values)}".encode())
            digest.update(np.asarray(values).astype("<f8").tobytes())
        return digest.hexdigest() if arrays else None

    def notes(self) -> list[str]:
        """Say what a reader of its score should know.

        Returns:
            Sentences on what was assumed in loading it, and on any other scenario that it was made
            for.
        """
        made_for = self.made_for or self.scenario
        elsewhere = mismatch_notes(self.name, made_for, self.scenario, self.open_loop)
        return [f"{self.name} {assumption}" for assumption in self.assumptions] + elsewhere

    def on(self, scenario: Scenario) -> Self:
        """Move it to another scenario.

        Args:
            scenario: What it is to play.

        Returns:
            A copy that plays it.

        Raises:
            ValueError: If it cannot, as when a plan meets another number of defenders.
        """
        for field in self.bound_to:
            present = getattr(self.scenario, field)
            wanted = getattr(scenario, field)
            if present != wanted:
                refusal = f"this controller is for {field} = {present}, not {wanted}."
                why = self.why_bound * (field in ("attackers", "defenders"))
                raise ValueError(f"{refusal} {why}".rstrip())
        moved = copy.copy(self)
        moved.scenario = scenario
        moved._players = ()
        return moved

    def __call__(self, observation: Any, theta: Any = None) -> Array:
        """Act.

        Args:
            observation: A default observation, or a batch of them.
            theta: The env's `unwrapped.theta`. Only a policy that is told θ reads it.

        Returns:
            The default action (3K,), or one for each of a batch.
        """
        seen = self._checked(observation)
        thetas = self._theta_rows(theta, len(seen.vector)) if self.told_theta else None
        controls = self.told_controls(seen, thetas)
        return controls.reshape(*np.shape(observation)[:-1], -1)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Act as a Stable-Baselines3 model does, with a separate memory for each env.

        Args:
            observation: A default observation, or one for each env.
            state: What the last call returned. The policy keeps it too, so None goes on from there.
            episode_start: Which envs have begun a new episode. A time of 0 says the same.
            deterministic: Ignored, since no controller samples its actions here.

        Returns:
            The default actions, and the state for the next call.
        """
        if not self.has_memory:
            return self(observation), None
        seen = self._checked(observation)
        starting = seen.time == 0
        players = self._players if state is None else state
        if episode_start is not None:
            starting |= np.asarray(episode_start, bool)
        if len(players) != len(starting):
            players = self._one_for_each(len(starting))
            starting[:] = True
        self._players = players
        for row in np.flatnonzero(starting):
            players[row].reset()
        actions = [player(row) for player, row in zip(players, seen.vector, strict=True)]
        return np.reshape(actions, (*np.shape(observation)[:-1], -1)), players

    def _one_for_each(self, envs: int) -> tuple[Self, ...]:
        """Copies that share no memory once they are reset."""
        return tuple(self.on(self.scenario) for _ in range(envs))

    def _scaled(self, thetas: Array | None) -> Array | None:
        """θ for a network that is told it, scaled as in training whatever the prior is now."""
        if not self._told_ranges:
            return None
        if thetas is None:
            raise ValueError(f"{self.name} {_GIVE_THETA}")
        return scaled(self._told_ranges, self.scenario.priors, thetas)

    def _theta_rows(self, theta: Any, count: int) -> Array:
        if theta is None:
            raise ValueError(f"{self.name} {_GIVE_THETA}")
        names = list(self.scenario.prior)
        given = [table("theta", each, names) for each in theta_dicts(theta, names, "theta")]
        given *= count if len(given) == 1 else 1
        if missing := [name for name in names if any(name not in each for each in given)]:
            raise ValueError(f"theta lacks {', '.join(missing)}.")
        rows = [[each[name] for name in names] for each in given]
        return finite_array("theta, one for each observation,", rows, (count, len(names)))

    def _checked(self, observation: Any) -> Observation:
        counts = (self.scenario.attackers, self.scenario.defenders)
        horizon = self.scenario.horizon
        given = finite_array("The observation", observation)
        size = state_size(*counts)
        if given.ndim not in (1, 2) or given.shape[-1] != size:
            raise ValueError(
                f"A policy takes the default observation of shape ({size},), or a batch of them; "
                f"got {given.shape}."
            )
        seen = Observation(given.reshape(-1, size), *counts)
        if "horizon" in self.bound_to and (seen.time > horizon).any():
            raise ValueError(
                f"{self.name} is for horizon = {horizon}, but the time is {seen.time.max():g}."
            )
        return seen
