"""A user's function as a policy."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.policies.external.actors import Actor
from swarm_gym.policies.external.lazy_pickle import LazyPickle
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.policy import Policy, users_code
from swarm_gym.scenario import Scenario


class Calling(NamedTuple):
    """How a user's function is called."""

    batched: bool = False
    told_theta: bool = False


class CallablePolicy(Actor):
    """It may keep state, so unless it takes batches it gets one episode at a time."""

    def __init__(
        self,
        scenario: Scenario,
        function: Callable[..., Any] | LazyPickle,
        interface: Interface = Policy.interface,
        calling: Calling = Calling(),  # noqa: B008 (immutable)
    ) -> None:
        super().__init__(scenario)
        self._source = function if isinstance(function, LazyPickle) else LazyPickle(function)
        self.interface = interface
        self.told_theta = bool(calling.told_theta)
        if not calling.batched:
            self.one_at_a_time = True
            self.shard_size = 32
        content = self._source.content
        if (
            _owner(content) is not content
            and hasattr(_owner(content), "reset")
            and not reset_of(content)
        ):
            self.assumptions = ("has a reset() that needs arguments, so it is never called.",)

    def reset(self) -> None:
        if reset := reset_of(self._source.content):
            with users_code(self.name):
                reset()

    @property
    def has_memory(self) -> bool:
        return self.one_at_a_time or bool(reset_of(self._source.content))

    def act(self, inputs: Array, thetas: Array | None) -> Array:
        function = self._source.content
        priors = self.scenario.priors
        rows = len(inputs)
        count = self.scenario.defenders
        shapes = [(3,)] if self.interface.per_defender else [(3 * count,), (count, 3)]
        if self.one_at_a_time:
            told = [] if thetas is None else [priors.as_dicts(thetas)]
            with users_code(self.name):  # It may reuse one array.
                actions = [copy.copy(function(*row)) for row in zip(inputs, *told, strict=True)]
            what = f"{self.name}: The action"
            return np.array([finite_array(what, action, *shapes).ravel() for action in actions])
        columns = [] if thetas is None else [dict(zip(priors, thetas.T.copy(), strict=True))]
        with users_code(self.name):
            batch = function(inputs, *columns)
        what = f"{self.name}: The batch of actions"
        return finite_array(what, batch, *((rows, *shape) for shape in shapes)).reshape(rows, -1)

    def _one_for_each(self, envs: int) -> tuple[Self, ...]:
        players = super()._one_for_each(envs)
        for player in players[1:]:
            player._source = LazyPickle(
                independent_copy(self._source.content, self.name, f"{envs} envs")
            )
        return players


def _owner(function: Any) -> Any:
    """What holds a callable's memory: itself, or the object whose method it is."""
    while not hasattr(function, "reset"):
        if isinstance(function, functools.partial):
            function = function.func
        elif inspect.ismethod(function):
            function = function.__self__
        else:
            break
    return function


def reset_of(function: Any) -> Callable[[], Any] | None:
    """What clears a callable's memory, if it has such a thing."""
    owner = _owner(function)
    reset = getattr(owner, "reset", None)
    if reset and owner is not function:
        try:
            inspect.signature(reset).bind()
        except TypeError:
            return None
    return reset


def independent_copy(function: Any, name: str, users: str) -> Any:
    """A copy of a callable that shares no memory with it."""
    copied = copy.deepcopy(function)
    if _owner(copied) is _owner(function) and reset_of(function):
        raise ValueError(
            f"{name} is a function with a reset(), so its one memory cannot serve {users} at once. "
            "Make it a class."
        )
    return copied
