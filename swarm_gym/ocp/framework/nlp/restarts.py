"""From first guesses to a local minimum: other final times are tried, and saddles are left."""

import math
from collections.abc import Sequence
from dataclasses import replace

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.deadline import OutOfTime
from swarm_gym.ocp.framework.integration.faults import Undefined
from swarm_gym.ocp.framework.integration.trajectories import Grid, Trajectory
from swarm_gym.ocp.framework.nlp.improvement import Neighbourhood
from swarm_gym.ocp.framework.nlp.optimisation import MESSAGES, Optimisation, Result, first_guess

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
