"""Two ways to improve on a stationary point: off a saddle, and on shorter intervals."""

import math
import warnings
from functools import cached_property

import numpy as np

from swarm_gym.ocp.framework import accuracy
from swarm_gym.ocp.framework.deadline import OutOfTime
from swarm_gym.ocp.framework.events import path_excess
from swarm_gym.ocp.framework.optimisation import Optimisation, first_sizes
from swarm_gym.ocp.framework.scales import Sizes, measure, perturbed, relative
from swarm_gym.ocp.framework.trajectories import Trajectory
from swarm_gym.ocp.framework.transcription import takes_single_shooting

LARGE_GRID_ERROR = 0.01
_NEWTON_ITERATIONS = 100
_QUASI_NEWTON_ITERATIONS = 50  # They are for large problems, where each is slow.
# A gain counts if it is well above the integration's error.
_LEAST_GAIN = 10 * accuracy.TOLERANCE
# The error of a held control goes as the square of its interval, so halving gains this share of it.
_GAINED_BY_HALVING = 3 / 4


class GridWarning(UserWarning):
    """A control is optimal on its own intervals, and shorter ones would gain much."""


def grid_note(grid_error: float) -> str:
    """What a user must be told of it, if anything. That is also given as a warning."""
    if not grid_error > LARGE_GRID_ERROR:
        return ""
    note = (
        f"The control is optimal on its own intervals only: shorter ones would gain about "
        f"{grid_error:.0%} of J. Raise `intervals`, or give it times that crowd where the control "
        "changes fast."
    )
    warnings.warn(note, GridWarning, stacklevel=3)
    return note


class Neighbourhood:
    """What IPOPT finds when it starts beside a trajectory that meets the first-order conditions."""

    def __init__(self, centre: Trajectory) -> None:
        self.centre = centre

    @cached_property
    def _sizes(self) -> Sizes:
        return first_sizes(self.centre)

    def lower_point(self, least_gain: float = 0.0) -> Trajectory | None:
        """An admissible trajectory that costs less. A minimum has none, and a saddle has one.

        An inflection falls on one side only, so both are tried.
        """
        for sign in (1, -1):
            found, _ = self._descend(perturbed(self.centre, self._sizes, sign))
            if found and self._gain(found) > least_gain:
                return found
        return None

    def grid_error(self) -> float:
        """The share of J that ever shorter intervals would gain, or NaN if that cannot be told."""
        found, converged = self._descend(accuracy.with_halved_intervals(self.centre))
        if not (found and (converged or found.cost < self.centre.cost)):
            return math.nan
        # A J that is next to zero by cancellation is no measure of anything.
        scale = max(abs(self.centre.cost), measure(self.centre).cost / 100, self._rounding)
        return max(self.centre.cost - found.cost - self._rounding, 0) / _GAINED_BY_HALVING / scale

    @property
    def _rounding(self) -> float:
        return 1e-12 * max(self._sizes.cost, abs(self.centre.cost))

    def _gain(self, found: Trajectory) -> float:
        gain = self.centre.cost - found.cost
        size = max(measure(self.centre).cost, measure(found).cost)
        return gain if gain > _LEAST_GAIN * size + self._rounding else 0.0

    def _descend(self, start: Trajectory) -> tuple[Trajectory | None, bool]:
        """Where IPOPT ends, if that is admissible, and whether it converged there."""
        iterations = _NEWTON_ITERATIONS
        if self.centre.is_replay and takes_single_shooting(start.grid):
            start = start.grid.replay(start.controls, start.final_time)
            iterations = _QUASI_NEWTON_ITERATIONS
        try:
            result = Optimisation(start, iterations, warm=True, sizes=self._sizes).run()
        except ValueError:  # A function is undefined there, or the problem is past the limits.
            return None, False
        if result.status == "time_budget":
            raise OutOfTime
        if result.trajectory or not result.iterate:
            return result.trajectory, True
        last = result.iterate
        *_, replayed = accuracy.accurate_replay(result.grid, last.controls, last.final_time)
        return replayed if _is_admissible(replayed) else None, False


def _is_admissible(replayed: Trajectory) -> bool:
    if not np.isfinite(replayed.cost) or accuracy.integration_error(replayed) > _LEAST_GAIN:
        return False
    target = replayed.equations.target
    admissible = replayed.equations.admissible
    sizes = measure(replayed)
    excesses = (
        path_excess(replayed, sizes),
        relative(target.excess(replayed.misses), sizes.target),
        relative(admissible.excess(admissible.values(*replayed.openings)[0]), sizes.admissible),
    )
    return all((excess <= accuracy.TOLERANCE).all() for excess in excesses)
