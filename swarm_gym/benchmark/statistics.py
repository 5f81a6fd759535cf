"""Means, bootstrap intervals and paired differences of episode costs."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.common.notes import IntervalWarning
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.risk import DEFAULT_SHARE, risk

CONFIDENCE = 0.95
RESAMPLES = 4000
# An interval of skewed values needs this many episodes, and that many more for each unit of their
# squared skewness. The manual's table of coverage shows what the rule leaves.
_LEAST_EPISODES = 30
_EPISODES_PER_SKEW = 10


class Estimate(NamedTuple):
    """A mean with its 95% interval."""

    mean: float
    """The mean over the episodes."""
    low: float
    """The interval's lower end."""
    high: float
    """Its upper end."""


def estimate(values: Any) -> Estimate:
    """Put an interval around a mean, as the benchmark's tables do.

    Args:
        values: A number for each episode, and at least two.

    Returns:
        Their mean, and its 95% percentile bootstrap interval. It warns if they are too few for
        that interval to be trusted.
    """
    values = finite_array("values", values)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"An interval needs a list of two values or more, got {values.shape}.")
    warn_if_too_few(len(values), episodes_needed(values))
    return _bootstrap(values)


def warn_if_too_few(episodes: int, needed: int) -> None:
    if needed > episodes:
        few = f"This interval needs at least {needed:,} episodes, and has {episodes:,}."
        warnings.warn(few, IntervalWarning, stacklevel=3)


def _bootstrap(values: Array) -> Estimate:
    interval = stats.bootstrap(
        (values,),
        np.mean,
        n_resamples=RESAMPLES,
        batch=max(1, 2_000_000 // len(values)),
        confidence_level=CONFIDENCE,
        method="percentile",
        rng=generator(Stream.BOOTSTRAP, 0),
    ).confidence_interval
    mean = float(values.mean())  # Rounding can put a constant's mean just outside its interval.
    return Estimate(mean, min(float(interval.low), mean), max(float(interval.high), mean))


def estimate_over_seeds(costs: Array, baseline: Array | None = None) -> Estimate:
    """Of the mean of (seeds, episodes), less that of `baseline` on the same episodes.

    Each resample draws episodes for both, and seeds for each. A few seeds understate their own
    spread, so their departures from their mean are first widened as Student's t would have it.
    """
    sides = [(1, costs)] if baseline is None else [(1, costs), (-1, baseline)]
    values = sum(sign * side.mean(0) for sign, side in sides)
    if all(len(side) == 1 for _, side in sides):
        return _bootstrap(np.asarray(values))
    random = generator(Stream.BOOTSTRAP, 1)
    departures = [sign * _widening(len(side)) * (side - side.mean(0)) for sign, side in sides]
    means = []
    for _ in range(RESAMPLES):
        episodes = random.integers(costs.shape[1], size=costs.shape[1])
        of_seeds = sum(
            random.choice(each[:, episodes].mean(1), len(each)).mean() for each in departures
        )
        means.append(np.take(values, episodes).mean() + of_seeds)
    low, high = np.quantile(means, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    mean = float(np.mean(values))
    least = 0.0 if baseline is None else -math.inf  # No cost is negative.
    return Estimate(mean, max(min(float(low), mean), least), max(float(high), mean))


def _widening(seeds: int) -> float:
    if seeds == 1:
        return 1.0
    level = (1 + CONFIDENCE) / 2
    return math.sqrt(seeds / (seeds - 1)) * stats.t.ppf(level, seeds - 1) / stats.norm.ppf(level)


def episodes_needed(values: Array) -> int:
    """At least how many an interval needs. Where a rare loss carries the mean, it is far more."""
    centred = values - values.mean()
    if np.abs(centred).max() <= 1e-12 * max(np.abs(values).max(), 1e-300):
        return _LEAST_EPISODES
    skewness = np.mean((centred / centred.std()) ** 3)
    return math.ceil(_LEAST_EPISODES + _EPISODES_PER_SKEW * skewness**2)


def with_interval(name: str, found: Estimate) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), found, strict=True))


def cost_with_interval(costs: Array) -> dict[str, float]:
    """Of (seeds, episodes)."""
    needed = episodes_needed(costs.mean(0))
    return with_interval("cost", estimate_over_seeds(costs)) | {"episodes_needed": needed}


def summarise(costs: Array, baseline: Array | None) -> dict[str, float]:
    """Of (seeds, episodes). A negative difference means a lower cost than the baseline's."""
    summary = cost_with_interval(costs)
    summary["worst_5_percent"] = risk(
        costs.ravel(), np.full(costs.size, 1 / costs.size), DEFAULT_SHARE
    )
    if baseline is not None:
        itself = costs is baseline  # Its own seeds do not differ from themselves.
        found = Estimate(0.0, 0.0, 0.0) if itself else estimate_over_seeds(costs, baseline)
        summary |= with_interval("difference", found)
        summary["difference_episodes_needed"] = episodes_needed(costs.mean(0) - baseline.mean(0))
    return summary
