"""Swarm defence as an NLP for IPOPT, by single shooting."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy import sparse

from swarm_gym._checks import Array
from swarm_gym.ocp.framework.ipopt import Driver, Outcome
from swarm_gym.ocp.framework.quadrature import Quadrature
from swarm_gym.ocp.planning.risk import tail_weights
from swarm_gym.ocp.planning.twin.engagement import episode_cost
from swarm_gym.scenario import Scenario
from swarm_gym.sim.ensemble import loss_of
from swarm_gym.sim.simulator import simulator_for

BACKENDS = ("numba", "symbolic")
MAX_SYMBOLIC_AGENTS = 40

# IPOPT minimises asinh(J / this): a logarithm for large J, and defined for a sparse grid's J < 0.
_COST_SCALE = 1e-4
_OPTIONS = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 20,
    "tol": 1e-6,
    # A warm start should stay where it is, not be pushed to the middle of the box.
    "mu_strategy": "monotone",
    "mu_init": 1e-6,
    "slack_bound_push": 1e-4,
    "slack_bound_frac": 1e-4,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 0,
    "jac_d_constant": "yes",
}


def refine(
    scenario: Scenario,
    quadrature: Quadrature,
    controls: Array,
    share: float,
    backend: str,
    max_iterations: int,
    on_iterate: Callable[[Array], None],
) -> Outcome:
    """Run IPOPT from `controls`, and pass each iterate's controls to `on_iterate`.

    The variables are the running sums of the controls, which are far better conditioned.
    """
    driver, shape, size = Driver(), controls.shape, controls.size
    simulator, thetas = simulator_for(scenario), quadrature.thetas

    def by_adjoint(flat: Array) -> tuple[float, Array]:
        runs = simulator.differentiate(thetas, flat.reshape(1, *shape))
        costs = loss_of(runs.hazard)
        weights = tail_weights(costs, quadrature.weights, share)
        gradient = np.einsum("m,m...->...", weights * (1 - costs), runs.controls)
        return float(weights @ costs), gradient

    path = ca.MX.sym("path", size)
    differences = sparse.eye(size) - sparse.eye(size, k=-controls[0].size)
    flat = ca.DM(sparse.csc_matrix(differences)) @ path
    if backend == "numba":
        cost = driver.external(size, by_adjoint)(flat)
    else:
        cost = episode_cost(scenario).map(len(thetas))(flat, thetas.T) @ quadrature.weights
    return driver.run(
        {"x": path, "f": ca.asinh(cost / _COST_SCALE), "g": flat},
        {"x0": controls.cumsum(0).ravel(), "lbg": -1, "ubg": 1},
        {**_OPTIONS, "max_iter": max_iterations},
        lambda x: on_iterate((differences @ x).reshape(shape).clip(-1, 1)),
    )
