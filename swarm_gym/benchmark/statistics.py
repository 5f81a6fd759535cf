"""Means, bootstrap intervals and paired differences of episode costs."""

import numpy as np
from scipy import stats

from swarm_gym._checks import Array
from swarm_gym._seeds import Stream, generator
from swarm_gym.ocp.planning.risk import DEFAULT_SHARE, risk

CONFIDENCE = 0.95
RESAMPLES = 4000


def mean_with_interval(name: str, values: Array) -> dict[str, float]:
    """The mean, and its percentile bootstrap interval."""
    interval = stats.bootstrap(
        (values,),
        np.mean,
        n_resamples=RESAMPLES,
        batch=max(1, 2_000_000 // len(values)),
        confidence_level=CONFIDENCE,
        method="percentile",
        rng=generator(Stream.BOOTSTRAP, 0),
    ).confidence_interval
    mean = float(values.mean())  # rounding can put a constant's mean just outside its interval
    low, high = min(float(interval.low), mean), max(float(interval.high), mean)
    return {name: mean, f"{name}_low": low, f"{name}_high": high}


def summarise(costs: Array, baseline: Array | None) -> dict[str, float]:
    """A negative difference means a lower cost than the baseline's, on the same θ."""
    worst = risk(costs, np.full(len(costs), 1 / len(costs)), DEFAULT_SHARE)
    summary = mean_with_interval("cost", costs) | {"worst_5_percent": worst}
    if baseline is not None:
        summary |= mean_with_interval("difference", costs - baseline)
    return summary
