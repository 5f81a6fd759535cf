"""The paper's method, given the start: solve once for the hidden parameters, then play blind."""

from typing import Self

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.descent import Descent, Search
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.policies.interface import step_numbers
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.scripted import Interceptor
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.scenario.starts import hidden_parameters
from swarm_gym.sim.hits import Hits
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import Observation, state_behind

GRADIENTS = 1200
"""The budget of one solve. Each is one θ, simulated to the end and back."""
_BATCH = 4
_BOLDNESS = 2.0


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


def plan_from(scenario: Scenario, state: Array, gradients: int) -> Array:
    """The controls for the steps that remain. The same state always gets the same plan."""
    random = generator(Stream.SEARCH, 0)
    sampler = ImportanceSampler(scenario.priors.only(hidden_parameters(scenario.priors)), random)
    guess = _intercepting(weighted_twin(scenario), state)
    search = Search(Descent(scenario, guess, random, state=state), sampler, _BATCH, _BOLDNESS)
    steps = gradients // _BATCH
    for step in range(steps):
        search.step(step / steps)
    return search.controls


def _intercepting(scenario: Scenario, state: Array) -> Array:
    """What the interceptor would do from here, at the nominal θ."""
    simulator = simulator_for(scenario)
    states = state[None].copy()
    theta = scenario.theta_rows([{}])
    controls = []
    for _ in range(int(simulator.view(state).time), scenario.horizon):
        controls.append(Interceptor(scenario).act(simulator.view(states)))
        simulator.advance(states, theta, controls[-1][:, None])
    return np.concatenate(controls, dtype=float)


class Replan(OnlinePolicy):
    """After its first observation it reads only the time."""

    batch_size = 2
    reads_destroyed = False

    def reset(self) -> None:
        self._plans = np.zeros((0, *self.scenario.control_shape))

    def act(self, seen: Observation) -> Array:
        states, steps = self._states_and_steps(seen)
        beginning = steps == 0
        if len(self._plans) != len(states):
            self._plans = np.zeros((len(states), *self.scenario.control_shape))
            beginning[:] = True
        for row in np.flatnonzero(beginning):
            self._plans[row, steps[row] :] = plan_from(self._model, states[row], GRADIENTS)
        return self._plans[np.arange(len(steps)), steps]
