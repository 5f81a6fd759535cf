"""Problem P^M as an NLP on one mesh: by multiple shooting, or by single if that is too large."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.integration.faults import fault_along
from swarm_gym.ocp.framework.integration.scales import Sizes
from swarm_gym.ocp.framework.integration.trajectories import Grid, Multipliers, Trajectory
from swarm_gym.ocp.framework.nlp.block_nlp import Block, BlockNlp, Piece, copies, run_until_deadline
from swarm_gym.ocp.framework.nlp.ipopt import Driver, Outcome
from swarm_gym.ocp.framework.problem.equations import Equations

# Everything is scaled to its size, so these tolerances are relative.
_OPTIONS = {
    "tol": 1e-10,
    "nlp_scaling_method": "none",
    "acceptable_tol": 1e-8,
    "acceptable_iter": 5,
    "mu_init": 1e-2,
}
_WARM = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6, "bound_mult_init_val": 1e-3}
_WARM |= {"slack_bound_push": 1e-6, "slack_bound_frac": 1e-6}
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


def bounds_of_rows(is_equality: Array, band: float = 0.0) -> dict[str, Array]:
    return {"low": np.where(is_equality, -band, -np.inf), "high": np.where(is_equality, band, 0)}


def admissible_piece(equations: Equations) -> Piece:
    outputs = ca.vertcat(0, equations.admissible.expression)
    return Piece(equations.symbols[1], ca.SX(0, 1), outputs, equations.clock)


class Transcription:
    """The variables are the controls, the final time if it is free, and the states on the mesh."""

    def __init__(self, equations: Equations, replayable: bool) -> None:
        """A system whose replay runs away is not `replayable`, and needs multiple shooting."""
        self._replayable = replayable
        self._equations = equations
        self._free = int(equations.problem.is_free)
        x, _, _, p = equations.symbols
        ending = ca.vertcat(equations.terminal.expression, equations.target.expression)
        self._end = Piece(x, p, ending, equations.clock)
        start = ca.vertcat(0, equations.traced["initial_state"] - x)
        self._start = Piece(x, p, start, equations.clock)
        self._admissible = admissible_piece(equations)

    def run(self, guess: Trajectory, sizes: Sizes, iterations: int, warm: bool) -> Iterate:
        options = _OPTIONS | (_WARM if warm else {}) | {"max_iter": iterations}
        if self._replayable and takes_single_shooting(guess.grid):
            return self._single_shooting(guess, sizes, options | _QUASI_NEWTON)
        return self._multiple_shooting(guess, sizes, options)

    def _decisions(self, guess: Trajectory, sizes: Sizes) -> Array:
        """The start, size, least and most of each control, and of a free final time."""
        problem = self._equations.problem
        time = guess.final_time
        controls = np.stack(np.broadcast_arrays(guess.controls, sizes.controls, *problem.bounds))
        times = np.array([time, time or problem.final_times[1], *problem.final_times])
        return np.c_[controls.reshape(4, -1), times[:, None][:, : self._free]]

    def _read(self, guess: Trajectory, z: Array) -> tuple[Array, float]:
        count = guess.controls.size
        controls = z[:count].reshape(guess.controls.shape).clip(*self._equations.problem.bounds)
        return controls, float(z[count]) if self._free else guess.final_time

    def _step(self, grid: Grid) -> Piece:
        scheme = grid.scheme
        pieces = grid.ensemble.nlp_pieces
        if scheme not in pieces:
            equations = self._equations
            sym = scheme.symbol.sym
            x, following = sym("x", equations.states), sym("following", equations.states)
            u, time = sym("u", equations.controls), sym("time", self._free)
            span = sym("span", 2)
            p = sym("theta", len(equations.parameters))
            final_time = time if self._free else equations.problem.final_times[0]
            reached, running, limits = scheme.step.function(x, u, final_time, span, p)
            outputs = ca.vertcat(running, reached - following, limits)
            variables = ca.vertcat(x, u, time, following)
            pieces[scheme] = Piece(variables, ca.vertcat(span, p), outputs, equations.clock)
        return pieces[scheme]

    def _blocks(self, grid: Grid, sizes: Sizes) -> list[Block]:
        equations = self._equations
        thetas = grid.ensemble.thetas
        n = self._equations.states
        u = np.arange(grid.intervals * equations.controls).reshape(grid.intervals, -1)
        time = u.size + np.arange(self._free)
        x = np.arange((len(grid) + 1) * len(thetas) * n).reshape(-1, len(thetas), n)
        x += u.size + self._free
        weights = grid.ensemble.weights * _COST / sizes.cost
        rows = grid.scheme.limit_rows
        return [
            Block(self._start, x[0], thetas, 0.0, sizes.states, low=0),
            Block(
                self._step(grid),
                copies(x[:-1], u[grid.owners, None], time, x[1:]),
                copies(grid.spans, thetas),
                np.tile(weights, len(grid)),
                np.r_[sizes.states, sizes.path[rows]],
                **bounds_of_rows(np.arange(n + len(rows)) < n),
            ),
            Block(
                self._end,
                x[-1],
                thetas,
                weights,
                sizes.target,
                **bounds_of_rows(equations.target.is_equality, _BAND * (len(thetas) > 1)),
            ),
            Block(
                self._admissible,
                u,
                u[:, :0],
                0.0,
                sizes.admissible,
                **bounds_of_rows(equations.admissible.is_equality),
            ),
        ]

    def _multiple_shooting(self, guess: Trajectory, sizes: Sizes, options: Any) -> Iterate:
        grid = guess.grid
        n = self._equations.states
        states = np.stack(np.broadcast_arrays(guess.states, sizes.states, -np.inf, np.inf))
        variables = np.c_[self._decisions(guess, sizes), states.reshape(4, -1)]
        nlp = BlockNlp(self._blocks(grid, sizes), variables[1], self._equations.clock)
        outcome = nlp.solve(variables[0], variables[2:], options)
        if outcome.status == "acceptable":  # Here that means a relative error of 1e-8.
            outcome = replace(outcome, status="converged")

        def read(z: Array) -> tuple[Array, float, Array]:
            return *self._read(guess, z), z[-guess.states.size :].reshape(guess.states.shape)

        start, steps, end, _ = nlp.split_into_blocks(outcome.multipliers * sizes.cost / _COST)
        steps = steps.reshape(len(grid), len(start), -1)
        costates = np.concatenate([start[None], steps[..., :n]])
        fault = None
        if outcome.status not in ("converged", "time_budget") and nlp.undefined_at is not None:
            fault = fault_along(grid.through(*read(nlp.undefined_at)))
        multipliers = Multipliers(steps[..., n:].clip(0), end)
        return Iterate(outcome, *read(outcome.variables), costates, multipliers, fault)

    def _single_shooting(self, guess: Trajectory, sizes: Sizes, options: Any) -> Iterate:
        equations = self._equations
        (start, scales, low, high) = self._decisions(guess, sizes)
        driver = Driver(equations.clock.deadline)
        factor = _COST / sizes.cost

        def evaluate(scaled: Array) -> tuple[float, Array]:
            trajectory = guess.grid.replay(*self._read(guess, scaled * scales))
            control_grad, time_grad = trajectory.gradient
            gradient = np.r_[control_grad.ravel(), [time_grad] * self._free]
            return factor * trajectory.cost, factor * gradient * scales

        z = ca.MX.sym("z", len(start))
        intervals = guess.grid.intervals
        controls = ca.reshape((z * scales)[: guess.controls.size], -1, intervals)
        limits = self._admissible.values.function.map(intervals)(controls, ca.DM(0, 1))[1:, :]
        rows = bounds_of_rows(np.tile(equations.admissible.is_equality, intervals))
        nlp = {
            "x": z,
            "f": driver.external(len(start), evaluate)(z),
            "g": ca.vec(limits) / np.tile(sizes.admissible, intervals),
        }
        arguments = {"x0": start / scales, "lbx": low / scales, "ubx": high / scales}
        arguments |= {"lbg": rows["low"], "ubg": rows["high"]}
        outcome = run_until_deadline(driver, nlp, arguments, options)
        return Iterate(outcome, *self._read(guess, outcome.variables * scales))
