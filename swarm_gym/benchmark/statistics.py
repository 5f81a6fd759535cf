"""Means, bootstrap intervals and paired differences of episode costs."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from swarm_gym._checks import Array, finite_array
from swarm_gym._random_streams import Stream, generator
from swarm_gym.gradients.risk import DEFAULT_SHARE, risk

CONFIDENCE = 0.95
RESAMPLES = 4000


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
        Their mean, and its 95% percentile bootstrap interval.
    """
    values = finite_array("values", values)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"An interval needs a list of two values or more, got {values.shape}.")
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


def mean_with_interval(name: str, values: Array) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate(values), strict=True))


def summarise(costs: Array, baseline: Array | None) -> dict[str, float]:
    """A negative difference means a lower cost than the baseline's, on the same θ."""
    worst = risk(costs, np.full(len(costs), 1 / len(costs)), DEFAULT_SHARE)
    summary = mean_with_interval("cost", costs) | {"worst_5_percent": worst}
    if baseline is not None:
        summary |= mean_with_interval("difference", costs - baseline)
    return summary
