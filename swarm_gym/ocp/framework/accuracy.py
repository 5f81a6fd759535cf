"""Holding a trajectory to a finer integration, and refining its mesh until the two agree."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.events import (
    BESIDE_A_JUMP,
    path_excess,
    with_state_events,
    with_time_events,
)
from swarm_gym.ocp.framework.scales import UNDEFINED, Sizes, largest, measure, relative, state_sizes
from swarm_gym.ocp.framework.trajectories import Grid, Trajectory, locate

TOLERANCE = 1e-6
"""The errors of all segments together, relative to the sizes of the states and the cost."""
PATH_TOLERANCE = 1e-5

_MAX_LEVELS = 32
_MAX_REPLAYS = 8
_MAX_BLIND = 3
_MAX_SEGMENTS = 20_000
_MAX_OPERATIONS = 5e8  # One pass over the mesh may take this many, which is a second or two.
_MAX_STIFF_STATES = 200
_RK4_STABLE = 2.5  # RK4 is stable while step × rate is under this.
_IMPLICIT_PAYS = 8  # The implicit scheme pays once RK4 needs this many times more steps.

JUMPS = (
    "The dynamics, the running cost or a constraint jump at a moment that the solver can move, "
    "which derivatives do not see. Smooth the jump, as with casadi.tanh."
)


class _Segments(NamedTuple):
    """Each with all that it takes to cross it both ways."""

    ends: Array  # (K, 2)
    states: Array  # These are at the start.
    costates: Array  # These are at the end.


class _Crossing(NamedTuple):
    states: Array
    running: Array
    costates: Array


def _segments(trajectory: Trajectory) -> _Segments:
    return _Segments(trajectory.grid.spans[:, 0], trajectory.states[:-1], trajectory.costates[1:])


def _inputs(trajectory: Trajectory, ends: Array, states: Array) -> tuple[Array | float, ...]:
    held = trajectory.controls[locate(trajectory.grid.edges, ends[:, 0]), None]
    return states, held, trajectory.final_time, ends[:, None], trajectory.ensemble.thetas


def _cross(trajectory: Trajectory, segments: _Segments) -> _Crossing:
    scheme = trajectory.grid.scheme
    inputs = _inputs(trajectory, *segments[:2])
    factors = trajectory.ensemble.weights[:, None], np.zeros(len(scheme.limit_rows))
    states, running, _ = scheme.step(*inputs)
    earlier = scheme.step_back(*inputs, segments.costates, *factors)[0]
    return _Crossing(states, running[..., 0], earlier)


def _halves(trajectory: Trajectory, segments: _Segments) -> tuple[list[_Segments], _Crossing]:
    """The two halves of each segment, and the crossing through both."""
    (begin, end) = segments.ends.T
    middle = segments.ends.mean(1)
    early, late = np.stack([begin, middle], 1), np.stack([middle, end], 1)
    halfway = trajectory.grid.scheme.step(*_inputs(trajectory, early, segments.states))[0]
    second = _Segments(late, halfway, segments.costates)
    after = _cross(trajectory, second)
    first = _Segments(early, segments.states, after.costates)
    before = _cross(trajectory, first)
    return [first, second], _Crossing(after.states, before.running + after.running, before.costates)


def _errors(trajectory: Trajectory, segments: _Segments, sizes: Sizes) -> Array:
    """How far one crossing of each segment is from two, in the states, cost and costates."""
    coarse, (_, fine) = _cross(trajectory, segments), _halves(trajectory, segments)

    def difference(name: str) -> Array:  # What rounding explains is left out.
        one, two = getattr(coarse, name), getattr(fine, name)
        return (np.abs(one - two) - 2e-15 * np.abs(two)).clip(0)

    drift = difference("states")
    cost = np.abs(segments.costates * drift).sum((1, 2))
    cost += difference("running") @ np.abs(trajectory.ensemble.weights)
    derivative = difference("costates").sum(1) @ sizes.states
    derivative_size = _derivative_size(trajectory, sizes)
    errors = relative(drift, sizes.states).max((1, 2)), relative(derivative, 10 * derivative_size)
    return np.max([*errors, relative(cost, sizes.cost or np.inf)], 0)


def integration_error(trajectory: Trajectory) -> float:
    return float(_errors(trajectory, _segments(trajectory), measure(trajectory)).sum())


def misfit(trajectory: Trajectory) -> float:
    """How far the states are from following the controls, relative to their sizes."""
    defects = trajectory.grid.scheme.step(*trajectory.segments)[0] - trajectory.states[1:]
    defects = np.concatenate([trajectory.states[:1] - trajectory.ensemble.start, defects])
    return float(relative(defects, state_sizes(trajectory.states)).max((1, 2)).sum())


def costate_misfit(trajectory: Trajectory) -> float:
    """How far given costates are from following their equation, relative to their size."""
    ensemble, costates = trajectory.ensemble, trajectory.costates
    earlier = trajectory.grid.scheme.step_back(*trajectory.segments, *trajectory.factors)[0]
    factors = ensemble.weights[:, None], trajectory.multipliers.target
    expected = np.concatenate([earlier, ensemble.transversality(*trajectory.end, *factors)])
    sizes = measure(trajectory)
    defect = np.abs(expected - costates).sum((0, 1)) @ sizes.states
    return float(relative(defect, _derivative_size(trajectory, sizes)))


def _derivative_size(trajectory: Trajectory, sizes: Sizes) -> float:
    return max(sizes.cost, float(largest(np.abs(trajectory.costates).sum(1)) @ sizes.states))


def refined(trajectory: Trajectory, tolerance: float = TOLERANCE) -> Trajectory | None:
    """The trajectory itself if it is accurate, one on a mesh that should be, or None if none is."""
    grid = trajectory.grid
    if (finer := with_time_events(grid, trajectory.final_time)) is not grid:
        return trajectory.on(finer) if len(finer) <= most_segments(grid) else None
    sizes, segments = measure(trajectory), _segments(trajectory)
    errors = _errors(trajectory, segments, sizes)
    broken = (path_excess(trajectory, sizes) > PATH_TOLERANCE).any((1, 2))
    # Where a constraint is broken at the steps too, the control is at fault and not the mesh.
    at_steps = relative(trajectory.limits.clip(0), sizes.path[trajectory.grid.scheme.limit_rows])
    broken &= at_steps.max(initial=0) < PATH_TOLERANCE
    if errors.sum() <= tolerance and not broken.any():
        return _with_missed_events(trajectory)
    if errors.max() >= UNDEFINED:
        return None
    for _ in range(_MAX_LEVELS):
        split = broken | (errors > tolerance / 2 / len(errors)) & (errors.sum() > tolerance / 2)
        if not split.any():
            break
        if len(split) + split.sum() > most_segments(grid):
            return None
        halves, _ = _halves(trajectory, _Segments(*(each[split] for each in segments)))
        kept = _Segments(*(each[~split] for each in segments))
        errors = np.concatenate([errors[~split], *(_errors(trajectory, h, sizes) for h in halves)])
        segments = _Segments(*map(np.concatenate, zip(kept, *halves, strict=True)))
        broken = np.zeros(len(errors), bool)
    else:
        return None
    order = np.argsort(segments.ends[:, 0])
    finer = replace(grid, mesh=np.r_[segments.ends[order, 0], 1])
    states = np.concatenate([segments.states[order], trajectory.states[-1:]])
    costates = np.concatenate([trajectory.costates[:1], segments.costates[order]])
    crossed = finer.through(trajectory.controls, trajectory.final_time, states)
    return replace(crossed, given_costates=costates)


def _with_missed_events(trajectory: Trajectory) -> Trajectory | None:
    """The trajectory itself, unless steps at the quick functions of its state change anything."""
    if (grid := with_state_events(trajectory)) is trajectory.grid:
        return trajectory
    if len(grid) > most_segments(grid):
        return None
    closer = trajectory.on(grid)
    sizes = measure(closer)
    before, after = (path_excess(each, sizes).max(initial=0) for each in (trajectory, closer))
    changes = misfit(closer), after - before, abs(closer.cost - trajectory.cost) / (sizes.cost or 1)
    return trajectory if all(change < PATH_TOLERANCE for change in changes) else closer


def accurate_replay(grid: Grid, controls: Array, final_time: float) -> Iterator[Trajectory]:
    """Replays on ever finer meshes. The last is accurate, or as near as the limits allow."""
    blind = 0
    for _ in range(_MAX_REPLAYS):
        trajectory = grid.replay(controls, final_time)
        if (grid := suited(trajectory)) is not trajectory.grid:
            trajectory = grid.replay(controls, final_time)
        yield trajectory
        finer = refined(trajectory)
        if finer is trajectory:
            return
        if finer is None:  # The errors of a replay that has blown up are no guide.
            blind += 1
            if blind > _MAX_BLIND or 2 * len(grid) > most_segments(grid):
                return
        grid = finer.grid if finer else grid.with_points(grid.divided(2))


def most_segments(grid: Grid) -> float:
    affordable = _MAX_OPERATIONS / (grid.scheme.operations * len(grid.ensemble.weights))
    return max(min(_MAX_SEGMENTS, affordable), 8 * grid.intervals)


def crosses_a_jump(trajectory: Trajectory) -> bool:
    """Whether H or a binding constraint jumps within a segment that closes in on it.

    The costates would have to jump there. At a fixed time they need not, so time is held still.
    """
    equations = trajectory.equations
    grid = trajectory.grid
    short = np.diff(grid.mesh) < 2.0**-6 * np.diff(grid.edges)[grid.owners]
    if not (short.any() and equations.can_jump):
        return False
    segments = _Segments(*(each[short] for each in _segments(trajectory)))
    crossing = _cross(trajectory, segments)
    weights = trajectory.ensemble.weights[:, None]
    times = trajectory.times_at(np.array([0, equations.problem.is_free]))[short]
    held = trajectory.held[short]
    thetas = trajectory.ensemble.thetas
    sides = (segments.states, crossing.costates), (crossing.states, segments.costates)
    before, after = (
        equations.hamiltonian(x, held, times[..., k, None], thetas, costates, weights)[0]
        for k, (x, costates) in enumerate(sides)
    )
    jumps = np.abs(after - before).max(0).sum()
    sizes = measure(trajectory)
    before, after = (
        equations.path.values(x, held, times[..., k, None], thetas)[0] / sizes.path
        for k, (x, _) in enumerate(sides)
    )
    binding = (np.abs(after - before) > 1e-2) & (np.maximum(before, after) > -10 * PATH_TOLERANCE)
    at_once = np.diff(segments.ends)[:, 0] < 2 * BESIDE_A_JUMP
    return bool(jumps * trajectory.final_time > 3e-3 * sizes.cost or binding[at_once].any())


def suited(trajectory: Trajectory) -> Grid:
    """The grid itself, or a finer or implicit one if the dynamics are too stiff for it."""
    grid, equations = trajectory.grid, trajectory.equations
    if grid.scheme.implicit or equations.states > _MAX_STIFF_STATES:
        return grid
    x, u, t, thetas = trajectory.openings
    at = np.linspace(0, len(grid) - 1, 8).astype(int)
    node = np.array([0, -1] * 4)
    points = x[at, node, None], u[at], t[at], thetas[node, None]
    jacobians = equations.linearised(*points, np.eye(equations.states))[0]
    usable = np.isfinite(jacobians).all((1, 2)) & (np.abs(points[0]) < 1e100).all((1, 2))
    rates = np.linalg.eigvals(jacobians[usable]) * trajectory.durations.max() / grid.scheme.steps
    decay = (-rates.real).max(initial=0)
    if decay <= _RK4_STABLE:
        return grid
    if decay <= _IMPLICIT_PAYS * _RK4_STABLE:
        lengths = trajectory.durations
        parts = 2 ** np.ceil(np.log2(decay / _RK4_STABLE * lengths / lengths.max())).clip(0)
        return grid.with_points(grid.divided(parts)) if parts.sum() < most_segments(grid) else grid
    # An implicit step would damp a fast swing too, and so would the finer one that checks it.
    if (np.abs(rates[-rates.real <= _RK4_STABLE]) > 4 * _RK4_STABLE).any():
        return grid
    return replace(grid, scheme=grid.ensemble.scheme(grid.scheme.steps, implicit=True))
