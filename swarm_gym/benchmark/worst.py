"""Searches the prior for the θ at which a controller does worst."""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarm_gym.benchmark.entries import Published, declaring, policies_of
from swarm_gym.benchmark.scoring import play_all
from swarm_gym.benchmark.statistics import Estimate, estimate_over_seeds
from swarm_gym.common.checks import Array, whole
from swarm_gym.common.randomness import Stream, generator, sobol
from swarm_gym.policies.loading import scenario_for
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario, ScenarioLike
from swarm_gym.scenario.theta_sets import MAX_EPISODES

SEARCH_EPISODES = 8192
_GENERATIONS = 20
# The whole search is this many batches: four to start, the generations, the heats and the score.
_BATCHES = 32
_HEATS = 4
_STEP = 0.3  # A mutation's deviation starts at this share of a range, and falls to a tenth of it.


@dataclass(frozen=True)
class WorstCase:
    """The worst θ that a search found. The true worst case costs at least as much."""

    theta: dict[str, float]
    """It lies inside the prior."""
    cost: float
    """J there, on luck and noise that the search did not meet."""
    cost_low: float
    """This and `cost_high` end its 95% interval. With neither luck nor seeds they equal it."""
    cost_high: float


def worst_case(
    defender: Any,
    scenario: ScenarioLike | None = None,
    episodes: int = SEARCH_EPISODES,
    *,
    seed: int = 0,
    executor: Executor | None = None,
) -> WorstCase:
    """Try the corners of the prior and points inside it, and breed the costliest of them.

    Args:
        defender: Anything that `compare` takes as one, or `Seeds`, whose mean cost it raises.
        scenario: What it is to play. The default is as in `compare`.
        episodes: About how many it may play, and at least 256.
        seed: Seeds the search, and its luck.
        executor: From `jobs.make_executor`, to play in other processes.
    """
    if isinstance(defender, Published):
        raise ValueError("A published row cannot play. Give the controller's name.")
    scenario = scenario_for(declaring({"defender": defender}), scenario)
    team = policies_of(defender, scenario, "This controller")
    episodes = whole("episodes", episodes, 256, MAX_EPISODES)
    return search(team, scenario, whole("seed", seed, 0), executor, lambda *_: None, episodes)


def search(
    team: Sequence[Policy],
    scenario: Scenario,
    seed: int,
    executor: Executor | None,
    progress: Callable[[int, int], None],
    episodes: int = SEARCH_EPISODES,
) -> WorstCase:
    """Points lie in the prior's unit cube."""
    priors, size = scenario.priors, episodes // _BATCHES
    random = generator(Stream.WORST_CASE, seed)
    played = itertools.count(1)

    def play(points: Array) -> Array:
        """(seeds, points), each time on other luck."""
        luck, thetas = int(random.integers(2**20, 2**29)), priors.quantiles(points)
        costs = play_all({"": team}, scenario, thetas, luck, executor, lambda *_: None)[""].costs
        progress(next(played), _GENERATIONS + _HEATS if priors.uncertain else 1)
        return costs

    finalists = _bred(play, len(priors.uncertain), size, random)
    # One episode may have been unlucky, so ever fewer finalists play ever more often.
    for _ in range(_HEATS - 1 if priors.uncertain else 0):
        repeats = max(1, size // len(finalists))
        costs = play(finalists.repeat(repeats, 0)).mean(0).reshape(-1, repeats).mean(1)
        finalists = finalists[np.argsort(-costs)[: max(1, len(finalists) // 4)]]
    costs = play(finalists[:1].repeat(4 * size, 0))
    found = estimate_over_seeds(costs)
    if len(costs) == 1 and not np.ptp(costs) and scenario.coupling != "sampled":
        found = Estimate(*[costs.item(0)] * 3)
    return WorstCase(priors.as_dicts(priors.quantiles(finalists[:1]))[0], *found)


def _bred(
    play: Callable[[Array], Array], axes: int, size: int, random: np.random.Generator
) -> Array:
    """The costliest points of a genetic search. Parents play again, so that flukes die out."""
    if not axes:
        return np.zeros((1, 0))
    corners = random.integers(2, size=(2 * size, axes))
    if 2**axes <= len(corners):
        corners = np.array(list(itertools.product((0, 1), repeat=axes)))
    points = np.concatenate([corners, sobol(axes, 4 * size - len(corners), random)])
    for deviation in np.geomspace(_STEP, _STEP / 10, _GENERATIONS):
        ranked = points[np.argsort(-play(points).mean(0))]
        parents = ranked[np.sort(np.unique(ranked, True, axis=0)[1])][: max(2, size // 8)]
        pairs = random.choice(parents, (2, size - len(parents)))
        children = np.where(random.random(pairs.shape[1:]) < 0.5, *pairs)
        mutates = random.random(children.shape) < 2 / axes
        children += mutates * random.normal(0, deviation, children.shape)
        points = np.concatenate([parents, children.clip(0, 1)])
    return parents
