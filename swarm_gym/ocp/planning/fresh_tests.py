"""The tests that chaos and luck leave meaningful: finite steps, and a smoothed H, on fresh θ."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.batch import Batch, tail_weights
from swarm_gym.gradients.paths import displaced, uphill_offsets
from swarm_gym.gradients.sampler import Belief, ImportanceSampler
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.scenario import Scenario
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.simulator import Simulator
from swarm_gym.sim.softening import FINAL_SOFTENING, softened_simulator

# The farthest that a step moves a defender along any axis.
SIZES = (0.01, 0.03, 0.1, 0.3, 1.0)
EPISODES_AT_ONCE = 64  # Their trajectories must fit in memory.
_DRAW = 32  # In a larger draw the sampler would repeat its costliest θ.
_PILOT_DRAWS = 6


def _is_random(scenario: Scenario, belief: Belief) -> bool:
    """Whether two episodes of one plan can differ."""
    return bool(belief.uncertain) or scenario.coupling == "sampled"


def scoring_precision(scenario: Scenario) -> str:
    """Sampling error dwarfs float32's, except near the smooth optima that effort brings."""
    is_noisy = _is_random(scenario, scenario.priors) and not scenario.effort
    return "float32" if is_noisy else "float64"


def fresh_batch(
    simulator: Simulator,
    belief: Belief,
    controls: Array,
    episodes: int,
    random: np.random.Generator,
) -> Batch:
    """θ that are drawn more often where `controls` are costly. Other θ find out where that is."""
    sampler = ImportanceSampler(belief, random)
    if not _is_random(simulator.scenario, belief):
        return Batch(simulator, *sampler.draw(1), random)
    for _ in range(_PILOT_DRAWS):
        pilot = Batch(simulator, *sampler.draw(min(_DRAW, episodes)), random)
        sampler.observe(pilot.losses(controls))
    draws = [sampler.draw(min(_DRAW, episodes - done)) for done in range(0, episodes, _DRAW)]
    thetas = np.concatenate([rows for rows, _ in draws])
    weights = np.concatenate([shares * len(shares) / episodes for _, shares in draws])
    return Batch(simulator, thetas, weights, random)


def margin_of_mean(terms: Array, comparisons: int = 1) -> Array:
    """Half the width of the 95% interval of the mean over the first axis.

    The intervals of that many `comparisons` hold all at once. A single term is taken as exact.
    """
    count = len(terms)
    if count == 1:
        return np.zeros(terms.shape[1:])
    return stats.t.ppf(1 - 0.025 / comparisons, count - 1) * terms.std(0, ddof=1) / np.sqrt(count)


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


class EpisodeTerms(NamedTuple):
    """The parts of the minimum principle for each of M episodes, without the effort."""

    losses: Array
    hamiltonians: Array  # (M, horizon)
    gradients: Array  # (M, horizon, K, 3): of the loss in the controls
    costates: Array  # (M, horizon, state size)


def episode_terms(batch: Batch, controls: Array) -> EpisodeTerms:
    """With the costates of the batch's simulator, be they exact or softened."""
    simulator = batch.simulator
    runs = batch.derivatives(controls, costates=True)
    survival = np.exp(-runs.hazard)[:, None, None]
    states = simulator.trajectory(batch.thetas, controls[None], batch.luck.copy())[:, :-1]
    rates = simulator.rates(
        states.reshape(-1, simulator.size).astype(np.float64),
        batch.thetas.repeat(len(controls), 0),
        np.tile(controls, (len(batch), 1, 1)),
    )
    costates = survival * runs.costates
    hamiltonians = (costates * rates.reshape(costates.shape)).sum(-1)
    gradients = survival[..., None] * runs.controls
    return EpisodeTerms(loss_of(runs.hazard), hamiltonians, gradients, costates)


@dataclass(frozen=True, eq=False)
class SmoothedHamiltonian:
    """H(t) from the softened costates, as a mean over fresh θ.

    It is how far J would rise for each unit of time that a control were held longer. It ranks no
    plans, and a flat one does not make a plan stationary.
    """

    times: Array
    """(horizon,): the start of each interval."""
    hamiltonian: Array
    """(horizon,): H at those times."""
    low: Array
    """The lower edge of its 95% band, which holds for each time alone."""
    high: Array
    """The upper edge."""
    episodes: int
    """How many episodes it is the mean of."""


def smoothed_hamiltonian(
    objective: Objective, controls: Array, episodes: int
) -> SmoothedHamiltonian:
    scenario = objective.scenario
    simulator = softened_simulator(scenario, scoring_precision(scenario), every_step=True)
    batch = fresh_batch(
        simulator, objective.belief, controls, episodes, generator(Stream.CHECK, 0, 4)
    )
    parts = [episode_terms(part, controls)[:2] for part in batch.parts(EPISODES_AT_ONCE)]
    losses, hamiltonians = map(np.concatenate, zip(*parts, strict=True))
    weights = tail_weights(losses, batch.weights, objective.share)
    terms = len(batch) * weights[:, None] * hamiltonians
    mean = terms.mean(0) + scenario.effort_of(controls[:, None])
    margin = margin_of_mean(terms)
    times = np.arange(scenario.horizon, dtype=float)
    return SmoothedHamiltonian(times, mean, mean - margin, mean + margin, len(batch))
