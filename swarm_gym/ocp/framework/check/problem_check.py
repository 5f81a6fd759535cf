"""The minimum principle for any `Problem`."""

from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, whole
from swarm_gym.ocp.framework.check.certificate import certify
from swarm_gym.ocp.framework.check.minimum_condition import IntervalHamiltonians
from swarm_gym.ocp.framework.check.verdict import CHAOTIC_GAP, Evidence, Report, Tolerances, judge
from swarm_gym.ocp.framework.deadline import Clock
from swarm_gym.ocp.framework.integration import accuracy
from swarm_gym.ocp.framework.integration.node_choice import NodeChoice
from swarm_gym.ocp.framework.integration.path_peaks import path_excess
from swarm_gym.ocp.framework.integration.scales import (
    Sizes,
    largest,
    measure,
    nudged,
    positive,
    reach,
)
from swarm_gym.ocp.framework.integration.trajectories import (
    MAX_SUBSTEPS,
    Ensemble,
    Trajectory,
)
from swarm_gym.ocp.framework.nlp.improvement import Neighbourhood, grid_note
from swarm_gym.ocp.framework.nlp.solver import Solution
from swarm_gym.ocp.framework.problem.definition import Problem
from swarm_gym.ocp.framework.problem.equations import Equations
from swarm_gym.ocp.framework.problem.quadrature import Quadrature
from swarm_gym.ocp.framework.problem.times import MAX_INTERVALS, checked_final_time, interval_edges

# By how much of its size a constraint may be broken, and the integration be off.
_ON_CONTROLS = 1e-7
_ON_STATES = 1e-4
_INTEGRATION = 1e-4
_ROUNDING = 1e-15


def check_problem(
    problem: Problem,
    controls: Any,
    intervals: Any,
    choice: NodeChoice,
    substeps: int,
    final_time: float | None,
    tolerances: Tolerances,
) -> Report:
    """`controls` may be a `Solution`, which gives the times and, by default, the nodes."""
    solution = controls if isinstance(controls, Solution) else None
    controls = _checked_controls(problem, solution.controls if solution else controls)
    if intervals is not None:
        edges = interval_edges(problem, intervals)
    else:
        edges = (
            solution.times / solution.times[-1]
            if solution
            else interval_edges(problem, len(controls))
        )
    if len(edges) != len(controls) + 1:
        raise ValueError(f"There are {len(controls)} controls for {len(edges) - 1} intervals.")
    if solution and final_time is None and problem.is_free:
        final_time = float(solution.times[-1])
    if final_time is not None:
        final_time = checked_final_time(problem, final_time)
    states = None
    if solution and choice.is_default:
        ensemble = _nodes_of(problem, solution)
        states = solution.states
    else:
        ensemble = choice.ensemble(problem, Clock())
    grid = ensemble.grid(edges, whole("substeps", substeps, 1, MAX_SUBSTEPS))
    with np.errstate(all="ignore"):
        return _report(certify(grid, controls, final_time, states), tolerances)


def _checked_controls(problem: Problem, controls: Any) -> Array:
    controls = np.atleast_1d(finite_array("controls", controls))
    intervals = whole("The number of controls", len(controls), 1, MAX_INTERVALS)
    shape = intervals, problem.bounds.shape[1]
    return finite_array("controls", controls.reshape(intervals, -1), shape)


def _nodes_of(problem: Problem, solution: Solution) -> Ensemble:
    thetas = [problem.priors.nominal | theta for theta in solution.thetas]
    if missing := set(problem.priors.uncertain) - solution.thetas[0].keys():
        raise ValueError(f"This solution has no nodes for {', '.join(missing)}; give nodes.")
    rows = np.array([list(theta.values()) for theta in thetas])
    nodes = Quadrature("samples", rows, solution.weights)
    return Ensemble(Equations(problem, list(thetas[0]), Clock()), nodes)


