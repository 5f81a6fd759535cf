"""The last stage: IPOPT by single shooting, after a warm-up on a coarser rule if that pays."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np
from scipy import sparse

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream
from swarm_gym.ocp.framework.ipopt import Driver, Outcome
from swarm_gym.ocp.planning.objective import Objective, step_off_saddle
from swarm_gym.ocp.planning.solve.state import SolverState
from swarm_gym.ocp.planning.symbolic.engagement import episode_cost
from swarm_gym.scenario.scenario import weighted_twin

# With effort and this many nodes, IPOPT first works on a rule that is this many times coarser.
_WARM_UP_FROM = 100
_COARSENING = 8
_SADDLE_GAIN = 1e-3  # A step off a saddle is taken if it gains this share of J.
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


def warms_up(goal: Objective) -> bool:
    return bool(goal.scenario.effort) and len(goal.nodes.weights) >= _WARM_UP_FROM


def refine(state: SolverState, controls: Array) -> str:
    """Return the plan's status.

    Luck has no gradient, so IPOPT then only proposes controls, from the `weighted` twin.
    """
    record = state.record
    goal = replace(state.objective, scenario=weighted_twin(state.objective.scenario))
    left = record["max_iterations"] - record["iterations"]
    if left <= 0:
        return "iteration_limit"
    if warms_up(goal) and not record["iterations"]:
        controls = _warm_up(state, goal, controls)
    watch = _watcher(state, goal, "iterations", record["max_iterations"])
    evaluate = goal.with_gradient if record["backend"] == "numba" else None
    cost = goal.value(controls) if goal.scenario.effort else 1.0
    outcome = _minimise(goal, evaluate, watch, controls, cost, left, CONVERGED_GAP)
    record["ipopt_status"] = outcome.ipopt_status
    score = state.offer(outcome.variables)
    if outcome.status not in ("converged", "acceptable"):
        return outcome.status
    if state.objective.has_luck:
        return "stalled"
    if goal.scenario.effort:
        gain, lower = step_off_saddle(goal, outcome.variables)
        if gain > _SADDLE_GAIN * goal.value(lower):
            return refine(state, lower)
    elif score > state.score * (1 + 1e-3) + 1e-9:
        return "kept_earlier"  # With free control, the last iterate may have overfitted its nodes.
    state.adopt(outcome.variables, score)
    return outcome.status


def _warm_up(state: SolverState, goal: Objective, controls: Array) -> Array:
    """Approach the optimum on a few nodes, for as much work again as `max_iterations` allows.

    Each round tilts the coarse objective so that its gradient at the start is the true one. By this
    defect correction the rounds converge to the true optimum, for one dear evaluation each.
    """
    record = state.record
    count = 2 ** round(math.log2(len(goal.nodes.weights) / _COARSENING))
    coarse = goal.on_sobol_nodes(count, Stream.WARM_UP, record["seed"])
    total = _COARSENING * record["max_iterations"]
    left = total - record["warm_up_iterations"]
    watch = _watcher(state, coarse, "warm_up_iterations", total)
    cost, gradient = goal.with_gradient(controls)
    while left > 0:
        # A round gains about two digits, so solving it more finely would be wasted.
        gap = max(CONVERGED_GAP, goal.gap(controls, gradient) / abs(cost) / 30)
        tilted = _tilted(coarse, controls, cost, gradient)
        outcome = _minimise(goal, tilted, watch, controls, cost, left, gap)
        if outcome.iterations == 0:
            break
        left -= outcome.iterations
        reached, gradient = goal.with_gradient(outcome.variables)
        if not reached < cost:
            break
        controls, cost = outcome.variables, reached
    return controls


def _watcher(
    state: SolverState,
    goal: Objective,
    key: Literal["iterations", "warm_up_iterations"],
    total: int,
) -> Callable[[Array], None]:
    """Count the iterates, and score them. With effort they change smoothly, so a few will do."""
    ratio = len(state.monitor) / len(goal.nodes.weights)
    period = math.ceil(4 * ratio) if goal.scenario.effort else 1
    counts = itertools.count(state.record[key])

    def watch(iterate: Array) -> None:
        done = state.record[key] = min(next(counts), total)
        if done % period == 0:
            state.offer(iterate)
        state.tick("ipopt" if key == "iterations" else "warm-up", done, total, [iterate])

    return watch


def _minimise(
    goal: Objective,
    evaluate: Evaluation | None,
    watch: Callable[[Array], None],
    controls: Array,
    cost: float,
    iterations: int,
    gap: float,
) -> Outcome:
    """`cost` is that of `controls`. With no `evaluate`, CasADi differentiates its model."""
    scenario, nodes = goal.scenario, goal.nodes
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
        lambda x: watch(controls_of(x)),
    )
    return replace(outcome, variables=controls_of(outcome.variables))


def _tilted(coarse: Objective, start: Array, cost: float, gradient: Array) -> Evaluation:
    start_cost, start_gradient = coarse.with_gradient(start)
    tilt = gradient - start_gradient

    def evaluate(controls: Array) -> tuple[float, Array]:
        value, coarse_gradient = coarse.with_gradient(controls)
        tilted = value + cost - start_cost + float(np.vdot(tilt, controls - start))
        return tilted, coarse_gradient + tilt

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
