"""A user's agent as a policy, and what the user states of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from swarm_gym.common.checks import Array, finite_array, one_of
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.policies.external.agents import Agent, users_code
from swarm_gym.policies.interface import Interface, Seen
from swarm_gym.policies.policy import Policy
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

    def check_against(self, policy: Policy) -> None:
        if self.per_defender and not policy.interface.per_defender:
            raise ValueError("it steers the whole team, not one defender as stated.")
        if self.told_theta and not policy.told_theta:
            raise ValueError("it was not made or trained to be told θ, as is stated.")
        for name in ("observation", "action"):
            stated, known = getattr(self, name), getattr(policy.interface, name)
            if stated not in (None, known):
                raise ValueError(f"its {name} is {known!r}, not {stated!r} as stated.")


class Adapted(Policy):
    """Its agent sees and does what one of our envs offers, and so needs no env of its own.

    The agent may keep anything between episodes, and may not be safe on threads.
    """

    def __init__(self, scenario: Scenario, agent: Agent, interface: Interface) -> None:
        super().__init__(scenario)
        self.agent = agent
        self.interface = interface
        self.kind = agent.kind
        self.told_theta = agent.told_theta or bool(interface.told)
        self.bound_to = interface.bound_to()
        if not agent.batched:
            self.batch_size = 1

    def digest(self) -> str | None:
        return self.agent.digest()

    def reset(self) -> None:
        with users_code(self.name):
            self.agent.reset()

    @property
    def has_memory(self) -> bool:
        return self.agent.has_memory

    def act(self, seen: Seen) -> Array:
        priors, defenders = self.scenario.priors, self.scenario.defenders
        inputs = self.interface.inputs(seen, self.scenario)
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

    def _twin(self) -> Self:
        twin = super()._twin()
        twin.agent = self.agent.twin()
        return twin
