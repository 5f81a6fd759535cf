"""What happens between the steps: pulses and jumps in the functions, and constraints' peaks.

Two step sizes agree if both step over a pulse. But a formula makes its pulse of something broad, as
exp(-(t - c)² / w²) does of a parabola. So each of its operations is followed in turn, and looked at
ever more closely where its operand turns and where its result is steepest.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.polynomial.polynomial import polyval

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.equations import Batch
from swarm_gym.ocp.framework.scales import Sizes, relative
from swarm_gym.ocp.framework.schemes import INSIDE, within
from swarm_gym.ocp.framework.trajectories import Ensemble, Grid, Trajectory, locate

# The counts are prime, so that no usual period looks constant. A table shows no formula to follow.
_FORMULA_SAMPLES = 4_099
_TABLE_SAMPLES = 100_003
_SEGMENT_SAMPLES = 8
_MAX_STATE_OPERATIONS = 200
# Each zoom samples the stretch around the highest point so far, and narrows it fourfold.
_ZOOM_POINTS = np.linspace(0, 1, 9)
_DISTANCES = 2.0 ** np.arange(-36, -2)
_FAINT = 1e-6  # A change of under this share of an operation's range is no event.
BESIDE_A_JUMP = 2.0**-30
# A constraint's size at one point counts as at least this share of its size anywhere.
_LEAST_SIZE = 1e-4

Sampler: TypeAlias = Callable[[Array, Array], Array]
"""From nodes and shares of the final time, which broadcast, to an operand and its result."""


def with_time_events(grid: Grid, final_time: float) -> Grid:
    """The grid itself, or one with steps wherever a function of time and θ alone is quick."""
    return _covering(grid, time_events(grid.ensemble, final_time))


@lru_cache(maxsize=1)
def time_events(ensemble: Ensemble, final_time: float) -> Array:
    """(events, 2): the stretches that the mesh must resolve. A jump's begins right at it."""
    equations = ensemble.equations
    still = np.zeros(equations.states), np.zeros(equations.controls)

    def sample(function: Batch, nodes: Array, shares: Array) -> Array:
        return function(*still, final_time * shares[..., None], ensemble.thetas[nodes])[0]

    events = np.zeros((0, 2))
    for each in equations.operations:
        if each.uses_time and not (each.uses_state or each.uses_control):
            count = _TABLE_SAMPLES if each.code == ca.OP_CALL else _FORMULA_SAMPLES
            shares = np.r_[np.linspace(0, 1, count + 1), events.ravel() + INSIDE, events.mean(1)]
            nodes = len(ensemble.thetas) if each.uses_theta else 1
            sampler = partial(sample, equations.batch(ca.vertcat(each.operand, each.result)))
            pulses, jumps = _events(sampler, nodes, np.unique(shares.clip(0, 1)), 24)
            # A constraint is enforced after each step, so a short one follows each jump.
            after = jumps[:, None] + [0, 1e-6 * bool(equations.path)]
            around = _stretches(jumps, BESIDE_A_JUMP) if equations.problem.is_free else after
            events = np.unique(np.concatenate([events, pulses, around]), axis=0)
    return events


def with_state_events(trajectory: Trajectory) -> Grid:
    """Its grid, or one with steps wherever a function of the state is quick along it."""
    grid, equations = trajectory.grid, trajectory.equations
    operations = [
        each
        for each in equations.operations
        if each.uses_state or (each.uses_time and each.uses_control)
        if each.code not in (ca.OP_SIN, ca.OP_COS)
    ]
    if not 0 < len(operations) <= _MAX_STATE_OPERATIONS:
        return grid
    # A quartic through each segment's states is far cheaper to sample than the dynamics are.
    mesh, thetas, parts = grid.mesh, grid.ensemble.thetas, np.linspace(0, 1, 5)
    shares = within(mesh[:-1, None], mesh[1:, None], parts)
    states = trajectory.at(np.arange(len(thetas))[:, None, None], shares)[0]
    quartics = np.linalg.solve(np.vander(parts, increasing=True), states - states[:, :, :1])
    quartics[:, :, 0] = states[:, :, 0]

    def sample(function: Batch, nodes: Array, shares: Array) -> Array:
        segments = locate(mesh, shares)
        part = (shares - mesh[segments]) / np.diff(mesh)[segments]
        x = polyval(part[..., None], np.moveaxis(quartics[nodes, segments], -2, 0), tensor=False)
        times = trajectory.final_time * shares[..., None]
        return function(x, trajectory.held[segments, 0], times, thetas[nodes])[0]

    for each in operations:
        sampler = partial(sample, equations.batch(ca.vertcat(each.operand, each.result)))
        pulses, jumps = _events(sampler, len(thetas), grid.divided(_SEGMENT_SAMPLES), 16)
        grid = _covering(grid, np.concatenate([pulses, _stretches(jumps, BESIDE_A_JUMP)]))
    return grid


def _covering(grid: Grid, events: Array) -> Grid:
    around = np.diff(grid.mesh)[locate(grid.mesh, events.mean(1))]
    return grid.with_points(events[around > 2 * np.diff(events)[:, 0]].ravel())


