"""What θ is drawn from: a scenario's priors, or weighted samples that stand in for them."""

from typing import TypeAlias

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.scenario.prior import Priors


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
