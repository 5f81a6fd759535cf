"""`solve`: one open-loop control for all θ, verified on a finer integration."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, positive, whole
from swarm_gym.ocp.framework.accuracy import accurate_replay
from swarm_gym.ocp.framework.definition import (
    Problem,
    checked_final_time,
    final_time_guesses,
    interval_edges,
)
from swarm_gym.ocp.framework.equations import Clock, OutOfTime
from swarm_gym.ocp.framework.faults import Undefined
from swarm_gym.ocp.framework.improvement import Neighbourhood, finest
from swarm_gym.ocp.framework.optimisation import (
    MESSAGES,
    Optimisation,
    Result,
    continued,
    first_guess,
)
from swarm_gym.ocp.framework.prior_search import feasible_share, held_over_prior
from swarm_gym.ocp.framework.quadrature import GIVEN, NodeChoice
from swarm_gym.ocp.framework.trajectories import Ensemble, Trajectory, locate
from swarm_gym.ocp.framework.verdict import share_sentence

SUBSTEPS = 4
# After the deadline, the last controls are integrated for at most this long.
_GRACE_SECONDS = 1.0
_SAME_COST = 1e-4
_MAX_ESCAPES = 8
_MAX_SPLITS = 30
_FIRST_INTERVALS = 50
_MOST_INTERVALS = 5_000
_GRID_ERROR = 0.01

_NO_MINIMUM = "Each stationary point that IPOPT finds has a lower one beside it. Smooth any kinks."
_NO_GRID_ERROR = (
    "IPOPT converged, but not on the shorter intervals that test the result. Smooth any kinks, "
    "bound the controls, or use fewer nodes."
)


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
    """It is "converged" only at a local minimum that passed every test, and "unverified" if one
    could not be passed. "interval_limit" means a `grid_error` over 1% even on 5,000 intervals. The
    others are "infeasible", "acceptable", "iteration_limit", "stalled", "failed" and "time_budget".
    """
    iterations: int
    """IPOPT's on the way to this solution, over all refinements."""
    message: str = field(default="", kw_only=True)
    """What the status means here, and what to try next."""
    grid_error: float = field(default=math.nan, kw_only=True)
    """An estimate of the share of J that shorter intervals would gain. Never NaN if converged."""
    rule: str = field(default=GIVEN, kw_only=True)
    """How the nodes were placed: "samples" if they are your own."""
    worst_thetas: list[dict[str, float]] = field(default_factory=list, kw_only=True)
    """The θ beside the nodes at which the constraints had to be enforced too."""
    feasible_share: float = field(default=math.nan, kw_only=True)
    """The share of the prior on which the constraints hold: 1 if it is bounded and converged."""

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"


