"""Swarm defence as an NLP for IPOPT, by single shooting."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from scipy import sparse

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.nlp.ipopt import Driver, Outcome
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.symbolic.engagement import episode_cost

BACKENDS = ("numba", "symbolic")
MAX_SYMBOLIC_AGENTS = 40
# With effort, IPOPT's tolerance is set so that convergence implies a gap / J under this.
CONVERGED_GAP = 1e-4

# IPOPT minimises asinh(J / this): a logarithm for large J, and defined for a sparse grid's J < 0.
_COST_SCALE = 1e-4
# A typical second derivative of the loss in a defender's position.
_PATH_CURVATURE = 0.01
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

Evaluation: TypeAlias = Callable[[Array], tuple[float, Array]]


class Shooting:
    """Runs of IPOPT on one objective. `on_iterate` gets the controls of every iterate."""

    def __init__(self, objective: Objective, on_iterate: Callable[[Array], None]) -> None:
        self._objective = objective
        self._on_iterate = on_iterate

    def run(self, controls: Array, iterations: int, backend: str = "numba") -> Outcome:
        """Minimise the objective. The outcome's variables are controls."""
        objective = self._objective
        evaluate = objective.with_gradient if backend == "numba" else None
        cost = objective.value(controls) if objective.scenario.effort else 1.0
        return self._minimise(evaluate, controls, cost, iterations, CONVERGED_GAP)

    def warm_up(self, coarse: Objective, controls: Array, iterations: int) -> Array:
        """Approach the optimum on a few nodes, by defect correction.

        Each round tilts the coarse objective so that its gradient at the start is the true one.
        So the rounds converge to the true optimum, for one dear evaluation each.
        """
        cost, gradient = self._objective.with_gradient(controls)
        while iterations > 0:
            # A round gains about two digits, so solving it more finely would be wasted.
            gap = max(CONVERGED_GAP, self._objective.gap(controls, gradient) / abs(cost) / 30)
            tilted = _tilted(coarse, controls, cost, gradient)
            outcome = self._minimise(tilted, controls, cost, iterations, gap)
            if outcome.iterations == 0:
                break
            iterations -= outcome.iterations
            reached, gradient = self._objective.with_gradient(outcome.variables)
            if not reached < cost:
                break
            controls = outcome.variables
            cost = reached
        return controls

    def _minimise(
        self, evaluate: Evaluation | None, controls: Array, cost: float, iterations: int, gap: float
    ) -> Outcome:
        """`cost` is that of `controls`. With no `evaluate`, CasADi differentiates its model."""
        scenario, nodes = self._objective.twin, self._objective.nodes
        driver = Driver()
        shape = controls.shape
        cost = max(abs(cost), _COST_SCALE)
        to_path = _path_basis(len(controls), scenario.effort, cost)
        in_time = sparse.csc_matrix(np.diff(to_path, axis=0, prepend=0))
        to_controls = sparse.kron(in_time, sparse.eye(controls[0].size), "csc")
        to_controls.eliminate_zeros()
        variables = ca.MX.sym("path", controls.size)
        flat = ca.DM(to_controls) @ variables
        if evaluate is None:
            each = episode_cost(scenario).map(len(nodes.weights))(flat, nodes.thetas.T)
            total = each @ nodes.weights
        else:
            total = driver.external(controls.size, lambda u: evaluate(u.reshape(shape)))(flat)

        def controls_of(x: Array) -> Array:
            return (to_controls @ x).reshape(shape).clip(-1, 1)

        start = np.linalg.solve(to_path, controls.cumsum(0).reshape(len(controls), -1))
        options = {**_OPTIONS, "max_iter": iterations}
        if scenario.effort:
            options |= _smooth_options(scenario.effort, controls, gap)
        outcome = driver.run(
            {"x": variables, "f": ca.asinh(total / _COST_SCALE), "g": flat},
            {"x0": start.ravel(), "lbg": -1, "ubg": 1},
            options,
            lambda x: self._on_iterate(controls_of(x)),
        )
        return replace(outcome, variables=controls_of(outcome.variables))


def _tilted(coarse: Objective, start: Array, cost: float, gradient: Array) -> Evaluation:
    start_cost, start_gradient = coarse.with_gradient(start)
    tilt = gradient - start_gradient

    def evaluate(controls: Array) -> tuple[float, Array]:
        value, coarse_gradient = coarse.with_gradient(controls)
        return value + cost - start_cost + float(
            np.vdot(tilt, controls - start)
        ), coarse_gradient + tilt

    return evaluate


def _path_basis(steps: int, effort: float, cost: float) -> Array:
    """From IPOPT's variables to the running sum of the controls, which is nearly the position.

    The loss curves in the position and the effort in the control. In these variables the two
    together curve about equally in every direction.
    """
    if not effort:
        return np.eye(steps)
    differences = np.eye(steps) - np.eye(steps, k=-1)
    curvatures, modes = np.linalg.eigh(effort * differences.T @ differences)
    basis = (modes * np.sqrt(cost / (curvatures + _PATH_CURVATURE))) @ modes.T
    # A banded matrix keeps long horizons cheap.
    return basis * (np.abs(basis) > 1e-4 * basis.max())


def _smooth_options(effort: float, controls: Array, gap: float) -> dict[str, Any]:
    """Off the bounds the gap is |dJ/du|² / 2ρ, and on them the sum of the complementarities."""
    steepest = effort + _PATH_CURVATURE * ((2 * len(controls) + 1) / math.pi) ** 2
    barrier = gap / (10 * controls.size)
    return {
        "tol": math.sqrt(2 * effort * gap / (steepest * controls.size)),
        "compl_inf_tol": barrier,
        "mu_init": barrier / 2,
        "acceptable_iter": 0,
        "slack_bound_push": 1e-6,
        "slack_bound_frac": 1e-6,
        "limited_memory_max_history": 40,
        "nlp_scaling_method": "none",
    }
