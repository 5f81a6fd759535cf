"""What the controllers that simulate from the present state have in common."""

from typing import Self

from swarm_gym.common.checks import Array
from swarm_gym.policies.interface import step_numbers
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario
from swarm_gym.sim.hits import Hits
from swarm_gym.sim.state import Observation, state_behind


class OnlinePolicy(Policy):
    """It knows the model and the prior, and never θ. It needs every agent's exact state."""

    kind = "solves as it plays"
    bound_to = ("attackers", "defenders", "horizon")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(_without_sensor(scenario))
        self.made_for = self._model = scenario
        self.reset()

    def on(self, scenario: Scenario) -> Self:
        return super().on(_without_sensor(scenario))

    def _states_and_steps(self, seen: Observation) -> tuple[Array, Array]:
        """The kernels index by the time, so it must lie within the horizon."""
        state = state_behind(seen, Hits.of(self._model))
        state.time[:] = steps = step_numbers(seen, self.scenario.horizon)
        return state.vector, steps


def _without_sensor(scenario: Scenario) -> Scenario:
    if scenario.sensor:
        raise ValueError(
            "mpc and replan simulate from the exact state, which this scenario's sensor hides. "
            "Use an open-loop plan or a learned policy, or leave out the sensor."
        )
    return scenario
