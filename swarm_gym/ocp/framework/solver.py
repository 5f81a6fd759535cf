"""`solve`: one open-loop control for all θ, verified on a finer integration."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, whole
from swarm_gym.ocp.framework.accuracy import accurate_replay
from swarm_gym.ocp.framework.deadline import Clock, OutOfTime, deadline_after
from swarm_gym.ocp.framework.definition import (
    Problem,
    checked_final_time,
    final_time_guesses,
    interval_edges,
)
from swarm_gym.ocp.framework.faults import Undefined
from swarm_gym.ocp.framework.improvement import Neighbourhood, grid_note
from swarm_gym.ocp.framework.optimisation import MESSAGES, Optimisation, Result, first_guess
from swarm_gym.ocp.framework.quadrature import NodeChoice
from swarm_gym.ocp.framework.trajectories import MAX_SUBSTEPS, Ensemble, Grid, Trajectory

SUBSTEPS = 4
# After the deadline, the last controls are integrated for at most this long.
_GRACE_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found, with M nodes, n states and m controls.

    What there was no time to compute is NaN.
    """

    cost: float
    """The weighted mean of the cost over the nodes."""
    controls: Array
    """(intervals, m), each held from one of `times` to the next."""
    times: Array
    """(intervals + 1,). The last is the final time."""
    states: Array
    """(M, intervals + 1, n)"""
    costates: Array
    """(M, intervals + 1, n): λ(t, θ) at each node, multipliers included. The paper's λ̃."""
    weighted_costates: Array
    """The same shape: the NLP's multipliers, which are weight × costate. The paper's λ̄."""
    hamiltonian: Array
    """(intervals,): the weighted Hamiltonian at the start of each interval."""
    thetas: list[dict[str, float]]
    """θ at each node."""
    weights: Array
    """(M,): the nodes' weights, which sum to 1."""
    status: str
    """It is "converged" only at a local minimum, on which a finer integration agrees."""
    iterations: int
    """IPOPT's on the way to this solution, over all refinements."""
    message: str = field(default="", kw_only=True)
    """What the status means here, and what to try next."""
    grid_error: float = field(default=math.nan, kw_only=True)
    """An estimate of the share of J that shorter intervals would gain. Over 1% gives a warning."""

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"


