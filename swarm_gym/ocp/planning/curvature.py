"""Whether a stationary plan is a saddle, as one that keeps to a plane of symmetry can be."""

from dataclasses import replace

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.paths import displaced, random_offsets
from swarm_gym.ocp.planning.objective import Objective

_DIRECTIONS = 24
# This many nodes show where the cost bends down. All of them then say whether it falls there.
_NODES = 8
_DIFFERENCE = 1e-5
_STEP_LENGTHS = np.outer(0.3 ** np.arange(6), (1, -1)).ravel()


def step_off_saddle(objective: Objective, controls: Array) -> tuple[float, Array]:
    """The gain and the controls of the best step in the direction that bends down most."""
    curvature, offsets = _least_curvature(_on_few_nodes(objective), controls)
    if curvature >= 0:
        return 0.0, controls
    offsets = offsets / np.abs(offsets).max()
    tried = [controls, *(displaced(controls, length * offsets) for length in _STEP_LENGTHS)]
    costs = np.array([objective.value(each) for each in tried])
    return float(costs[0] - costs.min()), tried[costs.argmin()]


def _on_few_nodes(objective: Objective) -> Objective:
    nodes = objective.nodes
    heaviest = np.argsort(-nodes.weights, kind="stable")[:_NODES]
    weights = nodes.weights[heaviest] / nodes.weights[heaviest].sum()
    return objective.on(replace(nodes, thetas=nodes.thetas[heaviest], weights=weights))


def _least_curvature(objective: Objective, controls: Array) -> tuple[float, Array]:
    """Lanczos's estimate of the Hessian's least eigenvalue in the paths, and its eigenvector."""
    free = np.abs(controls) < 1 - 1e-4
    gradient = objective.with_gradient(controls)[1]

    def times_hessian(offsets: Array) -> Array:
        change = free * np.diff(offsets.reshape(controls.shape), axis=0, prepend=0)
        bend = free * (objective.with_gradient(controls + _DIFFERENCE * change)[1] - gradient)
        return -np.diff(bend, axis=0, append=0).ravel() / _DIFFERENCE

    directions = [random_offsets(objective.scenario, generator(Stream.CHECK, 0, 5)).ravel()]
    products = []
    for _ in range(min(_DIRECTIONS, controls.size)):
        basis = np.linalg.qr(np.transpose(directions))[0].T
        products.append(times_hessian(basis[-1]))
        directions.append(products[-1])
    projected = basis @ np.transpose(products)
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    return float(values[0]), (vectors[:, 0] @ basis).reshape(controls.shape)
