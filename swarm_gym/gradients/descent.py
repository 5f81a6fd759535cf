"""The one descent: Adam on the defenders' paths, along the softened costates."""

from dataclasses import dataclass

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.paths import PathAdam
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.scenario import Scenario
from swarm_gym.sim.softening import SOFTENING, falling_softening, softened_simulator

RATE = 0.1


def falling_rate(progress: float) -> float:
    """The step length, which falls from halfway."""
    return RATE * min(1, 2 * (1 - progress))


class Descent:
    """Improves `controls` from the scenario's start."""

    def __init__(
        self,
        scenario: Scenario,
        controls: Array,
        random: np.random.Generator,
        *,
        share: float = 1.0,
    ) -> None:
        self.softening = SOFTENING
        self._scenario = scenario
        self._adam = PathAdam(controls, scenario.constants)
        self._random = random
        self._share = share

    @property
    def controls(self) -> Array:
        return self._adam.controls

    def batch(self, thetas: Array, weights: Array) -> Batch:
        simulator = softened_simulator(self._scenario, softening=self.softening)
        return Batch(simulator, thetas, weights, self._random)

    def step(self, batch: Batch, rate: float) -> Array:
        """Return each episode's loss before the step."""
        losses, gradient = batch.gradient(self.controls, self._share)
        self._adam.step(gradient, rate)
        return losses


@dataclass(frozen=True)
class Search:
    """The descent, with fresh θ at every step and a falling step length."""

    descent: Descent
    sampler: ImportanceSampler
    episodes: int
    """How many θ each step draws."""
    boldness: float = 1.0
    """Multiplies the step length. A short search needs longer steps."""
    lowers_softening: bool = True

    @property
    def controls(self) -> Array:
        return self.descent.controls

    def step(self, progress: float) -> None:
        """`progress` is the share of the run that is done."""
        if self.lowers_softening:
            self.descent.softening = falling_softening(progress)
        rate = self.boldness * falling_rate(progress)
        batch = self.descent.batch(*self.sampler.draw(self.episodes))
        self.sampler.observe(self.descent.step(batch, rate))