def _report(trajectory: Trajectory, tolerances: Tolerances) -> Report:
    cost = trajectory.cost
    final_time = trajectory.final_time
    sizes_found = measure(trajectory)
    violations = [*_inaccuracies(trajectory), *_broken_constraints(trajectory, sizes_found)]
    control_grad, time_grad = trajectory.gradient
    gap = variation = hold = scale = effect = np.nan
    if np.isfinite(control_grad).all() and np.isfinite(cost):
        steepest = np.where(control_grad.any(0), -control_grad / largest(control_grad), 1)
        sizes = measure(trajectory, *reach(trajectory, steepest))
        effect = min(sizes.cost, _effect(trajectory, sizes))
        # A constant in the cost must not widen the tolerances, nor a cancellation close them.
        scale = max(min(abs(cost), effect), min(sizes_found.cost, effect) / 100, 1e-12 * abs(cost))
        hamiltonians = IntervalHamiltonians(trajectory)
        gap = hamiltonians.gap(positive(sizes), max(scale, effect / 1e3) or 1) + _slack(trajectory)
        variation, hold = _variation(trajectory, hamiltonians)
        allowed = tolerances.hamiltonian + tolerances.relative_hamiltonian * scale / final_time
        if abs(unused := _unused_time(trajectory, time_grad)) > allowed:
            violations.append(
                f"H is {unused:.3g} at the free final time; {allowed:.3g} is allowed."
            )
    idle = "The control has no effect on the cost." if effect <= _ROUNDING * abs(cost) else None
    negligible = not idle and _is_negligible(trajectory, sizes_found)
    if negligible:
        scale = abs(cost)
    around = Neighbourhood(trajectory)

    def descent(least_gain: float) -> float:
        lower = around.lower_point(least_gain)
        return cost - lower.cost if lower else 0.0

    evidence = Evidence(
        scale,
        final_time,
        gap,
        variation,
        hold,
        negligible,
        lambda: idle,
        descent,
        tuple(violations),
    )
    verdict, failures = judge(evidence, tolerances)
    if verdict == "chaotic" and gap <= CHAOTIC_GAP * max(abs(cost), effect):
        verdict = "not stationary"
    if verdict == "stationary":
        grid_note(around.grid_error())
    times = final_time * trajectory.grid.edges[:-1]
    costates = trajectory.grid.at_knots(trajectory.costates / trajectory.ensemble.weights[:, None])
    measured = cost, times, trajectory.hamiltonian, variation, gap, costates[:, :-1]
    return Report(*measured, trajectory.ensemble.nodes.weights, tolerances, failures, verdict)


def _inaccuracies(trajectory: Trajectory) -> list[str]:
    if not (np.isfinite(trajectory.cost) and np.isfinite(trajectory.costates).all()):
        return ["The states, the cost or the costates overflow."]
    if accuracy.crosses_a_jump(trajectory):
        return [accuracy.JUMPS]
    if (error := accuracy.integration_error(trajectory)) > _INTEGRATION:
        return [f"A finer integration differs by a relative {error:.2g}. Raise substeps."]
    return []


def _broken_constraints(trajectory: Trajectory, sizes: Sizes) -> list[str]:
    equations, controls = trajectory.equations, trajectory.controls
    admissible = equations.admissible
    target = equations.target
    broken = []
    outside = np.abs(controls - controls.clip(*equations.problem.bounds))
    excess = admissible.excess(admissible.values(*trajectory.openings)[0])
    if not (
        (outside <= 1e-9 * sizes.controls).all()
        and (excess <= _ON_CONTROLS * sizes.admissible).all()
    ):
        broken.append("The controls break their bounds or g(u) <= 0.")
    if (worst := path_excess(trajectory, sizes).max()) > _ON_STATES:
        broken.append(f"path_constraint is broken, by {worst:.2g} of its size.")
    misses = target.excess(trajectory.misses).max(0)
    for name, miss, size in zip(target.names, misses, sizes.target, strict=True):
        if not miss <= _ON_STATES * size:
            broken.append(f"{name} is broken, by {miss:.3g}.")
    return broken


