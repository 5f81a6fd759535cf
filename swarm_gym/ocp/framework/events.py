"""How far the path constraints are broken, between the points at which they are enforced too."""

from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.scales import Sizes, relative
from swarm_gym.ocp.framework.schemes import INSIDE
from swarm_gym.ocp.framework.trajectories import Trajectory

# Each zoom samples the stretch around the highest point so far, and narrows it fourfold.
_ZOOMS = 6
_ZOOM_POINTS = np.linspace(-1, 1, 9)
# A constraint's size at one point counts as at least this share of its size anywhere.
_LEAST_SIZE = 1e-4


def path_excess(trajectory: Trajectory, sizes: Sizes) -> Array:
    """(K,): the worst in each segment, relative to the constraint's size at that very point.

    The size over the whole path would hide a small obstacle, which is far away most of the time.
    """
    path = trajectory.equations.path
    if not path:
        return np.zeros(len(trajectory.grid))
    gaps = 2 * trajectory.grid.scheme.steps
    segments, nodes = np.indices(trajectory.running.shape)[..., None]
    samples = _points(trajectory, segments, nodes, np.linspace(0, 1, gaps + 1))
    excess = _excess(trajectory, samples, sizes).max((1, 2))

    # A peak hides beside each sample at which a constraint stops rising.
    rising = np.diff(path.values(*samples)[0], axis=2).swapaxes(1, 2) > 0
    rising = np.pad(np.concatenate(rising), [(1, 1), (0, 0), (0, 0)], constant_values=(1, 0))
    turns = rising[:-1] & ~rising[1:]
    places, nodes, rows = np.nonzero(turns[:-1] | turns[1:])
    segments, places = np.divmod(places, gaps)
    peaks = (places + 0.5) / gaps
    each = np.arange(len(peaks))
    for zoom in range(_ZOOMS):
        shares = (peaks[:, None] + _ZOOM_POINTS / (2 * gaps * 4**zoom)).clip(0, 1)
        values = path.values(*_points(trajectory, segments[:, None], nodes[:, None], shares))[0]
        peaks = shares[each, values[each, :, rows].argmax(1)]
    at_peaks = _excess(trajectory, _points(trajectory, segments, nodes, peaks), sizes)
    np.maximum.at(excess, segments, at_peaks)
    return excess


def _points(trajectory: Trajectory, segments: Array, nodes: Array, shares: Array) -> list[Any]:
    """(x, u, t, θ), integrated to some share of each segment. The three arrays broadcast."""
    grid = trajectory.grid
    begin, end = grid.spans[:, 0].T[:, segments]
    reached = begin + (end - begin) * shares.clip(INSIDE, 1 - INSIDE)
    spans = np.stack(np.broadcast_arrays(begin, reached), -1)
    controls = trajectory.controls[grid.owners[segments]]
    thetas = trajectory.ensemble.thetas[nodes]
    start = trajectory.states[segments, nodes]
    states = grid.scheme.step(start, controls, trajectory.final_time, spans, thetas)[0]
    return [states, controls, trajectory.final_time * reached[..., None], thetas]


def _excess(trajectory: Trajectory, points: list[Any], sizes: Sizes) -> Array:
    path = trajectory.equations.path
    local = np.nan_to_num(path.sensitivity(*points, sizes.variables)[0])
    local = local.clip(_LEAST_SIZE * sizes.path, sizes.path)
    return relative(path.values(*points)[0].clip(0), local).max(-1)
