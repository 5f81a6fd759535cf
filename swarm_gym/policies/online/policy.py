"""The controllers that solve as they play. Each episode gets a planner of its own."""

from abc import abstractmethod
from typing import Any, Protocol, Self

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.planning.plan import load_plan
from swarm_gym.policies.interface import Seen, step_numbers
from swarm_gym.policies.online.mppi import MPPI
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.replay import Replay
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.shipped import find_shipped
from swarm_gym.sim.state import Observation


class Planner(Protocol):
    def act(self, observation: Array) -> Array:
        """The action for a default observation. It is called at every step, in order."""


class OnlinePolicy(Policy):
    """It knows the model and the prior of the scenario that it is made for."""

    kind = "solves as it plays"
    bound_to = ("attackers", "defenders", "horizon")
    batch_size = 4
    needs_exact_state = True

    def __init__(self, scenario: Scenario) -> None:
        self.made_for = self.model = scenario
        super().__init__(self._playable(scenario))
        self.reset()

    @abstractmethod
    def planner(self, theta: Any) -> Planner:
        """For one episode. `theta` is None unless it is told θ."""

    def can_play(self, scenario: Scenario) -> bool:
        return not (scenario.hides_state and self.needs_exact_state)

    def _playable(self, scenario: Scenario) -> Scenario:
        if not self.can_play(scenario):
            raise ValueError(
                "it simulates from the exact state, which this scenario's sensor hides. Load mppi "
                "for this scenario, use a plan or a learned policy, or leave out the sensor."
            )
        return scenario

    def on(self, scenario: Scenario) -> Self:
        return super().on(self._playable(scenario))

    def reset(self) -> None:
        self._planners: dict[tuple[int, int], Planner] = {}  # The keys are a row and its next step.

    def act(self, seen: Seen) -> Array:
        exact = Observation(seen.vector.astype(float), seen.attackers, seen.defenders)
        exact.time[:] = steps = step_numbers(seen, self.scenario.horizon)
        # A row whose time does not follow on is another episode, whatever the other rows do.
        thetas = seen.thetas if self.told_theta else [None] * len(steps)
        planners = [
            self._planners.get((row, step)) or self.planner(thetas[row])
            for row, step in enumerate(steps)
        ]
        self._planners = {(row, step + 1): planners[row] for row, step in enumerate(steps)}
        actions = [each.act(row) for each, row in zip(planners, exact.vector, strict=True)]
        return np.reshape(actions, (len(steps), -1, 3))


class SamplingPolicy(OnlinePolicy):
    def __init__(self, scenario: Scenario) -> None:
        self.needs_exact_state = not scenario.hides_state
        super().__init__(scenario)
        robust = scenario.coupling != "sampled" and find_shipped("robust", scenario)
        self._first = Replay(scenario, load_plan(robust).controls) if robust else "cage"

    def planner(self, theta: Any) -> Planner:
        return MPPI(self.model, self._first)
