"""Fresh θ for each gradient step, drawn more often where the cost has been high.

Near a good plan, a few per cent of the prior carries almost all of the cost.
"""

from typing import TypeAlias

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import sobol
from swarm_gym.scenario.prior import Priors

_CANDIDATES = 1024
_UNIFORM_SHARE = 0.25
_MEMORY = 0.98


class Samples:
    """Rows of θ with weights, which can be drawn from as `Priors` can."""

    def __init__(self, names: list[str], thetas: Array, weights: Array) -> None:
        self._thetas = thetas[weights > 0]
        self._cumulative = weights[weights > 0].cumsum()
        varies = np.ptp(self._thetas, axis=0) > 0
        self.uncertain = [name for name, is_so in zip(names, varies, strict=True) if is_so]
        self._ranks = (self._thetas[:, varies].argsort(0).argsort(0) + 0.5) / len(self._thetas)

    def _rows(self, probabilities: Array) -> Array:
        """The first axis alone picks a sample."""
        return self._cumulative[:-1].searchsorted(probabilities[:, :1].sum(1), "right")

    def quantiles(self, probabilities: Array) -> Array:
        return self._thetas[self._rows(probabilities)]

    def ranks(self, probabilities: Array) -> Array:
        """Where each drawn sample lies among the others, as a point of the unit cube."""
        return self._ranks[self._rows(probabilities)]


Belief: TypeAlias = Priors | Samples
"""What θ is drawn from."""


class ImportanceSampler:
    """Regresses log cost on θ, and samples by a power of the predicted cost."""

    def __init__(self, belief: Belief, random: np.random.Generator, power: float = 0.5) -> None:
        self._belief = belief
        self._power = power
        self._random = random
        self._axes = len(belief.uncertain)
        self._lattice = sobol(self._axes, _CANDIDATES, random)
        size = self._terms(self._lattice).shape[1]
        self._gram = np.zeros((size, size))
        self._moment = np.zeros(size)
        self._drawn = np.zeros((0, size))

    def _terms(self, points: Array) -> Array:
        ranks = self._belief.ranks(points) if isinstance(self._belief, Samples) else points
        centred = 2 * ranks - 1
        return np.column_stack([np.ones(len(points)), centred, centred**2 - 1 / 3])

    def draw(self, count: int) -> tuple[Array, Array]:
        """Rows of θ, and weights that make their weighted sum an unbiased mean over the prior."""
        points = (self._lattice + self._random.random(self._axes)) % 1
        terms = self._terms(points)
        log_cost = terms @ np.linalg.solve(self._gram + np.eye(len(self._gram)), self._moment)
        appeal = np.exp((log_cost - log_cost.max()) * self._power)
        chance = _UNIFORM_SHARE / len(points) + (1 - _UNIFORM_SHARE) * appeal / appeal.sum()
        order = np.argsort(log_cost)  # Evenly spaced picks along this order stratify the batch.
        spokes = (np.arange(count) + self._random.random()) / count
        picks = order[np.searchsorted(np.cumsum(chance[order])[:-1], spokes)]
        self._drawn = terms[picks]
        return self._belief.quantiles(points[picks]), 1 / (count * len(points) * chance[picks])

    def observe(self, costs: Array) -> None:
        """Learn from the costs of the last draw."""
        self._gram = _MEMORY * self._gram + self._drawn.T @ self._drawn
        self._moment = _MEMORY * self._moment + self._drawn.T @ np.log(costs + 1e-7)
