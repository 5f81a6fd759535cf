"""The test for a chaotic plan: does a finite step downhill lower J on fresh θ?"""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from scipy import stats

from swarm_gym._checks import Array
from swarm_gym._random_streams import Stream, generator
from swarm_gym.ocp.framework.quadrature import Quadrature
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.search import displaced, smoothed_gradient, uphill_offsets

# The farthest that a step moves a defender along any axis.
SIZES = (0.01, 0.03, 0.1, 0.3, 1.0)
EPISODES = 512


@dataclass(frozen=True)
class Step:
    """One trial step downhill from a plan."""

    size: float
    """The farthest that it moves a defender along any axis."""
    gain: float
    """How far J falls, as a mean over pairs of episodes. A negative gain is a rise."""
    low: float
    """The lower end of the gain's 95% interval."""
    high: float
    """The upper end."""


@dataclass(frozen=True)
class FiniteSteps:
    """What steps of several sizes gain, from a plan whose derivatives say nothing.

    The 95% intervals hold for all the steps at once, so the best one's is not flattered.
    """

    cost: float
    """J before the step, on the same θ."""
    episodes: int
    """How many fresh θ scored each step."""
    steps: tuple[Step, ...]
    """From the smallest to the largest."""

    @property
    def best(self) -> Step:
        """The step that gains most."""
        return max(self.steps, key=lambda step: step.gain)

    @property
    def improvable(self) -> bool:
        """Whether some step surely lowers J."""
        return any(step.low > 0 for step in self.steps)

    def __str__(self) -> str:
        best, finding = self.best, "a better plan is near"
        return (
            f"Of {len(self.steps)} finite steps along the smoothed gradient, the best gains "
            f"{best.gain:.2g} [{best.low:.2g}, {best.high:.2g}] on J = {self.cost:.3g} over "
            f"{self.episodes} fresh θ: {finding if self.improvable else 'none surely helps'}."
        )


class StepRecord(TypedDict):
    """The fields of `Step`, as a dict."""

    size: float
    gain: float
    low: float
    high: float


class FiniteStepsRecord(TypedDict):
    """The fields of `FiniteSteps` and its best step, as a dict."""

    cost: float
    episodes: int
    steps: tuple[StepRecord, ...]
    best: StepRecord


def try_finite_steps(objective: Objective, controls: Array, episodes: int) -> FiniteSteps:
    """The direction is found on one set of fresh θ, and the steps are scored on another."""
    pointing, scoring = (_on_draws(objective, episodes, label) for label in (1, 2))
    direction = -uphill_offsets(smoothed_gradient(pointing, controls))
    before, count = _episode_costs(scoring, controls), len(scoring.nodes.weights)
    reach = stats.t.ppf(1 - 0.025 / len(SIZES), count - 1) / np.sqrt(count - 1) if count > 1 else 0
    steps = []
    for size in SIZES:
        gains = before - _episode_costs(scoring, displaced(controls, size * direction))
        gain, margin = float(gains.mean()), float(reach * gains.std())
        steps.append(Step(size, gain, gain - margin, gain + margin))
    return FiniteSteps(float(before.mean()), count, tuple(steps))


def _on_draws(objective: Objective, episodes: int, label: int) -> Objective:
    priors = objective.scenario.priors
    count = episodes if priors.uncertain else 1
    points = generator(Stream.CHECK, 0, label).random((count, len(priors.uncertain)))
    nodes = Quadrature("monte-carlo", priors.quantiles(points), np.full(count, 1 / count))
    return objective.on(nodes)


def _episode_costs(objective: Objective, controls: Array) -> Array:
    """Terms whose mean is the objective: for cvar, those of Rockafellar and Uryasev's formula."""
    losses = objective.losses(controls)
    threshold = np.quantile(losses, 1 - objective.share, method="inverted_cdf")
    tail = threshold + np.maximum(losses - threshold, 0) / objective.share
    return tail + objective.scenario.effort_of(controls)
