"""The minimum principle for any `Problem`."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array, finite_array, whole
from swarm_gym.ocp.framework import accuracy
from swarm_gym.ocp.framework.definition import (
    MAX_INTERVALS,
    Problem,
    checked_final_time,
    interval_edges,
    middle_time,
)
from swarm_gym.ocp.framework.equations import Batch, Clock, Equations
from swarm_gym.ocp.framework.events import path_excess, with_time_events
from swarm_gym.ocp.framework.faults import Undefined, fault_along
from swarm_gym.ocp.framework.improvement import Neighbourhood
from swarm_gym.ocp.framework.ipopt import Block, BlockNlp, Piece, copies
from swarm_gym.ocp.framework.optimisation import Optimisation, first_guess
from swarm_gym.ocp.framework.prior_search import breaking_thetas, feasible_share, held_over_prior
from swarm_gym.ocp.framework.quadrature import GIVEN, NodeChoice, Quadrature
from swarm_gym.ocp.framework.scales import (
    Sizes,
    diverges,
    largest,
    measure,
    nudged,
    positive,
    reach,
    state_sizes,
)
from swarm_gym.ocp.framework.solver import Solution
from swarm_gym.ocp.framework.trajectories import Ensemble, Grid, Trajectory
from swarm_gym.ocp.framework.transcription import admissible_block, takes_single_shooting
from swarm_gym.ocp.framework.verdict import CHAOTIC_GAP, Evidence, ProblemReport, Tolerances, judge

# By how much of its size a constraint may be broken, and the integration be off.
_ON_CONTROLS = 1e-7
_ON_STATES = 1e-4
_INTEGRATION = 1e-4
_ROUNDING = 1e-15
_ITERATIONS = 200
_NUDGE = 1e-6
# A system is unstable past this ratio of the states' relative change to the controls'.
_UNSTABLE = 30
_FIT = 1e-5
_RESTARTS = 4
# An unbounded control needs some limit, or rounding in a linear H would give an endless gap.
_REACH = 100
_OPTIONS = {"max_iter": 100, "tol": 1e-10, "nlp_scaling_method": "none"}
_STEP_LENGTHS = 0.25 ** np.arange(6)
_SLACK = 1e-7


def check_problem(
    problem: Problem,
    controls: Any,
    intervals: Any,
    choice: NodeChoice,
    substeps: int,
    final_time: float | None,
    tolerances: Tolerances,
) -> ProblemReport:
    """`controls` may be a `Solution`, which gives the times and, by default, the nodes."""
    solution = controls if isinstance(controls, Solution) else None
    controls = _checked_controls(problem, solution.controls if solution else controls)
    edges = interval_edges(problem, len(controls) if intervals is None else intervals)
    if solution and intervals is None:
        edges = solution.times / solution.times[-1]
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
        ensemble = Ensemble.of(problem, choice, Clock())
    grid = ensemble.grid(edges, substeps)
    with np.errstate(all="ignore"):
        return _report(_certified(grid, controls, final_time, states), tolerances)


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
    names = list(thetas[0])
    given = solution.rule == GIVEN or names != list(problem.priors)
    nodes = Quadrature(solution.rule, rows, solution.weights)
    return Ensemble(Equations(problem, names, Clock()), nodes, None if given else problem.priors)


def _report(trajectory: Trajectory, tolerances: Tolerances) -> ProblemReport:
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
        if abs(last := _unused_time(trajectory, time_grad)) > allowed:
            violations.append(f"H is {last:.3g} at the free final time; {allowed:.3g} is allowed.")
    idle = "The control has no effect on the cost." if effect <= _ROUNDING * abs(cost) else None
    negligible = not idle and _is_negligible(trajectory, sizes_found)
    if negligible:
        scale = abs(cost)
    around = Neighbourhood(trajectory)

    def descent(least_gain: float) -> float:
        lower = around.lower_point(least_gain)
        return cost - lower.cost if lower else 0.0

    measured = scale, final_time, gap, variation, hold, negligible
    evidence = Evidence(*measured, lambda: idle, descent, tuple(violations))
    verdict, failures = judge(evidence, tolerances)
    if verdict == "chaotic" and gap <= CHAOTIC_GAP * max(abs(cost), effect):
        verdict = "not stationary"
    times, weights = final_time * trajectory.grid.edges[:-1], trajectory.ensemble.nodes.weights
    costates = trajectory.grid.at_knots(trajectory.costates / trajectory.ensemble.weights[:, None])
    return ProblemReport(
        *(cost, times, trajectory.hamiltonian, variation, gap, costates[:, :-1], weights),
        *(tolerances, failures, verdict),
        grid_error=around.grid_error if verdict == "stationary" else np.nan,
        feasible_share=np.nan if failures else feasible_share(trajectory),
    )


def _inaccuracies(trajectory: Trajectory) -> list[str]:
    if not (np.isfinite(trajectory.cost) and np.isfinite(trajectory.costates).all()):
        return ["The states, the cost or the costates overflow."]
    if accuracy.crosses_a_jump(trajectory):
        return [accuracy.JUMPS]
    if (error := accuracy.integration_error(trajectory)) > _INTEGRATION:
        return [f"A finer integration differs by a relative {error:.2g}. Raise substeps."]
    if with_time_events(trajectory.grid, trajectory.final_time) is not trajectory.grid:
        return ["The problem's functions of time change too often to be integrated."]
    return []


def _broken_constraints(trajectory: Trajectory, sizes: Sizes) -> list[str]:
    equations, controls = trajectory.equations, trajectory.controls
    target = equations.target
    broken = []
    inside = np.abs(controls - controls.clip(*equations.problem.bounds)) <= 1e-9 * sizes.controls
    if not (inside.all() and (trajectory.control_excess <= _ON_CONTROLS * sizes.admissible).all()):
        broken.append("The controls break their bounds or g(u) <= 0.")
    if (worst := path_excess(trajectory, sizes).max(initial=0)) > _ON_STATES:
        broken.append(f"path_constraint is broken, by {worst:.2g} of its size.")
    misses = target.excess(*trajectory.end).max(0)
    for name, miss, size in zip(target.names, misses, sizes.target, strict=True):
        if not miss <= _ON_STATES * size:
            broken.append(f"{name} is broken, by {miss:.3g}.")
    if not broken and len(thetas := breaking_thetas(trajectory, _ON_STATES)):
        theta = ", ".join(map("{} = {:.6g}".format, equations.parameters, thetas[0]))
        broken.append(f"A constraint is broken between or beyond the nodes, most at {theta}.")
    return broken


def _slack(trajectory: Trajectory) -> float:
    """What the constraints with multipliers leave unused, which is as much a gain as the gap."""
    return float((-trajectory.priced_constraints).clip(0).sum())


def _unused_time(trajectory: Trajectory, time_grad: float) -> float:
    """dJ/dT, which is H at the end, unless a bound on the final time stands in the way."""
    low, high = trajectory.equations.problem.final_times
    room = trajectory.final_time - low if time_grad > 0 else high - trajectory.final_time
    return time_grad if room > 1e-6 * trajectory.final_time + 1e-9 * high else 0.0


def _effect(trajectory: Trajectory, sizes: Sizes) -> float:
    """How much the cost and the weighted constraints change when the control changes in earnest."""
    grid, controls, problem = trajectory.grid, trajectory.controls, trajectory.ensemble.problem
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


def _variation(trajectory: Trajectory, hamiltonians: "IntervalHamiltonians") -> tuple[float, float]:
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


def _certified(
    grid: Grid, controls: Array, final_time: float | None, states: Array | None
) -> Trajectory:
    """The controls with states, costates, multipliers and a final time.

    A replay gives the first two, unless the system is unstable. The rest comes from the optimum
    that a solve finds from the controls. That can only help a control that is itself optimal, since
    the conditions are tested on the given ones. `states` are used only if they follow the controls.
    """
    equations, problem = grid.ensemble.equations, grid.ensemble.problem
    unknown = final_time is None and problem.is_free
    time = _likely_time(grid, controls) if unknown else final_time or problem.final_times[0]
    grid = first_guess(grid, controls, time).grid
    *_, replayed = accuracy.accurate_replay(grid, controls, time)
    defined = np.isfinite(replayed.cost) and np.isfinite(replayed.gradient[0]).all()
    if not defined and (fault := fault_along(replayed)):
        raise Undefined(fault)
    # Single shooting has no states of its own to offer.
    single = takes_single_shooting(grid) and not diverges(replayed.states)
    trusted = None if single else _trusted_states(replayed)
    if trusted is None and not (equations.constrains_states or unknown):
        return replayed

    if trusted is not None:
        trusted = trusted[np.searchsorted(replayed.grid.mesh[:-1], grid.mesh)]
        if states is not None and states.shape[1:] == (grid.intervals + 1, equations.states):
            trusted = np.nan_to_num(states).swapaxes(0, 1)[np.r_[grid.owners, -1]]
    guess = replayed if trusted is None else grid.through(controls, time, trusted)
    optimum = None
    with suppress(Undefined):
        result = Optimisation(guess, _ITERATIONS, warm=True).run()
        optimum = held_over_prior(result, 5 * _ITERATIONS).trajectory
    if optimum is None:
        return replayed
    time = optimum.final_time if unknown else time
    multipliers = optimum.multipliers
    fitted = optimum.grid.through(controls, time, optimum.states).with_multipliers(multipliers)
    if trusted is not None and accuracy.misfit(fitted) < _FIT:
        fitted = replace(fitted, given_costates=optimum.costates)
        if accuracy.costate_misfit(fitted) < _FIT:
            return fitted
    return optimum.grid.replay(controls, time).with_multipliers(multipliers)


def _trusted_states(replayed: Trajectory) -> Array | None:
    """None if a replay is stable. Otherwise its states, held still from where it is not."""
    controls = replayed.controls
    nudged = replayed.grid.replay(controls + _NUDGE * largest(controls), replayed.final_time)
    sizes = np.maximum(state_sizes(replayed.states), 1e-300)
    apart = np.nan_to_num(np.abs(nudged.states - replayed.states), nan=np.inf)
    if (apart / sizes).max() <= _UNSTABLE * _NUDGE:
        return None
    so_far = np.maximum.accumulate(np.abs(replayed.states).max((1, 2)))
    lost = np.flatnonzero(~(apart.max((1, 2)) <= so_far))
    last = lost[0] - 1 if lost.size else len(apart)
    return replayed.states[np.arange(len(apart)).clip(max=last)]


def _likely_time(grid: Grid, controls: Array) -> float:
    """The final time at which the controls best meet the constraints, and then cost least."""
    low, high = grid.ensemble.problem.final_times
    middle = first_guess(grid, controls, middle_time(low, high))
    sizes = positive(measure(middle))
    times = np.geomspace(low or high / 1e4, high, 200)
    _, costs, at_end, limits = middle.grid.trials(controls[:, None], times[:, None])
    on_path = (limits / sizes.path[middle.grid.scheme.limit_rows]).sum(-1).max(0)
    excess = (at_end / sizes.target).sum(-1) + on_path
    return float(times[np.lexsort(np.nan_to_num([costs, excess], nan=np.inf))[0]])


class IntervalHamiltonians:
    """∫ Σ weight × H dt over each interval, as a function of that interval's control.

    The integral is the scheme's own, so its derivative at the given control is exactly the cost's.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory
        self._equations = trajectory.equations
        grid, scheme, n = trajectory.grid, trajectory.grid.scheme, trajectory.equations.states
        thetas = grid.ensemble.thetas[:, None]
        shape = (*trajectory.running.shape, -1, n)
        stages, points = (each.reshape(shape) for each in scheme.visits(*trajectory.segments))
        costates = scheme.stage_costates(*trajectory.segments, *trajectory.factors)[0]
        shares = np.multiply.outer(trajectory.durations, grid.ensemble.weights)
        shares = np.multiply.outer(shares, scheme.stage_weights)[..., None]
        times = trajectory.times_at(scheme.stage_times)[..., None]
        self._stages = copies(stages, times, thetas, costates.reshape(shape), shares)
        self._stage_owners = grid.owners.repeat(shares[0].size)
        times = trajectory.times_at(scheme.point_times)[..., None]
        self._points = copies(points, times, thetas)
        self._point_owners = grid.owners.repeat(points[0, ..., 0].size)
        # The multipliers of the path's rows that hold the control, at each point.
        spread = np.zeros((*points.shape[:3], len(self._equations.path)))
        spread[:, :, scheme.limit_points, scheme.limit_rows] = trajectory.multipliers.path
        self._multipliers = copies(spread[..., self._equations.mixed])

        x, u, t, p = self._equations.symbols
        costate = ca.SX.sym("costate", n)
        share = ca.SX.sym("share")
        integrand = self._equations.hamiltonian.function(x, u, t, p, costate, share)
        self._is_quadratic = ca.is_quadratic(integrand, u)
        self._piece = Piece(u, ca.vertcat(x, t, p, costate, share), integrand)
        mixed = [self._equations.path.expression[int(row)] for row in self._equations.mixed]
        self._mixed = Piece(u, ca.vertcat(x, t, p), ca.vertcat(ca.SX(1, 1), *mixed))
        self._given = self._at_stages(self._piece.values, trajectory.controls)

    def _at_stages(self, function: Any, controls: Array, *factors: float) -> Array:
        return Batch(function, Clock())(controls[self._stage_owners], self._stages, *factors)[0]

    def _limits(self, controls: Array) -> Array:
        limits = Batch(self._mixed.values, Clock())(controls[self._point_owners], self._points)
        return limits[0][:, 1:]

    def rise(self, controls: Array) -> Array:
        """(intervals,): what `controls` add to each integral, in place of the given ones."""
        change = self._at_stages(self._piece.values, controls) - self._given
        return np.bincount(self._stage_owners, change[:, 0])

    def constraint_rise(self, controls: Array) -> Array:
        """The same for multiplier × constraint, over the path's rows that hold the control."""
        change = self._limits(controls) - self._limits(self._trajectory.controls)
        return np.bincount(self._point_owners, (self._multipliers * change).sum(1))

    def gap(self, sizes: Sizes, scale: float) -> float:
        """Σ (the integral - its least), from several starts since H need not be convex in u."""
        low, high = self._equations.problem.bounds
        given = self._trajectory.controls.clip(low, high)
        nlp = BlockNlp(
            self._blocks(sizes, len(given) / scale), np.resize(sizes.controls, given.size)
        )
        sides = np.multiply.outer([-1, 1], sizes.controls)[:, None]
        wide, near = ((given + reach * sides).clip(low, high) for reach in (_REACH, 10))
        scattered = np.random.default_rng(0).uniform(near[0], near[1], (_RESTARTS, *given.shape))
        starts = [given, *near, *scattered]
        found = [nlp.solve(start.ravel(), wide.reshape(2, -1), _OPTIONS) for start in starts]
        # Plain steps downhill as well, so that a failure of IPOPT cannot pass for a minimum.
        downhill = -np.sign(self._trajectory.gradient[0]) * sizes.controls
        steps = [(given + length * downhill).clip(low, high) for length in _STEP_LENGTHS]
        least = np.zeros(len(given))
        for tried in (*starts, *steps, *(each.variables.reshape(given.shape) for each in found)):
            least = np.fmin(least, np.where(self._allows(tried, sizes), self.rise(tried), 0))
        return float(-least.sum()) + 0.0

    def _allows(self, controls: Array, sizes: Sizes) -> Array:
        given = self._trajectory.controls
        excess = replace(self._trajectory, controls=controls).control_excess
        allowed: Array = np.all(excess <= _SLACK * sizes.admissible, axis=1)
        if self._equations.mixed.size:
            excess = self._limits(controls) - self._limits(given).clip(0)
            broken = ~(excess <= _SLACK * sizes.path[self._equations.mixed]).all(1)
            allowed &= np.bincount(self._point_owners, broken) == 0
        return allowed

    def _blocks(self, sizes: Sizes, weight: float) -> list[Block]:
        equations = self._equations
        given = self._trajectory.controls
        u = np.arange(given.size).reshape(given.shape)
        blocks = [admissible_block(equations, u, sizes)]
        if self._is_quadratic:
            blocks.append(self._quadratic(u, weight))
        else:
            blocks.append(Block(self._piece, u[self._stage_owners], self._stages, weight))
        if equations.mixed.size:
            size = sizes.path[equations.mixed]
            owners = self._point_owners
            high = self._limits(given).clip(0) / size
            blocks.append(Block(self._mixed, u[owners], self._points, 0.0, size, high=high))
        return blocks

    def _quadratic(self, u: Array, weight: float) -> Block:
        """Most H are quadratic in u, and then their stages can be summed once and for all."""
        given, piece = self._trajectory.controls, self._piece
        slope = ca.SX.sym("slope", piece.jacobian.sparsity_out(0))
        curve = ca.SX.sym("curve", piece.hessian.sparsity_out(0))
        control, centre = (ca.SX.sym(name, given.shape[1]) for name in ("u", "given"))
        step = control - centre
        constants = ca.vertcat(centre, *slope.nonzeros(), *curve.nonzeros())
        summed = Piece(control, constants, slope @ step + ca.bilin(curve, step, step) / 2)
        stages = self._at_stages(piece.jacobian, given), self._at_stages(piece.hessian, given, 1)
        firsts = np.searchsorted(self._stage_owners, np.arange(len(given)))
        return Block(summed, u, np.c_[given, np.add.reduceat(np.hstack(stages), firsts)], weight)
