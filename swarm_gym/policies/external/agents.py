"""A user's code as an agent: something that acts on rows of whatever it was written to see."""

import copy
import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.policies.policy import LEARNED, Policy, digest_of

Rows = Sequence[Any] | Array
Thetas = Sequence[dict[str, float]] | None

_BLAME = "Raised by the controller "


@contextmanager
def users_code(name: str) -> Iterator[None]:
    """An error keeps its type and its traceback, and gains the controller's name."""
    try:
        yield
    except Exception as error:
        if not is_from_users_code(error):
            error.add_note(f"{_BLAME}{name}.")
        raise


def is_from_users_code(error: BaseException) -> bool:
    return any(note.startswith(_BLAME) for note in getattr(error, "__notes__", ()))


class Agent(ABC):
    """A row is an episode, or one defender of an episode."""

    kind = Policy.kind
    batched = True
    has_memory = True
    told_theta = False

    @abstractmethod
    def reset(self) -> None: ...

    @abstractmethod
    def act(self, rows: Rows, thetas: Thetas, starting: Array) -> Rows:
        """An action for each row. `starting` says which of them have begun an episode."""

    @abstractmethod
    def twin(self) -> Self:
        """A copy with a memory of its own."""

    def digest(self) -> str | None:
        return None


class Function(Agent):
    """Unless it is `batched`, it may keep state, and so must get one episode at a time."""

    def __init__(
        self, function: Callable[..., Any], batched: bool, told_theta: bool, normaliser: Any
    ) -> None:
        self.function = function
        self.batched = batched
        self.told_theta = told_theta
        self.normaliser = normaliser
        self.has_memory = not batched or reset_of(function) is not None
        if isinstance(function, Policy):
            self.kind, self.told_theta = function.kind, function.told_theta

    def reset(self) -> None:
        if reset := reset_of(self.function):
            reset()

    def act(self, rows: Rows, thetas: Thetas, starting: Array) -> Rows:
        rows = self.normaliser(rows) if self.normaliser else rows
        told = [thetas] if thetas and self.told_theta else []
        if self.batched:
            return self.function(stacked(rows), *map(stacked, told))
        # It may reuse one array for its actions.
        return [copy.copy(self.function(*row)) for row in zip(rows, *told, strict=True)]

    def twin(self) -> Self:
        function = with_own_memory(self.function)
        return type(self)(function, self.batched, self.told_theta, self.normaliser)

    def digest(self) -> str | None:
        return self.function.digest() if isinstance(self.function, Policy) else None


class Model(Agent):
    """A Stable-Baselines3 model or policy, played by its own `predict`."""

    kind = LEARNED

    def __init__(self, model: Any, normaliser: Any = None, undoes_rescaling: bool = False) -> None:
        self.model = model
        self.normaliser = normaliser
        self.undoes_rescaling = undoes_rescaling
        self.reset()

    def reset(self) -> None:
        self.state: Any = None

    def act(self, rows: Rows, thetas: Thetas, starting: Array) -> Rows:
        inputs = self.normaliser(stacked(rows)) if self.normaliser else stacked(rows)
        state = None if starting.all() else self.state
        actions, self.state = self.model.predict(inputs, state, starting, deterministic=True)
        if self.undoes_rescaling:
            box = self.model.action_space
            return (2 * actions - box.high - box.low) / (box.high - box.low)
        return actions

    def twin(self) -> Self:
        return copy.copy(self)

    def digest(self) -> str | None:
        tensors = getattr(self.model, "policy", self.model).state_dict()
        return digest_of({name: tensor.double().numpy() for name, tensor in tensors.items()})


class EachDefender(Agent):
    """An agent for each defender, whose rows come in turn."""

    def __init__(self, members: Sequence[Agent]) -> None:
        self._members = members
        self.batched = all(member.batched for member in members)
        self.has_memory = any(member.has_memory for member in members)
        self.told_theta = any(member.told_theta for member in members)
        if all(member.kind == LEARNED for member in members):
            self.kind = LEARNED

    def reset(self) -> None:
        for member in self._members:
            member.reset()

    def act(self, rows: Rows, thetas: Thetas, starting: Array) -> Rows:
        actions: list[Any] = [None] * len(rows)
        for k, member in enumerate(self._members):
            its = slice(k, None, len(self._members))
            acted = member.act(copy.copy(rows[its]), thetas and thetas[its], starting[its])
            actions[its] = np.array(acted)
        return actions

    def twin(self) -> Self:
        return type(self)([member.twin() for member in self._members])


def stacked(rows: Any) -> Any:
    """As one array, or for a `Dict` space as an array for each key."""
    if isinstance(rows[0], dict):
        return {key: np.asarray([row[key] for row in rows]) for key in rows[0]}
    return np.asarray(rows)


def _owner(function: Any) -> Any:
    """What holds a callable's memory: itself, or the object whose method it is."""
    if hasattr(function, "reset"):
        return function
    if isinstance(function, functools.partial):
        return _owner(function.func)
    return function.__self__ if inspect.ismethod(function) else function


def reset_of(function: Any) -> Callable[[], Any] | None:
    """What clears a callable's memory, if it has such a thing."""
    return getattr(_owner(function), "reset", None)


def with_own_memory(function: Any) -> Any:
    twin = copy.deepcopy(function)
    if reset_of(function) and _owner(twin) is _owner(function):
        raise ValueError(
            "A function with a reset() has one memory, which cannot serve several envs or "
            "defenders at once. Make it a class."
        )
    return twin