def _slack(trajectory: Trajectory) -> float:
    """What the constraints with multipliers leave unused, which is as much a gain as the gap."""
    path, target = trajectory.multipliers.path, trajectory.multipliers.target
    return float(
        (-path * trajectory.limits).clip(0).sum() + (-target * trajectory.misses).clip(0).sum()
    )


def _unused_time(trajectory: Trajectory, time_grad: float) -> float:
    """dJ/dT, which is H at the end, unless a bound on the final time stands in the way."""
    low, high = trajectory.equations.problem.final_times
    room = trajectory.final_time - low if time_grad > 0 else high - trajectory.final_time
    return time_grad if room > 1e-6 * trajectory.final_time + 1e-9 * high else 0.0


def _effect(trajectory: Trajectory, sizes: Sizes) -> float:
    """How much the cost and the weighted constraints change when the control changes in earnest."""
    grid = trajectory.grid
    controls = trajectory.controls
    problem = trajectory.equations.problem
    noise = np.random.default_rng(0).uniform(0.3, 1, controls.shape) * sizes.controls
    tried = [((controls + s * noise).clip(*problem.bounds), trajectory.final_time) for s in (1, -1)]
    if problem.is_free:
        tried.append((controls, 2 * trajectory.final_time))
    replays = [grid.replay(*each).with_multipliers(trajectory.multipliers) for each in tried]
    changes = [each.lagrangian - trajectory.lagrangian for each in replays]
    changes += [each.cost - trajectory.cost for each in replays]
    return float(np.nan_to_num(np.abs(changes), nan=np.inf).max())


def _is_negligible(trajectory: Trajectory, sizes: Sizes) -> bool:
    """Whether each term of the cost sits at a zero that is its minimum, to 0.1% of each size."""
    equations = trajectory.equations
    steps = np.maximum(sizes.variables, 1e-100)
    weights = np.abs(trajectory.ensemble.weights)
    along = np.multiply.outer(trajectory.durations, weights)
    terms = (
        (equations.running, trajectory.openings, along),
        (equations.terminal, trajectory.end, weights),
    )
    rises = 0.0
    for term, point, shares in terms:
        here, *near = (term.values(*nudged(point, steps, s))[0][..., 0] for s in (0, 1e-3, -1e-3))
        rise = np.sum(shares * np.minimum(*near))
        if not (here.min() >= 0 and np.sum(shares * here) <= rise / 10):
            return False
        rises += rise
    return bool(abs(trajectory.cost) <= rises / 10 and rises > 0)


def _variation(trajectory: Trajectory, hamiltonians: IntervalHamiltonians) -> tuple[float, float]:
    """How far H strays from a constant, and how much of that the held control explains.

    Within an interval H changes only as time itself enters it. So what counts is its jumps where
    the control switches, each taken at one time, state and costate.
    """
    controls = trajectory.controls
    lengths = trajectory.final_time * np.diff(trajectory.grid.edges)
    lengths = np.array([lengths[1:], lengths[:-1]])
    earlier, later = (np.roll(controls, shift, 0) for shift in (1, -1))
    jumps = (trajectory.hamiltonian - trajectory.hamiltonian_under(earlier))[1:]
    # The same jumps, by H's mean after the switch and before it. An optimum has 0 between them.
    means = np.array([-hamiltonians.rise(earlier)[1:], hamiltonians.rise(later)[:-1]]) / lengths
    if trajectory.equations.mixed.size:
        rises = -hamiltonians.constraint_rise(earlier)[1:], hamiltonians.constraint_rise(later)[:-1]
        means = means + np.array(rises) / lengths
        jumps = jumps + np.mean(rises / lengths, 0)
    variation = np.ptp(np.r_[0, jumps].cumsum()) / 2
    return float(variation), float(np.abs(jumps - means).max(0).sum() / 2)