def _stretches(shares: Array, lengths: Any) -> Array:
    """The stretch around each share. As the lengths are powers of two, stretches nest."""
    begin = np.floor(shares / lengths) * lengths
    return np.stack([begin, begin + lengths], -1)


def _events(sample: Sampler, count: int, shares: Array, zooms: int) -> tuple[Array, Array]:
    """The stretches in which one operation is quick at any of `count` nodes, and where it jumps."""

    def interest(values: Array, times: Array) -> Array:
        operand, result = np.nan_to_num(np.moveaxis(values, -1, 0), posinf=0, neginf=0)
        slope = np.abs(np.gradient(result, axis=-1)) / np.gradient(times, axis=-1).clip(1e-300)
        return np.stack([operand, -operand, slope], 1)

    values = sample(np.arange(count)[:, None], shares)
    (nodes, kinds), brackets = _peaks(interest(values, shares), shares)
    each = np.arange(len(nodes))
    centres = _zoom(lambda s: interest(sample(nodes[:, None], s), s)[each, kinds], brackets, zooms)

    # Going outward from a pulse or a step, the result's slope falls off. That gives its width.
    outward = (centres[:, None, None] + np.array([-_DISTANCES, _DISTANCES])).clip(0, 1)
    results = np.nan_to_num(sample(nodes[:, None, None], outward)[..., 1], posinf=0, neginf=0)
    seen = np.append(np.nan_to_num(values[..., 1], posinf=0, neginf=0), results)
    faint = _FAINT * np.ptp(seen) + 1e-13 * np.abs(seen).max()
    changes = np.abs(np.diff(results))
    slopes = np.where(changes > faint, changes, 0) / _DISTANCES[:-1]
    steepest = np.maximum.accumulate(slopes, -1)
    quick = np.nonzero((slopes[..., :-1] > 0) & (slopes[..., 1:] < steepest[..., :-1] / 2))
    ends = [_stretches(outward[..., k:][quick], 4 * _DISTANCES[quick[2]]) for k in (0, 1)]
    jumps = np.abs(results[:, 1, 0] - results[:, 0, 0]) > faint + 4 * changes[..., 0].sum(1)
    return np.concatenate(ends), centres[jumps & (kinds == 2)]


def _peaks(values: Array, shares: Array) -> tuple[list[Array], Array]:
    """The local maxima along the last axis: their other indices, and the shares around each."""
    noise = 1e-12 * np.abs(values).max(-1, keepdims=True, where=np.isfinite(values), initial=0)
    changes = np.diff(values, prepend=-np.inf, append=-np.inf)
    *others, places = np.nonzero(np.abs(changes) > noise)
    rises = changes[*others, places] > 0
    tops = np.flatnonzero(rises[:-1] & ~rises[1:])
    padded = np.pad(shares, 1, "edge")
    return [each[tops] for each in others], padded[[places[tops], places[tops + 1] + 1]]


def _zoom(height: Callable[[Array], Array], brackets: Array, zooms: int) -> Array:
    low, high = brackets
    for _ in range(zooms):
        shares = low[:, None] + (high - low)[:, None] * _ZOOM_POINTS
        best = height(shares).argmax(1)[:, None]
        low, high = np.take_along_axis(shares, (best + np.array([-1, 1])).clip(0, 8), 1).T
    return (low + high) / 2


def path_excess(trajectory: Trajectory, sizes: Sizes) -> Array:
    """(K, M, rows): each path constraint's peak in each segment, which is negative if it holds.

    It is a share of the constraint's size at that very point. The size over the whole path would
    hide a small obstacle, which is far away most of the time.
    """
    grid, path = trajectory.grid, trajectory.equations.path
    excess = np.full((*trajectory.running.shape, len(path)), -np.inf)
    if not path:
        return excess
    shares = grid.divided(2 * grid.scheme.steps)
    values = path.values(*trajectory.at(np.arange(excess.shape[1])[:, None], shares))[0]
    (nodes, rows), brackets = _peaks(np.nan_to_num(values.swapaxes(1, 2), nan=1e300), shares)
    each = np.arange(len(nodes))
    peaks = _zoom(
        lambda s: path.values(*trajectory.at(nodes[:, None], s))[0][each, :, rows], brackets, 8
    )
    points = trajectory.at(nodes, peaks)
    local = np.nan_to_num(path.sensitivity(*points, sizes.variables)[0])
    values = path.values(*points)[0]
    found = relative(values, local.clip(_LEAST_SIZE * sizes.path, sizes.path))
    found[values < 0] *= -1
    np.maximum.at(excess, (locate(grid.mesh, peaks), nodes, rows), found[each, rows])
    return excess


def constraint_excess(trajectory: Trajectory, sizes: Sizes) -> Array:
    """(M, rows): the path's peaks and then the terminal constraints, as shares of their sizes."""
    at_end = relative(trajectory.misses, sizes.target)
    at_end[(trajectory.misses < 0) & ~trajectory.equations.target.is_equality] *= -1
    return np.c_[path_excess(trajectory, sizes).max(0), at_end]
