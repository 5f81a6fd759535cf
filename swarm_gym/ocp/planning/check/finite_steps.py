"""The test that chaos leaves meaningful: does a finite step downhill lower J on fresh θ?"""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.costates import FINAL_SOFTENING, softened_simulator
from swarm_gym.gradients.estimates import fresh_batch, margin_of_mean, scoring_precision
from swarm_gym.gradients.paths import displaced, uphill_offsets
from swarm_gym.gradients.risk import tail_weights
from swarm_gym.ocp.planning.objective import Objective

# The farthest that a step moves a defender along any axis.
SIZES = (0.01, 0.03, 0.1, 0.3, 1.0)
EPISODES = 1024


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
    """What steps of several sizes gain, along the softened costates.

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
        sure = [step for step in self.steps if step.low > 0]
        step = max(sure or self.steps, key=lambda step: step.gain)
        gain = f"{self._percent(step.gain)} ± {self._percent(step.high - step.gain)}"
        scored = f"On {self.episodes:,} fresh θ" if self.episodes > 1 else "At the one θ"
        if sure:
            return f"{scored}, a step gains {gain}, so this plan is not optimal."
        return f"{scored}, the best step gains {gain}, so no step surely improves this plan."

    def _percent(self, amount: float) -> str:
        rounded = float(f"{100 * amount / max(self.cost, 1e-300):.2g}")
        return f"{rounded:g}%"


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


def try_finite_steps(
    objective: Objective, controls: Array, episodes: int, seed: int = 0
) -> FiniteSteps:
    """The steps are scored on `episodes` fresh θ, and their direction found on others."""
    # A plan that is settled for softer costates can still gain along these.
    precision = scoring_precision(objective.scenario)
    simulator = softened_simulator(objective.scenario, precision, softening=FINAL_SOFTENING)
    pointing = fresh_batch(
        simulator, objective.belief, controls, -(-episodes // 2), generator(Stream.CHECK, seed, 1)
    )
    scoring = fresh_batch(
        simulator, objective.belief, controls, max(2, episodes), generator(Stream.CHECK, seed, 2)
    )
    _, gradient = pointing.gradient(controls, objective.share)
    direction = -uphill_offsets(gradient, objective.scenario.constants)
    before = _cost_terms(scoring, controls, objective.share)
    steps = []
    for size in SIZES:
        after = _cost_terms(scoring, displaced(controls, size * direction), objective.share)
        gain = float((before - after).mean())
        margin = float(margin_of_mean(before - after, len(SIZES)))
        steps.append(Step(size, gain, gain - margin, gain + margin))
    return FiniteSteps(float(before.mean()), len(scoring), tuple(steps))


def _cost_terms(batch: Batch, controls: Array, share: float) -> Array:
    """Terms whose mean is the objective: for cvar, those of Rockafellar and Uryasev's formula."""
    losses = batch.losses(controls)
    in_tail = tail_weights(losses, batch.weights, share) > 0
    threshold = losses[in_tail].min() if share < 1 else 0.0
    excess = len(batch) * batch.weights * np.maximum(losses - threshold, 0)
    return threshold + excess / share + batch.effort(controls)
