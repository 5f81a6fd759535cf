"""A user's agent that sees and does what one of our envs offers, and so plays in batches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from swarm_gym.common.checks import Array, finite_array, one_of
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.envs.telling import Ranges, scaled
from swarm_gym.policies.external.agents import Agent, users_code
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.policy import Policy, Seen
from swarm_gym.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Stated:
    """The keywords of `as_policy`. None is for what the user has not said."""

    observation: str | None = None
    action: str | None = None
    normaliser: Any = None
    wrap: Callable[[Any], Any] | None = None
    per_defender: bool = False
    batched: bool = False
    told_theta: bool = False

    def __post_init__(self) -> None:
        for name, known in (("observation", OBSERVATIONS), ("action", ACTIONS)):
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), known)
        if self.wrap is not None and not callable(self.wrap):
            raise ValueError(f"wrap must be a function of an env, got {self.wrap!r}.")
        if self.wrap and self.normaliser not in (None, "none"):
            raise ValueError("Give wrap or a normaliser, not both: let wrap apply the normaliser.")

    def check_against(self, interface: Interface, *names: str) -> None:
        """Refuse a contradiction in any of `names`, or by default in all that can be stated."""
        if self.per_defender and not interface.per_defender:
            raise ValueError("it steers the whole team, not one defender as stated.")
        for name in names or ("observation", "action", "normaliser"):
            stated, known = getattr(self, name), interface.record()[name] or "none"
            if stated is not None and stated != known:
                raise ValueError(f"its {name} is {known!r}, not {stated!r} as stated.")


class UsersPolicy(Policy):
    """Its agent may keep anything between episodes, and may not be safe on threads."""

    def __init__(self, scenario: Scenario, agent: Agent, interface: Interface) -> None:
        super().__init__(scenario)
        self.agent = agent
        self.interface = interface
        self.kind = agent.kind
        self.bound_to = interface.bound_to()

    def digest(self) -> str | None:
        return self.agent.digest()


class Adapted(UsersPolicy):
    """`told` is the θ that follows its observation, as under `tell_theta`."""

    def __init__(
        self, scenario: Scenario, agent: Agent, interface: Interface, told: Ranges | None = None
    ) -> None:
        super().__init__(scenario, agent, interface)
        self.told = told or {}
        self.told_theta = bool(told)
        if not agent.batched:
            self.batch_size = 1

    def reset(self) -> None:
        with users_code(self.name):
            self.agent.reset()

    @property
    def has_memory(self) -> bool:
        return self.agent.has_memory

    def act(self, seen: Seen) -> Array:
        priors, defenders = self.scenario.priors, self.scenario.defenders
        told = scaled(self.told, priors, seen.thetas) if self.told else None
        inputs = self.interface.inputs(seen, self.scenario, told)
        rows = inputs.reshape(-1, inputs.shape[-1])
        each = len(rows) // len(inputs)
        thetas = priors.as_dicts(seen.thetas.repeat(each, 0)) if self.told_theta else None
        with users_code(self.name):
            acted = self.agent.act(rows, thetas, (seen.time == 0).repeat(each))
        shapes = [(3,)] if self.interface.per_defender else [(3 * defenders,), (defenders, 3)]
        if self.agent.batched:
            in_rows = [(len(rows), *shape) for shape in shapes]
            actions = finite_array(f"{self.name}: The batch of actions", acted, *in_rows)
        else:
            what = f"{self.name}: The action"
            actions = np.array([finite_array(what, action, *shapes).ravel() for action in acted])
        return self.interface.controls(actions.reshape(len(inputs), -1), seen, self.scenario)

    def _one_for_each(self, envs: int) -> tuple[Self, ...]:
        players = super()._one_for_each(envs)
        for player in players[1:]:
            player.agent = self.agent.twin()
        return players
