"""Means over fresh θ for one plan, with their sampling error."""

import numpy as np
from scipy import stats

from swarm_gym.common.checks import Array
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.belief import Belief
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.scenario import Scenario
from swarm_gym.sim.simulator import Simulator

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
