"""Means, tails and paired differences of episode costs, with intervals that cover at any count."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from swarm_gym.common.checks import Array, finite_array

CONFIDENCE = 0.95
INTERVAL_VERSION = 2
_LEVEL = (1 + CONFIDENCE) / 2
# The episodes that it takes to show the tails: so many, and more for each unit of squared skewness
# or of excess kurtosis. The manual's table of coverage shows how these numbers do.
_LEAST_EPISODES = 25
_EPISODES_PER_SKEW = 14
_EPISODES_PER_KURTOSIS = 7
# With this many times too few episodes, the one that was not seen may lie at the bound itself.
_FAR_TOO_FEW = 2.5
TAIL = 0.05


class Estimate(NamedTuple):
    """A mean, and the ends of its 95% interval."""

    mean: float
    low: float
    high: float


def estimate(values: Any, bounds: tuple[float, float] | None = None) -> Estimate:
    """Put an interval around a mean, as the benchmark's tables do.

    A few rare losses may carry a mean, and a small sample often holds none. So the interval allows
    for one more episode than it has seen, which lies nearer a bound the fewer they are.

    Args:
        values: A number for each episode, and at least two.
        bounds: The least and the most that an episode could give. The default is (0, 1) for costs,
            and (-1, 1) if any value is negative. Values beyond those move them out.
    """
    values = finite_array("values", values)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"An interval needs a list of two values or more, got {values.shape}.")
    if bounds is None:
        most = most_for(np.abs(values).max())
        bounds = (-most if values.min() < 0 else 0.0), most
    least, most = finite_array("bounds", bounds, (2,)).tolist()
    if not least <= values.min() <= values.max() <= most:
        raise ValueError(f"The values do not lie within the bounds {least:g} and {most:g}.")
    mean = float(values.mean().clip(values.min(), values.max()))  # Rounding can leave equal values.
    return Estimate(mean, 0.0 - _high_end(-values, -mean, -least), _high_end(values, mean, most))


def most_for(largest: float) -> float:
    """What an episode could cost: 1, or with a price on effort the loss of the unit on top."""
    return 1.0 if largest <= 1 else 1.0 + largest


def _shortage(values: Array) -> float:
    """How many times too few the values are to show their tails. Equal ones show nothing."""
    departures = values - values.mean()
    if not values.min() < values.max():
        return _FAR_TOO_FEW
    departures /= np.abs(departures).max()  # Their fourth powers could underflow.
    departures /= np.sqrt(np.mean(departures**2))
    skewness, kurtosis = np.mean(departures**3), np.mean(departures**4) - 3
    for_tails = max(_EPISODES_PER_SKEW * skewness**2, _EPISODES_PER_KURTOSIS * kurtosis)
    return float(_LEAST_EPISODES + for_tails) / len(values)


def _high_end(values: Array, mean: float, bound: float) -> float:
    """That of a Bayesian bootstrap over the values and the unseen one, from its three moments."""
    shortage = _shortage(values)
    reach = np.clip(np.log(shortage) / np.log(_FAR_TOO_FEW), 0, 1)
    departures = values - mean
    unseen = max(departures.max(), 0) ** (1 - reach) * max(bound - mean, 0) ** reach
    points = np.append(departures, unseen)
    if not (scale := np.abs(points).max()):
        return mean
    points /= scale
    weights = np.append(np.ones(len(values)), min(shortage, 1))
    total = weights.sum()
    centre = weights @ points / total
    variance = weights @ (points - centre) ** 2 / (total * (total + 1))
    third = 2 * weights @ (points - centre) ** 3 / (total * (total + 1) * (total + 2))
    end = stats.pearson3.ppf(_LEVEL, third / variance**1.5, centre, np.sqrt(variance))
    return max(mean, min(float(mean + scale * end), bound))


def estimate_over_seeds(costs: Array, baseline: Array | None = None) -> Estimate:
    """Of the mean of (seeds, episodes), less that of `baseline` on the episodes that both played.

    The seeds' own spread widens the interval, by Student's t.
    """
    return _estimate_of(_mean, costs, baseline)


def estimate_tail(costs: Array, baseline: Array | None = None) -> Estimate:
    """The same for the mean of the worst 5%."""
    return _estimate_of(_tail, costs, baseline)


def _estimate_of(statistic: Callable[..., Estimate], costs: Array, baseline: Any) -> Estimate:
    sides = [costs] if baseline is None else [costs, baseline]
    shared = min(side.shape[1] for side in sides)
    sides = [side[:, :shared] for side in sides]
    if baseline is not None and np.array_equal(*sides):
        return Estimate(0.0, 0.0, 0.0)
    most = most_for(max(side.max() for side in sides))
    return statistic(sides, 0.0 if baseline is None else -most, most)


def _tail(sides: list[Array], least: float, most: float) -> Estimate:
    """The tail's mean is the least, over all edges v, of the mean of v + (cost - v)⁺ / 5%.

    So the sample's own edge gives a mean that bounds it from above. Its true edge may lie lower,
    and the bound from below is the least over several.
    """
    count = TAIL * sides[0].shape[1]
    shares = TAIL * (1 + np.arange(4) * (1 + 1 / count**0.5) / count**0.5)

    def at(*edges: float) -> Estimate:
        pairs = list(zip(sides, edges, strict=True))
        values = [edge + (side - edge).clip(min=0) / TAIL for side, edge in pairs]
        ends = [(edge, edge + (most - edge) / TAIL) for edge in edges] + [(0, 0)]
        return _mean(values, ends[0][0] - ends[1][1], ends[0][1] - ends[1][0])

    ours, *theirs = (
        np.quantile(side, (1 - shares).clip(min=0), method="inverted_cdf") * (shares < 1)
        for side in sides
    )
    found = [at(edge, *(other[0] for other in theirs)) for edge in ours]
    highs = [found[0].high, *(at(ours[0], edge).high for other in theirs for edge in other[1:])]
    low = min(each.low for each in found)
    return Estimate(found[0].mean, max(low, least), max(found[0].mean, min(max(highs), most)))


def _mean(sides: list[Array], least: float, most: float) -> Estimate:
    values = sides[0].mean(0) - sum(side.mean(0) for side in sides[1:])
    found = estimate(values.clip(least, most), (least, most))  # A mean can round past a bound.
    of_seeds = [
        stats.t.ppf(_LEVEL, len(side) - 1) * stats.sem(side.mean(1))
        for side in sides
        if len(side) > 1
    ]
    if not of_seeds:
        return found
    below, above = (float(np.linalg.norm([end - found.mean, *of_seeds])) for end in found[1:])
    return Estimate(found.mean, max(found.mean - below, least), min(found.mean + above, most))


def widened(found: Estimate, episodes: int, least: float, most: float) -> Estimate:
    """An interval that took no account of unseen episodes, with room for one at each bound."""
    share = 1 - (1 - _LEVEL) ** (1 / episodes)
    mean, low, high = found
    return Estimate(mean, low + share * (least - low), high + share * (most - high))


def with_interval(name: str, found: tuple[Any, ...]) -> dict[str, Any]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), found, strict=True))
