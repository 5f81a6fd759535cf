"""The one descent: Adam on the defenders' paths, along the softened costates."""

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.costates import SOFTENING, softened_simulator
from swarm_gym.gradients.paths import PathAdam
from swarm_gym.scenario import Scenario


class Descent:
    """Improves `controls` from the scenario's start, or those that remain from a `state`."""

    def __init__(
        self,
        scenario: Scenario,
        controls: Array,
        random: np.random.Generator,
        *,
        share: float = 1.0,
        state: Array | None = None,
    ) -> None:
        self.softening = SOFTENING
        self._scenario = scenario
        self._adam = PathAdam(controls, scenario.constants)
        self._random = random
        self._share = share
        self._state = state

    @property
    def controls(self) -> Array:
        return self._adam.controls

    def batch(self, thetas: Array, weights: Array) -> Batch:
        simulator = softened_simulator(self._scenario, softening=self.softening)
        return Batch(simulator, thetas, weights, self._random, state=self._state)

    def step(self, batch: Batch, rate: float) -> Array:
        """Return each episode's loss before the step."""
        losses, gradient = batch.gradient(self.controls, self._share)
        self._adam.step(gradient, rate)
        return losses