def solve(
    problem: Problem,
    nodes: int | None = None,
    intervals: int | Sequence[float] | Array = 50,
    *,
    rule: str = "auto",
    samples: Any = None,
    weights: Any = None,
    substeps: int = SUBSTEPS,
    initial: Any = None,
    final_time: float | None = None,
    max_iterations: int = 1000,
    time_budget: float | None = None,
    seed: int = 0,
) -> Solution:
    """Find one open-loop control for all θ. Look at `converged` before you trust the result.

    Args:
        problem: What to solve.
        nodes: How many nodes in θ, counted as `rule` counts them.
        intervals: The control is constant on each of this many equal intervals. Or give their
            times, from 0 to the horizon. If the final time is free, they are stretched with it.
        rule: "auto", "gauss", "sparse", "sobol" or "monte-carlo".
        samples: Your own nodes in place of a rule: a list of values for each parameter's name,
            or a list of dicts.
        weights: One for each sample, in any unit. They are equal by default.
        substeps: The least number of integration steps in an interval. More are added as needed.
        initial: A guess: controls (intervals, m), or a `Solution`, whose final time is used too.
        final_time: A guess at it, if it is free. By default several are tried.
        max_iterations: Of IPOPT, over all refinements from one guess.
        time_budget: Seconds, building included.
        seed: For the rules that sample.

    Returns:
        A local optimum, or the last iterate with a `status` and a `message` that say why not.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"solve takes a Problem, got {problem!r}. For a scenario use solve_swarm.")
    deadline = deadline_after(time_budget)
    edges = interval_edges(problem, intervals)
    substeps = whole("substeps", substeps, 1, MAX_SUBSTEPS)
    max_iterations = whole("max_iterations", max_iterations, 0)
    controls = _first_controls(problem, edges, initial)
    final_times = _first_final_times(problem, initial, final_time)
    clock = Clock(deadline + _GRACE_SECONDS)
    ensemble = Ensemble.of(problem, NodeChoice(nodes, rule, seed, samples, weights), clock)
    result = Result.of("time_budget", ensemble.grid(edges, substeps))
    solution = _unintegrated(result, controls, final_times[0])
    # Each step improves on `solution`, and any may be the one at which time runs out.
    with np.errstate(all="ignore"), suppress(OutOfTime):
        guesses = first_guesses(result.grid, controls, final_times)
        if guesses[0].is_replay:
            solution = _with_states(solution, guesses[0])
        clock.deadline = deadline
        result, around = leave_saddles(best_result(guesses, max_iterations), max_iterations)
        clock.deadline = deadline + _GRACE_SECONDS
        last = result.iterate or guesses[0]
        if result.iterate:
            solution = _unintegrated(result, last.controls, last.final_time)
        solution = replace(solution, status=result.status, message=result.message)
        replays = accurate_replay(result.grid, last.controls, last.final_time)
        if result.trajectory:
            clock.deadline = math.inf
            replays = iter([result.trajectory])
        for trajectory in replays:
            solution = _with_states(solution, trajectory)
            solution = _with_costates(solution, trajectory, result)
        if around:
            clock.deadline = deadline
            solution = replace(solution, grid_error=around.grid_error())
    if note := grid_note(solution.grid_error):
        return replace(solution, message=f"{solution.message} {note}")
    return solution


def _first_controls(problem: Problem, edges: Array, initial: Any) -> Array:
    shape = len(edges) - 1, problem.bounds.shape[1]
    if isinstance(initial, Solution):
        middles = (edges[1:] + edges[:-1]) / 2 * initial.times[-1]
        initial = initial.controls[np.searchsorted(initial.times[1:-1], middles, "right")]
    controls = np.zeros(shape) if initial is None else finite_array("initial", initial, shape)
    return controls.clip(*problem.bounds)


def _first_final_times(problem: Problem, initial: Any, final_time: float | None) -> list[float]:
    if final_time is not None:
        return [checked_final_time(problem, final_time)]
    if isinstance(initial, Solution):
        return [float(np.clip(initial.times[-1], *problem.final_times))]
    return final_time_guesses(*problem.final_times)


def _unintegrated(result: Result, controls: Array, final_time: float) -> Solution:
    ensemble = result.grid.ensemble
    names = result.grid.ensemble.equations.parameters
    missing = np.full((len(ensemble.weights), len(controls) + 1, ensemble.equations.states), np.nan)
    return Solution(
        cost=math.nan,
        controls=controls,
        times=final_time * result.grid.edges,
        states=missing,
        costates=missing,
        weighted_costates=missing,
        hamiltonian=np.full(len(controls), np.nan),
        thetas=[dict(zip(names, row, strict=True)) for row in ensemble.thetas.tolist()],
        weights=ensemble.nodes.weights,
        status=result.status,
        iterations=result.iterations,
        message=result.message,
    )


def _with_states(solution: Solution, trajectory: Trajectory) -> Solution:
    states = trajectory.grid.at_knots(trajectory.states)
    times = trajectory.final_time * trajectory.grid.edges
    return replace(
        solution, cost=trajectory.cost, controls=trajectory.controls, times=times, states=states
    )


def _with_costates(solution: Solution, trajectory: Trajectory, result: Result) -> Solution:
    weighted = multipliers = trajectory.grid.at_knots(trajectory.costates)
    if result.trajectory and result.iterate and result.iterate.costates is not None:
        multipliers = result.grid.at_knots(result.iterate.costates)
    return replace(
        solution,
        costates=weighted / trajectory.ensemble.weights[:, None, None],
        weighted_costates=multipliers,
        hamiltonian=trajectory.hamiltonian,
    )


_MAX_ESCAPES = 8
_SAME_COST = 1e-4
_NO_MINIMUM = "Each stationary point that IPOPT finds has a lower one beside it. Smooth any kinks."


def first_guesses(grid: Grid, controls: Array, final_times: Sequence[float]) -> list[Trajectory]:
    """One for each final time at which the problem is defined. Those that run away come last."""
    guesses = []
    faults = []
    for final_time in final_times:
        try:
            guesses.append(first_guess(grid, controls, final_time))
        except Undefined as fault:
            faults.append(fault)
    if not guesses:
        raise faults[0]
    return sorted(guesses, key=lambda guess: not guess.is_replay)


def best_result(guesses: Sequence[Trajectory], max_iterations: int) -> Result:
    """Solve from each guess in turn, until two agree on the least cost."""
    results = []
    faults = []
    for guess in guesses:
        try:
            results.append(Optimisation(guess, max_iterations).run())
        except Undefined as fault:
            faults.append(fault)
            continue
        costs = sorted(map(_cost, results))
        if results[-1].status == "time_budget":
            return min(reversed(results), key=_cost)
        if costs[1:] and costs[1] < math.inf and math.isclose(*costs[:2], rel_tol=_SAME_COST):
            break
    if not results:
        raise faults[0]
    return min(results, key=_cost)


def _cost(result: Result) -> float:
    return result.trajectory.cost if result.trajectory else math.inf


def leave_saddles(result: Result, max_iterations: int) -> tuple[Result, Neighbourhood | None]:
    """Go on until nothing near costs less. A minimum comes with its neighbourhood."""
    for _ in range(_MAX_ESCAPES):
        if not result.trajectory:
            return result, None
        around = Neighbourhood(result.trajectory)
        try:
            if (lower := around.lower_point()) is None:
                return result, around
            further = Optimisation(lower, max_iterations - result.iterations).run()
        except OutOfTime:
            return replace(result, status="time_budget", message=MESSAGES["time_budget"]), None
        except Undefined as fault:
            return replace(result, status="failed", message=str(fault)), None
        result = replace(further, iterations=result.iterations + further.iterations)
    return replace(result, status="stalled", message=_NO_MINIMUM), None
