"""Intervals as the study's results store them."""

import warnings
from typing import Any

from swarm_gym.benchmark import estimate


def marked_estimate(values: Any) -> tuple[float, float, float, bool]:
    """The mean, the ends of its 95% interval, and whether the values are too few to trust that."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = estimate(values)
    return *found, any("This interval needs" in str(each.message) for each in caught)
