"""The stochastic search: the descent, with fresh θ at every step and a falling step length."""

from dataclasses import dataclass

from swarm_gym.common.checks import Array
from swarm_gym.gradients.costates import falling_softening
from swarm_gym.gradients.descent import Descent
from swarm_gym.gradients.sampler import ImportanceSampler

RATE = 0.1


@dataclass(frozen=True)
class Search:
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
        """`progress` is the share of the run that is done. The step length falls from halfway."""
        if self.lowers_softening:
            self.descent.softening = falling_softening(progress)
        rate = self.boldness * (RATE * min(1, 2 * (1 - progress)))
        batch = self.descent.batch(*self.sampler.draw(self.episodes))
        self.sampler.observe(self.descent.step(batch, rate))
