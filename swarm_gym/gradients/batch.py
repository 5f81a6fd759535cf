"""Episodes whose weighted mean estimates J: their θ and, under `sampled` coupling, their luck."""

import copy
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.simulator import Derivatives, Simulator

DEFAULT_SHARE = 0.05


def tail_weights(costs: Array, weights: Array, share: float) -> Array:
    """Weights under which the mean cost is that of the worst `share`."""
    if share == 1:
        return weights
    if (weights < 0).any():
        raise ValueError("cvar needs positive weights, which a sparse grid lacks; use sobol.")
    worst_first = np.argsort(-costs)
    kept = np.empty_like(weights)
    kept[worst_first] = np.diff(np.minimum(np.cumsum(weights[worst_first]), share), prepend=0)
    return kept / share


def risk(costs: Array, weights: Array, share: float) -> float:
    return float(tail_weights(costs, weights, share) @ costs)


def loss_gradients(runs: Derivatives) -> Array:
    """The derivative of each episode's loss in its controls, as the descent follows it.

    1 / (1 + hazard) stands in for exp(-hazard), and keeps a derivative where the HVU is lost.
    """
    return runs.controls / (1 + runs.hazard)[:, None, None, None]


class Batch:
    """Every plan that plays the same batch meets the same θ and the same luck.

    The luck decides when each agent is destroyed. Where there is any, each θ is repeated until
    there are at least `episodes`.
    """

    def __init__(
        self,
        simulator: Simulator,
        thetas: Array,
        weights: Array,
        random: np.random.Generator,
        *,
        episodes: int = 1,
    ) -> None:
        is_sampled = simulator.scenario.coupling == "sampled"
        repeats = math.ceil(episodes / len(weights)) if is_sampled else 1
        self.simulator = simulator
        self.thetas = thetas.repeat(repeats, 0)
        self.weights = weights.repeat(repeats) / repeats
        self.luck = simulator.draw_luck([random] * len(self.weights))

    def __len__(self) -> int:
        return len(self.weights)

    def parts(self, size: int) -> Iterator[Self]:
        for first in range(0, len(self), size):
            rows = slice(first, first + size)
            part = copy.copy(self)
            part.thetas = self.thetas[rows]
            part.weights = self.weights[rows]
            part.luck = self.luck[rows]
            yield part

    def hazard(self, controls: Array) -> Array:
        return self.simulator.hazard(self.thetas, controls[None], self.luck.copy())

    def losses(self, controls: Array) -> Array:
        return loss_of(self.hazard(controls))

    def effort(self, controls: Array) -> float:
        return float(self.simulator.scenario.effort_of(controls))

    def cost(self, controls: Array, share: float = 1.0) -> float:
        """J, or with a `share` under 1 the mean of the worst episodes."""
        return risk(self.losses(controls), self.weights, share) + self.effort(controls)

    def derivatives(self, controls: Array, **wanted: Any) -> Derivatives:
        return self.simulator.differentiate(self.thetas, controls[None], luck=self.luck, **wanted)

    def gradient(self, controls: Array, share: float = 1.0) -> tuple[Array, Array]:
        """Each episode's loss, and the direction in which the cost rises."""
        runs = self.derivatives(controls)
        losses = loss_of(runs.hazard)
        weights = tail_weights(losses, self.weights, share)
        loss_gradient = np.tensordot(weights, loss_gradients(runs), 1)
        return losses, loss_gradient + self.simulator.scenario.effort * controls
