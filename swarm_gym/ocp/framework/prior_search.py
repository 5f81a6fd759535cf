"""Constraints between and beyond the nodes of θ: where they break, and on how much of the prior."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import spatial

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator, sobol
from swarm_gym.ocp.framework.accuracy import PATH_TOLERANCE, accurate_replay
from swarm_gym.ocp.framework.events import constraint_excess, with_time_events
from swarm_gym.ocp.framework.optimisation import Result, continued, first_guess
from swarm_gym.ocp.framework.quadrature import GIVEN, Quadrature
from swarm_gym.ocp.framework.scales import measure
from swarm_gym.ocp.framework.trajectories import Ensemble, Trajectory
from swarm_gym.scenario.prior import Prior

_BROKEN = 2 * PATH_TOLERANCE  # The nodes themselves hold only to the path's tolerance.
_SHARE_DRAWS = 4096
_SEARCH_DRAWS = 256
_MAX_CORNERS = 1024
_MAX_CLIMBERS = 8  # This many θ climb each constraint.
_CLIMBS = 40
_NODES_AT_ONCE = 128
_MAX_ADDITIONS = 24
_MAX_WORST = 100
_NOT_HELD = (
    "The constraints are broken between the nodes, however many θ are added. Smooth how they "
    "depend on θ, or give `samples`, which are taken as they are."
)


def held_over_prior(result: Result, max_iterations: int) -> Result:
    """Add the θ that break the constraints most to the nodes, and solve again, until none does."""
    for _ in range(_MAX_ADDITIONS):
        if not (found := result.trajectory) or not len(thetas := breaking_thetas(found)):
            return result
        if len(worst := (*found.ensemble.worst, *thetas)) > _MAX_WORST:
            break
        guess = _on_nodes(found, replace(found.ensemble, worst=worst))
        if guess.is_replay:  # The new nodes may be stiffer, or run away.
            guess = first_guess(guess.grid, found.controls, found.final_time)
        result = continued(result, guess, max_iterations)
    return replace(result.ended("unverified", _NOT_HELD), trajectory=None)


def breaking_thetas(trajectory: Trajectory, tolerance: float = _BROKEN) -> Array:
    """The θ at which a constraint peaks above `tolerance`, worst first.

    A bounded parameter is searched from end to end, and an unbounded one keeps to the nodes.
    """
    nodes, priors = trajectory.ensemble.nodes.thetas, _constraining(trajectory.ensemble)
    if not (columns := [column for column, prior in priors.items() if prior.is_bounded]):
        return nodes[:0]
    axes = len(columns)
    low, high = np.array([(priors[column].low, priors[column].high) for column in columns]).T

    def thetas_at(points: Array, rows: Array) -> Array:
        thetas = nodes[np.broadcast_to(rows, points.shape[:-1]) % len(nodes) * (axes < len(priors))]
        # A function may be undefined at the very end of a prior, as 1 / θ is at zero.
        thetas[..., columns] = low + (high - low) * points.clip(1e-12, 1 - 1e-12)
        return thetas.reshape(-1, nodes.shape[1])

    drawn = sobol(axes, _MAX_CORNERS, generator(Stream.SEARCH, 0))
    points = np.concatenate([np.unique(drawn.round(), axis=0), drawn[:_SEARCH_DRAWS]])
    excess = _excess_at(trajectory, thetas_at(points, np.arange(len(points))))
    # From the highest points that beat their neighbours, a compass search climbs each constraint.
    neighbours = spatial.KDTree(points).query(points, 2 * axes + 3)[1]
    heights = np.where(excess >= excess[neighbours].max(1), excess, -np.inf)
    starts = np.argsort(-heights, 0)[:_MAX_CLIMBERS]
    ranks, constraints = np.nonzero(np.take_along_axis(heights, starts, 0) > -np.inf)
    starts = starts[ranks, constraints]
    points, each = points[starts], np.arange(len(starts))
    compass = np.concatenate([np.zeros((1, axes)), np.eye(axes), -np.eye(axes)])
    strides = np.full(len(starts), _SEARCH_DRAWS ** (-1 / axes))
    for _ in range(_CLIMBS * axes):
        tried = (points[:, None] + strides[:, None, None] * compass).clip(0, 1)
        excess = _excess_at(trajectory, thetas_at(tried, starts[:, None]))
        best = excess.reshape(*tried.shape[:2], -1)[each, :, constraints].argmax(1)
        points, strides = tried[each, best], np.where(best, strides, strides / 4)
        if strides.max() < 1e-8:
            break
    thetas = np.unique(thetas_at(points, starts), axis=0)
    worst = _excess_at(trajectory, thetas, accurate=True).max(1)
    return thetas[np.argsort(-worst)[: np.sum(worst > tolerance)]]


def feasible_share(trajectory: Trajectory) -> float:
    """The share of the prior on which the constraints hold, given that no `breaking_thetas` do."""
    priors = trajectory.ensemble.priors
    if not priors or all(each.is_bounded for each in _constraining(trajectory.ensemble).values()):
        return 1.0
    drawn = sobol(len(priors.uncertain), _SHARE_DRAWS, generator(Stream.CHECK, 0))
    holds = (_excess_at(trajectory, priors.quantiles(drawn)) <= _BROKEN).all(1)
    return min(float(holds.mean()), 1 - 0.5 / _SHARE_DRAWS)  # No draws vouch for the far tails.


def _constraining(ensemble: Ensemble) -> dict[int, Prior]:
    """The uncertain parameters on which a constraint may depend, by their column in θ."""
    equations = ensemble.equations
    if not (ensemble.priors and equations.constrains_states):
        return {}
    rows = equations.motion, equations.path.expression, equations.target.expression
    uses = ca.which_depends(ca.vertcat(*rows), equations.symbols[3], 1, False)
    return {k: p for k, p in enumerate(ensemble.priors.values()) if uses[k] and not p.is_fixed}


def _on_nodes(trajectory: Trajectory, ensemble: Ensemble) -> Trajectory:
    """The same controls at other nodes."""
    equations, controls, time = trajectory.equations, trajectory.controls, trajectory.final_time
    grid = with_time_events(replace(trajectory.grid, ensemble=ensemble), time)
    if ca.depends_on(equations.motion, equations.symbols[3]):
        return grid.replay(controls, time)
    # All nodes then share one path, which a replay would lose if the system is unstable.
    states = trajectory.on(replace(trajectory.grid, mesh=grid.mesh)).states
    return grid.through(controls, time, states[:, :1].repeat(len(ensemble.weights), 1))


def _excess_at(trajectory: Trajectory, thetas: Array, accurate: bool = False) -> Array:
    """(len(thetas), constraints), under the trajectory's controls."""
    sizes, parts = measure(trajectory), []
    for some in np.array_split(thetas, math.ceil(len(thetas) / _NODES_AT_ONCE)):
        nodes = Quadrature(GIVEN, some, np.full(len(some), 1 / len(some)))
        tried = _on_nodes(trajectory, replace(trajectory.ensemble, nodes=nodes, worst=()))
        if accurate and tried.is_replay:
            *_, tried = accurate_replay(tried.grid, tried.controls, tried.final_time)
        parts.append(constraint_excess(tried, sizes))
    return np.concatenate(parts)
