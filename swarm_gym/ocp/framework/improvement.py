"""Two ways to improve on a stationary point: off a saddle, and on shorter intervals."""

import math
from functools import cached_property

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework import accuracy
from swarm_gym.ocp.framework.equations import OutOfTime
from swarm_gym.ocp.framework.events import constraint_excess, time_events
from swarm_gym.ocp.framework.optimisation import Optimisation, first_sizes
from swarm_gym.ocp.framework.scales import Sizes, measure, perturbed, relative
from swarm_gym.ocp.framework.trajectories import Grid, Trajectory, locate, merged
from swarm_gym.ocp.framework.transcription import takes_single_shooting

_NEWTON_ITERATIONS = 100
# The arguments of each descent to try. A warm start is quick, but crawls if it has far to go.
_ATTEMPTS = (25, True, True), (500, False, True), (500, True, False)
_QUASI_NEWTON_ITERATIONS = 50  # They are for large problems, where each is slow.
# A gain counts if it is well above the integration's error.
_LEAST_GAIN = 10 * accuracy.TOLERANCE
_AIM = 0.003
_MOST_EQUAL_INTERVALS = 200
_SHORTEST_INTERVAL = 1e-10
_GRADING = 4.0 ** -np.arange(3, 12)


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
            found = self._descend(perturbed(self.centre, self._sizes, sign), _NEWTON_ITERATIONS)
            if found and self._gain(found) > least_gain:
                return found
        return None

    @cached_property
    def _freer(self) -> Trajectory | None:
        """The optimum on much shorter intervals, or None if IPOPT does not get there."""
        grid = self.centre.grid
        start = self.centre.on(finest(grid, self.centre.final_time, grid.scheme.implicit))
        most = self.centre.cost + 1e-3 * abs(self.centre.cost) + _LEAST_GAIN * self._sizes.cost
        for attempt in _ATTEMPTS[-1:] if takes_single_shooting(grid) else _ATTEMPTS:
            if (found := self._descend(start, *attempt)) and found.cost <= most:
                return found
        return None

    def _error_shares(self, freer: Trajectory) -> tuple[Array, Array]:
        """The interval of each shorter one, and each interval's share of the error.

        The rise in H is the gain to first order, but misses what only a constraint forbade.
        """
        owners = locate(self.centre.grid.edges, freer.grid.edges[:-1])
        held = self.centre.controls[owners]
        moves = np.square((freer.controls - held) / self._sizes.controls).sum(1)
        rises = np.nan_to_num(np.abs(freer.hamiltonian_under(held) - freer.hamiltonian))
        errors = [np.bincount(owners, np.diff(freer.grid.edges) * each) for each in (moves, rises)]
        shares = np.sum([each / (each.sum() or 1) for each in errors], 0) + 1e-300
        return owners, shares / shares.sum()

    @cached_property
    def grid_error(self) -> float:
        """The share of J that ever shorter intervals would gain, or NaN if that cannot be told."""
        if (freer := self._freer) is None:
            return math.nan
        cost = self.centre.cost
        owners, shares = self._error_shares(freer)
        # The error of a held control goes as the square of its interval.
        gained = float(shares @ (1 - np.bincount(owners).clip(2) ** -2.0))
        # A J that cancels, or that vanishes with the intervals, is no measure of anything.
        floor = measure(self.centre).cost / (10 if 0 <= freer.cost < 0.3 * cost else 100)
        scale = max(abs(cost), floor, self._rounding)
        return max(cost - freer.cost - self._rounding, 0) / gained / scale

    def on_shorter_intervals(self) -> Trajectory:
        """A guess on as few intervals as should bring the grid error to its aim."""
        grid, freer = self.centre.grid, self._freer or self.centre
        # Equal intervals are the easiest to use, so they stay equal if a few times as many will do.
        count = grid.intervals * math.ceil(math.sqrt(self.grid_error / _AIM))
        if count <= _MOST_EQUAL_INTERVALS and np.allclose(np.diff(grid.edges), 1 / grid.intervals):
            return freer.on(grid.with_edges(np.linspace(0, 1, count + 1)))
        owners, shares = self._error_shares(freer)
        left = _AIM * max(1 - self.grid_error, 1e-6) / self.grid_error  # J itself falls too.
        parts = np.ceil(np.cbrt(shares) * np.sqrt(np.cbrt(shares).sum() / left))
        # Within an interval, the new edges crowd where the control changes most.
        moves = np.square(np.diff(freer.controls, axis=0) / self._sizes.controls).sum(1)
        lengths = freer.grid.edges[2:] - freer.grid.edges[:-2]
        crowding = np.r_[0, np.cbrt(moves * lengths) * (np.diff(owners) == 0)]
        crowding *= ((parts - 1) / np.bincount(owners, crowding).clip(1e-300))[owners]
        chosen = np.diff(crowding.cumsum().round(), prepend=0) > 0
        return freer.on(grid.with_edges(np.union1d(grid.edges, freer.grid.edges[:-1][chosen])))

    @property
    def _rounding(self) -> float:
        return 1e-12 * max(self._sizes.cost, abs(self.centre.cost))

    def _gain(self, found: Trajectory) -> float:
        gain = self.centre.cost - found.cost
        size = max(measure(self.centre).cost, measure(found).cost)
        return gain if gain > _LEAST_GAIN * size + self._rounding else 0.0

    def _descend(
        self, start: Trajectory, iterations: int, warm: bool = True, must_converge: bool = False
    ) -> Trajectory | None:
        """Where IPOPT ends, if that is admissible."""
        if self.centre.is_replay and takes_single_shooting(start.grid):
            start = start.grid.replay(start.controls, start.final_time)
            iterations = _QUASI_NEWTON_ITERATIONS
        try:
            result = Optimisation(start, iterations, warm, self._sizes, rough=not warm).run()
        except ValueError:  # A function is undefined there, or the problem is past the limits.
            return None
        if result.status == "time_budget":
            raise OutOfTime
        if result.trajectory or not result.iterate or must_converge:
            return result.trajectory
        last = result.iterate
        *_, replayed = accuracy.accurate_replay(result.grid, last.controls, last.final_time)
        return replayed if _is_admissible(replayed) else None


def _is_admissible(replayed: Trajectory) -> bool:
    if not np.isfinite(replayed.cost) or accuracy.integration_error(replayed) > _LEAST_GAIN:
        return False
    sizes = measure(replayed)
    excesses = (
        constraint_excess(replayed, sizes),
        relative(replayed.control_excess, sizes.admissible),
    )
    return all((excess <= accuracy.TOLERANCE).all() for excess in excesses)


def finest(grid: Grid, final_time: float, graded: bool) -> Grid:
    """The grid on which the control may change twice in each segment.

    Halving the intervals would gain next to nothing of a transient far quicker than they are, but
    the mesh has closed in on it. An implicit step can cross one unseen, so then the intervals must
    also be `graded` toward the horizon's ends and each event, where transients begin and end.
    """
    edges = merged(grid.edges, grid.divided(2))
    if graded:
        events = time_events(grid.ensemble, final_time)
        anchors = np.r_[0, 1, events[np.diff(events)[:, 0] < _GRADING[0]].ravel()]
        nearest = np.round(anchors[:, None] / _GRADING)
        edges = merged(edges, np.r_[nearest - 1, nearest + 1] * _GRADING)
    apart = np.diff(edges) > _SHORTEST_INTERVAL
    before_an_old_one = ~apart & np.isin(edges[1:], grid.edges)
    return grid.with_edges(np.union1d(grid.edges, edges[1:-1][apart[:-1] & ~before_an_old_one[1:]]))
