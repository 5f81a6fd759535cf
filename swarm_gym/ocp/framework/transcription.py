"""Problem P^M as an NLP on one mesh: by multiple shooting, or by single if that is too large."""

import math
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.equations import Equations, OutOfTime
from swarm_gym.ocp.framework.faults import fault_along
from swarm_gym.ocp.framework.ipopt import Block, BlockNlp, Driver, Outcome, Piece, copies
from swarm_gym.ocp.framework.scales import Sizes
from swarm_gym.ocp.framework.trajectories import Grid, Multipliers, Trajectory

# Everything is scaled to its size, so these tolerances are relative.
_OPTIONS = {
    "tol": 1e-10,
    "nlp_scaling_method": "none",
    "acceptable_tol": 1e-8,
    "acceptable_iter": 5,
    "mu_init": 1e-2,
}
# A warm start is taken to be at an optimum, and IPOPT does not first move off.
WARM = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6, "bound_mult_init_val": 1e-3}
WARM |= {"slack_bound_push": 1e-6, "slack_bound_frac": 1e-6}
# Where only J is wanted, IPOPT need not crawl to the end of a flat valley.
ROUGH = {"acceptable_tol": 1e20, "acceptable_obj_change_tol": 2e-5, "acceptable_iter": 8}
ROUGH |= {"acceptable_constr_viol_tol": 1e-4, "acceptable_compl_inf_tol": 1e-5}
_QUASI_NEWTON = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "tol": 1e-8,
    "acceptable_tol": 1e-6,
}
_COST = 100.0  # IPOPT sees a cost of about this size.
# Several nodes often repeat one equality, which IPOPT takes as a narrow band but not as a row.
_BAND = 1e-9
# Past this many operations for one Hessian, gradients alone get further.
_NEWTON_OPERATIONS = 2e8
_NEWTON_STATES = 20


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where one run of IPOPT ended. Single shooting leaves the states and costates to a replay."""

    outcome: Outcome
    controls: Array
    final_time: float
    states: Array | None = None
    costates: Array | None = None
    multipliers: Multipliers | None = None
    fault: str | None = None
    """Why a function was undefined at a point that IPOPT tried."""


def takes_single_shooting(grid: Grid) -> bool:
    equations = grid.ensemble.equations
    work = len(grid) * len(grid.ensemble.weights) * grid.scheme.operations
    large = work * (equations.states + equations.controls) > _NEWTON_OPERATIONS
    return large and equations.states > _NEWTON_STATES and not equations.constrains_states


def admissible_block(equations: Equations, u: Array, sizes: Sizes) -> Block:
    """The constraints on the control alone. `u` numbers the controls among the variables."""
    term = equations.admissible
    piece = Piece(equations.symbols[1], ca.SX(0, 1), ca.vertcat(0, term.expression))
    return Block(piece, u, u[:, :0], 0.0, sizes.admissible, term.is_equality)


def run_ipopt(
    guess: Trajectory, sizes: Sizes, options: dict[str, Any], replayable: bool
) -> Iterate:
    """The variables are the controls, the final time if it is free, and the states on the mesh.

    A system whose replay runs away is not `replayable`, and needs multiple shooting.
    """
    guess.equations.clock.check()
    options = _OPTIONS | options
    if replayable and takes_single_shooting(guess.grid):
        return _single_shooting(guess, sizes, options | _QUASI_NEWTON)
    return _multiple_shooting(guess, sizes, options)


def _decisions(guess: Trajectory, sizes: Sizes) -> Array:
    """The start, size, least and most of each control, and of a free final time."""
    problem = guess.equations.problem
    time = guess.final_time
    controls = np.stack(np.broadcast_arrays(guess.controls, sizes.controls, *problem.bounds))
    times = np.array([time, time or problem.final_times[1], *problem.final_times])
    return np.c_[controls.reshape(4, -1), times[:, None][:, : problem.is_free]]


def _read(guess: Trajectory, z: Array) -> tuple[Array, float]:
    problem, count = guess.equations.problem, guess.controls.size
    controls = z[:count].reshape(guess.controls.shape).clip(*problem.bounds)
    return controls, float(z[count]) if problem.is_free else guess.final_time


def _blocks(guess: Trajectory, sizes: Sizes) -> list[Block]:
    grid, equations, thetas = guess.grid, guess.equations, guess.ensemble.thetas
    u = np.arange(guess.controls.size).reshape(guess.controls.shape)
    time = u.size + np.arange(int(equations.problem.is_free))
    x = u.size + time.size + np.arange(guess.states.size).reshape(guess.states.shape)
    weights = grid.ensemble.weights * _COST / sizes.cost
    row_sizes = np.r_[sizes.states, sizes.path[grid.scheme.limit_rows]]
    state, _, _, p = equations.symbols
    start = Piece(state, p, ca.vertcat(0, equations.traced["initial_state"] - state))
    end = Piece(state, p, ca.vertcat(equations.terminal.expression, equations.target.expression))
    equal = equations.target.is_equality
    return [
        Block(start, x[0], thetas, 0.0, sizes.states, equal=True),
        Block(
            grid.scheme.piece,
            copies(x[:-1], u[grid.owners, None], time, x[1:]),
            copies(grid.spans, thetas),
            np.tile(weights, len(grid)),
            row_sizes,
            equal=np.arange(len(row_sizes)) < equations.states,
        ),
        Block(end, x[-1], thetas, weights, sizes.target, equal, _BAND * equal * (len(thetas) > 1)),
        admissible_block(equations, u, sizes),
    ]


def _multiple_shooting(guess: Trajectory, sizes: Sizes, options: Any) -> Iterate:
    states = np.stack(np.broadcast_arrays(guess.states, sizes.states, -np.inf, np.inf))
    variables = np.c_[_decisions(guess, sizes), states.reshape(4, -1)]
    nlp = BlockNlp(_blocks(guess, sizes), variables[1])
    guess.equations.clock.check()
    outcome = nlp.solve(variables[0], variables[2:], options, guess.equations.clock.deadline)
    if outcome.status == "acceptable":  # Unless ROUGH, that means a relative error of 1e-8.
        outcome = replace(outcome, status="converged")
    ends = np.cumsum(
        [guess.states[0].size, guess.states[1:].size + guess.limits.size, guess.misses.size]
    )
    start, steps, end, _ = np.split(outcome.multipliers * sizes.cost / _COST, ends)
    costates, path = np.split(steps.reshape(*guess.running.shape, -1), [guess.equations.states], -1)
    costates = np.append(start, costates).reshape(guess.states.shape)
    least = np.where(guess.equations.target.is_equality, -np.inf, 0)
    multipliers = Multipliers(path.clip(0), np.maximum(end.reshape(guess.misses.shape), least))

    def read(z: Array) -> tuple[Array, float, Array]:
        return *_read(guess, z), z[-guess.states.size :].reshape(guess.states.shape)

    fault = None
    if outcome.status not in ("converged", "time_budget") and nlp.undefined_at is not None:
        fault = fault_along(guess.grid.through(*read(nlp.undefined_at)))
    return Iterate(outcome, *read(outcome.variables), costates, multipliers, fault)


def _single_shooting(guess: Trajectory, sizes: Sizes, options: Any) -> Iterate:
    equations = guess.equations
    start, scales, low, high = _decisions(guess, sizes)
    driver = Driver(equations.clock.deadline)
    factor = _COST / sizes.cost

    def evaluate(scaled: Array) -> tuple[float, Array]:
        try:
            trajectory = guess.grid.replay(*_read(guess, scaled * scales))
            gradient = np.append(*trajectory.gradient)[: len(scales)]
            return factor * trajectory.cost, factor * gradient * scales
        except OutOfTime:  # IPOPT then ends at its last iterate.
            return math.nan, math.nan * scales

    z = ca.MX.sym("z", len(start))
    intervals = guess.grid.intervals
    controls = ca.reshape((z * scales)[: guess.controls.size], -1, intervals)
    limits = ca.Function("limits", [equations.symbols[1]], [equations.admissible.expression])
    nlp = {
        "x": z,
        "f": driver.external(len(start), evaluate)(z),
        "g": ca.vec(limits.map(intervals)(controls)) / np.tile(sizes.admissible, intervals),
    }
    least = np.where(np.tile(equations.admissible.is_equality, intervals), 0, -np.inf)
    arguments = {"x0": start / scales, "lbx": low / scales, "ubx": high / scales}
    outcome = driver.run(nlp, arguments | {"lbg": least, "ubg": 0}, options)
    return Iterate(outcome, *_read(guess, outcome.variables * scales))
