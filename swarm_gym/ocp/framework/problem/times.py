"""The control's intervals, and guesses at a final time that is free."""

import math
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, number, whole
from swarm_gym.ocp.framework.problem.definition import Problem

MAX_INTERVALS = 100_000
_SHORTEST = 1e-12  # Rounding would swamp an interval under this share of the final time.
_MAX_GUESSES = 8


def interval_edges(problem: Problem, intervals: Any) -> Array:
    """From a count of equal intervals or from their times, the edges as shares of the last."""
    if np.ndim(intervals) == 0:
        return np.linspace(0, 1, whole("intervals", intervals, 1, MAX_INTERVALS) + 1)
    times = finite_array("intervals", intervals, (len(intervals),))
    whole("The number of intervals", len(times) - 1, 1, MAX_INTERVALS)
    if times[0] != 0 or not (np.diff(times) > _SHORTEST * abs(times[-1])).all():
        raise ValueError(
            "The times in intervals must begin at 0, and each must exceed the one before by "
            f"{_SHORTEST:g} of the last."
        )
    if not (problem.is_free or math.isclose(times[-1], problem.final_times[0])):
        raise ValueError(
            f"The times in intervals must end at the horizon, {problem.final_times[0]:.10g}, "
            f"but end at {times[-1]:.10g}."
        )
    return times / times[-1]


def checked_final_time(problem: Problem, final_time: Any) -> float:
    low, high = problem.final_times
    return number("final_time", final_time, low or 1e-300, high)


def middle_time(low: float, high: float) -> float:
    return low if low == high else math.sqrt(low * high) or high / 2


def final_time_guesses(low: float, high: float) -> list[float]:
    """The middle of the range, and then powers of ten, which do not move with the bounds.

    Shorter times come first, since a poor control has less time to run away in them.
    """
    middle = middle_time(low, high)
    powers = [10.0**power for power in range(-6, 7) if low < 10.0**power < high]
    shorter = [time for time in reversed(powers) if time < middle / 1.5]
    longer = [time for time in powers if time > 1.5 * middle]
    return [middle, *shorter[: _MAX_GUESSES - 3], *longer][:_MAX_GUESSES]