def solve(
    problem: Problem,
    nodes: int | None = None,
    intervals: int | Sequence[float] | Array | None = None,
    *,
    rule: str = "auto",
    samples: Any = None,
    weights: Any = None,
    substeps: int = SUBSTEPS,
    initial: Any = None,
    final_time: float | None = None,
    max_iterations: int = 3000,
    time_budget: float | None = None,
    seed: int = 0,
) -> Solution:
    """Find one open-loop control for all θ. Look at `converged` before you trust the result.

    Args:
        problem: What to solve.
        nodes: How many nodes in θ, counted as `rule` counts them.
        intervals: The control is constant on each. By default there are 50, which are split until
            `grid_error` is under 1%. To fix them, give a count, or their times from 0 to the
            horizon. If the final time is free, they are stretched with it.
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
    seconds = math.inf if time_budget is None else positive("time_budget", time_budget)
    deadline = time.monotonic() + seconds
    edges, controls = _first_controls(problem, intervals, initial)
    max_iterations = whole("max_iterations", max_iterations, 0)
    final_times = _first_final_times(problem, initial, final_time)
    clock = Clock(deadline + _GRACE_SECONDS)
    ensemble = Ensemble.of(problem, NodeChoice(nodes, rule, seed, samples, weights), clock)
    grid = ensemble.grid(edges, substeps)
    result = Result("time_budget", MESSAGES["time_budget"], 0, None, grid)
    solution = _unintegrated(result, controls, final_times[0])
    # Each step improves on `solution`, and any may be the one at which time runs out.
    with np.errstate(all="ignore"), suppress(OutOfTime):
        defined = _where_defined(partial(first_guess, grid, controls), final_times)
        guesses = sorted(defined, key=lambda guess: not guess.is_replay)  # Runaways come last.
        if guesses[0].is_replay:
            solution = _with_states(solution, guesses[0])
        clock.deadline = deadline
        result = _best_result(guesses, max_iterations)
        result = _settled(result, guesses[0], max_iterations, may_split=intervals is None)
        clock.deadline = math.inf if result.trajectory else deadline + _GRACE_SECONDS
        last = result.iterate or guesses[0]
        if result.iterate:
            solution = _unintegrated(result, last.controls, last.final_time)
        solution = replace(solution, status=result.status, message=result.message)
        replays = accurate_replay(result.grid, last.controls, last.final_time)
        for trajectory in [result.trajectory] if result.trajectory else replays:
            solution = _with_states(solution, trajectory)
            solution = _with_costates(solution, trajectory, result)
    return solution


def _first_controls(problem: Problem, intervals: Any, initial: Any) -> tuple[Array, Array]:
    """The edges of the first intervals, and the controls on them."""
    edges = interval_edges(problem, _FIRST_INTERVALS if intervals is None else intervals)
    if isinstance(initial, Solution):
        own = initial.times / initial.times[-1]
        edges = own if intervals is None and len(own) > len(edges) else edges
        initial = initial.controls[locate(own, (edges[1:] + edges[:-1]) / 2)]
    shape = len(edges) - 1, problem.bounds.shape[1]
    controls = np.zeros(shape) if initial is None else finite_array("initial", initial, shape)
    return edges, controls.clip(*problem.bounds)


def _first_final_times(problem: Problem, initial: Any, final_time: float | None) -> list[float]:
    if final_time is not None:
        return [checked_final_time(problem, final_time)]
    if isinstance(initial, Solution):
        return [float(np.clip(initial.times[-1], *problem.final_times))]
    return final_time_guesses(*problem.final_times)


def _unintegrated(result: Result, controls: Array, final_time: float) -> Solution:
    ensemble = result.grid.ensemble
    names, count = ensemble.equations.parameters, len(ensemble.nodes.weights)
    thetas = [dict(zip(names, row, strict=True)) for row in ensemble.thetas.tolist()]
    missing = np.full((count, len(controls) + 1, ensemble.equations.states), np.nan)
    return Solution(
        cost=math.nan,
        controls=controls,
        times=final_time * result.grid.edges,
        states=missing,
        costates=missing,
        weighted_costates=missing,
        hamiltonian=np.full(len(controls), np.nan),
        thetas=thetas[:count],
        weights=ensemble.nodes.weights,
        status=result.status,
        iterations=result.iterations,
        message=result.message,
        grid_error=result.grid_error,
        rule=ensemble.nodes.rule,
        worst_thetas=thetas[count:],
        feasible_share=result.feasible_share,
    )


def _with_states(solution: Solution, found: Trajectory) -> Solution:
    states, times = found.grid.at_knots(found.states), found.final_time * found.grid.edges
    return replace(solution, cost=found.cost, controls=found.controls, times=times, states=states)


def _with_costates(solution: Solution, found: Trajectory, result: Result) -> Solution:
    weighted = multipliers = found.grid.at_knots(found.costates)
    if result.trajectory and result.iterate and result.iterate.costates is not None:
        multipliers = result.grid.at_knots(result.iterate.costates)
    costates = weighted / found.ensemble.weights[: len(weighted), None, None]
    solution = replace(solution, costates=costates, weighted_costates=multipliers)
    return replace(solution, hamiltonian=found.hamiltonian)


def _where_defined(attempt: Callable[[Any], Any], guesses: Sequence[Any]) -> Iterator[Any]:
    """The result from each guess at which the problem is defined. There must be one."""
    faults = []
    for guess in guesses:
        try:
            yield attempt(guess)
        except Undefined as fault:
            faults.append(fault)
    if len(faults) == len(guesses):
        raise faults[0]


def _best_result(guesses: Sequence[Trajectory], max_iterations: int) -> Result:
    """Solve from each guess in turn, until two agree on the least cost."""
    results = []
    for result in _where_defined(lambda guess: Optimisation(guess, max_iterations).run(), guesses):
        results.append(result)
        costs = sorted(map(_cost, results))
        if result.status == "time_budget":
            return min(reversed(results), key=_cost)
        if costs[1:] and costs[1] < math.inf and math.isclose(*costs[:2], rel_tol=_SAME_COST):
            break
    return min(results, key=_cost)


def _cost(result: Result) -> float:
    return result.trajectory.cost if result.trajectory else math.inf


def _settled(result: Result, first: Trajectory, max_iterations: int, may_split: bool) -> Result:
    """Go on until the constraints hold over the prior, and neither a step nor a split gains."""
    escapes = splits = 0
    try:
        result = held_over_prior(result, max_iterations)
        # Long intervals may hold no control that meets the constraints, where short ones do.
        if may_split and result.iterate and result.status in ("infeasible", "stalled", "failed"):
            grid = finest(result.grid, first.final_time, graded=True)
            controls = first.controls[locate(first.grid.edges, grid.edges[:-1])]
            again = continued(result, first_guess(grid, controls, first.final_time), max_iterations)
            result = held_over_prior(again, max_iterations) if again.trajectory else result
        while found := result.trajectory:
            around = Neighbourhood(found)
            guess = None
            # The estimate runs low while a transient is only half resolved.
            if may_split and around.grid_error > _GRID_ERROR / (2 if splits else 1):
                finer, splits = around.on_shorter_intervals(), splits + 1
                if finer.grid.intervals <= _MOST_INTERVALS and splits <= _MAX_SPLITS:
                    guess = finer
                elif around.grid_error > _GRID_ERROR:
                    return replace(result.ended("interval_limit"), grid_error=around.grid_error)
            if not guess and (guess := around.lower_point()):
                escapes += 1
            if escapes > _MAX_ESCAPES:
                return result.ended("stalled", _NO_MINIMUM)
            if not guess:
                return _concluded(result, around)
            result = held_over_prior(continued(result, guess, max_iterations), max_iterations)
    except OutOfTime:
        return result.ended("time_budget")
    except Undefined as fault:
        return result.ended("failed", str(fault))
    return result


def _concluded(result: Result, around: Neighbourhood) -> Result:
    if math.isnan(around.grid_error):
        return result.ended("unverified", _NO_GRID_ERROR)
    share = feasible_share(around.centre)
    message = result.message + share_sentence(share)
    return replace(result, message=message, grid_error=around.grid_error, feasible_share=share)
