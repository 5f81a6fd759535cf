"""The last stage: IPOPT on the nodes, after a warm-up on a coarser rule if that pays."""

import itertools
import math
from collections.abc import Callable

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream
from swarm_gym.ocp.planning.curvature import step_off_saddle
from swarm_gym.ocp.planning.nodes import sobol_nodes
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.solve.shooting import Shooting
from swarm_gym.ocp.planning.solve.solver_state import SolverState

# With effort and this many nodes, IPOPT first works on a rule that is this many times coarser.
_WARM_UP_FROM = 100
_COARSENING = 8
_SADDLE_GAIN = 1e-3  # A step off a saddle is taken if it gains this share of J.


def warms_up(goal: Objective) -> bool:
    return bool(goal.scenario.effort) and len(goal.nodes.weights) >= _WARM_UP_FROM


def refine(state: SolverState, controls: Array) -> str:
    """Return the plan's status."""
    record, goal = state.record, state.objective
    left = record["max_iterations"] - record["iterations"]
    if left <= 0:
        return "iteration_limit"
    if warms_up(goal) and not record["iterations"]:
        controls = _warm_up(state, controls)
    is_due = _pace(state, goal)
    counts = itertools.count(record["iterations"])

    def on_iterate(iterate: Array) -> None:
        record["iterations"] = next(counts)
        if is_due(record["iterations"]):
            state.offer(iterate)
        state.tick("ipopt", record["iterations"], record["max_iterations"], [iterate])

    outcome = Shooting(goal, on_iterate).run(controls, left, record["backend"])
    record["ipopt_status"] = outcome.ipopt_status
    score = state.offer(outcome.variables)
    if outcome.status not in ("converged", "acceptable"):
        return outcome.status
    # IPOPT's verdict is on its last iterate. With free control that may have overfitted its nodes,
    # and under `sampled` coupling it is for another model.
    is_trusted = goal.scenario.effort and goal.twin is goal.scenario
    if is_trusted:
        gain, lower = step_off_saddle(goal, outcome.variables)
        if gain > _SADDLE_GAIN * goal.value(lower):
            return refine(state, lower)
    if not (is_trusted or score <= state.score * (1 + 1e-3) + 1e-9):
        return "kept_earlier"
    state.adopt(outcome.variables, score)
    return outcome.status


def _warm_up(state: SolverState, controls: Array) -> Array:
    """It may do as much work again as `max_iterations` allows on all the nodes."""
    record, goal = state.record, state.objective
    count = 2 ** round(math.log2(len(goal.nodes.weights) / _COARSENING))
    coarse = goal.on(sobol_nodes(goal.belief, count, Stream.WARM_UP, record["seed"]))
    total = _COARSENING * record["max_iterations"]
    is_due = _pace(state, coarse)
    counts = itertools.count(record["warm_up_iterations"])

    def on_iterate(iterate: Array) -> None:
        done = record["warm_up_iterations"] = min(next(counts), total)
        if done and is_due(done):
            state.offer(iterate)
        state.tick("warm-up", done, total, [iterate])

    left = total - record["warm_up_iterations"]
    return Shooting(goal, on_iterate).warm_up(coarse, controls, left)


def _pace(state: SolverState, iterated: Objective) -> Callable[[int], bool]:
    """Which iterates to score. With effort they change smoothly, so a few will do."""
    ratio = len(state.monitor) / len(iterated.nodes.weights)
    period = math.ceil(4 * ratio) if iterated.scenario.effort else 1
    return lambda iteration: iteration % period == 0
