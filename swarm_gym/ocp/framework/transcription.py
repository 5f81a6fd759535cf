"""Problem P^M as an NLP on one mesh: by multiple shooting, or by single if that is too large."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.deadline import Batch, Clock, OutOfTime
from swarm_gym.ocp.framework.equations import Equations
from swarm_gym.ocp.framework.faults import fault_along
from swarm_gym.ocp.framework.ipopt import Driver, Outcome
from swarm_gym.ocp.framework.scales import Sizes
from swarm_gym.ocp.framework.trajectories import Grid, Multipliers, Trajectory

MAX_NONZEROS = 30_000_000


class Piece:
    """A term of the objective and then some constraints, from variables and constants."""

    def __init__(self, variables: Any, constants: Any, outputs: Any, clock: Clock) -> None:
        self._inputs = [variables, constants]
        self._outputs = outputs
        self._clock = clock
        self.constraints = outputs.numel() - 1
        self.values = self._batch(self._inputs, ca.densify(outputs))

    def _batch(self, inputs: list[Any], output: Any) -> Batch:
        self._clock.check()
        return Batch(ca.Function("piece", inputs, [output]), self._clock)

    @cached_property
    def jacobian(self) -> Batch:
        return self._batch(self._inputs, ca.jacobian(self._outputs, self._inputs[0]))

    @cached_property
    def hessian(self) -> Batch:
        factors = type(self._outputs).sym("factors", self._outputs.numel())
        hessian = ca.hessian(ca.dot(factors, self._outputs), self._inputs[0])[0]
        return self._batch([*self._inputs, factors], ca.triu(hessian))


@dataclass(frozen=True, eq=False)
class Block:
    """Copies of a piece. `sizes`, `low` and `high` broadcast to (copies, constraints)."""

    piece: Piece
    variables: Array  # (copies, the piece's variables): indices
    constants: Array
    weights: Any  # Each copy has this weight in the objective.
    sizes: Any = 1.0
    low: Any = -np.inf
    high: Any = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.variables), self.piece.constraints


def copies(*arrays: Any) -> Array:
    """Broadcast all but the last axes, join the last, and give one row for each copy."""
    arrays = tuple(np.atleast_1d(array) for array in arrays)
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    joined = np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], -1)
    return joined.reshape(int(np.prod(shape)), joined.shape[-1])


class _Pattern:
    """Where listed entries fall among a sparse matrix's nonzeros. Repeated ones add up."""

    def __init__(self, shape: tuple[int, int], rows: list[Array], columns: list[Array]) -> None:
        keys = np.concatenate(columns, None) * max(shape[0], 1) + np.concatenate(rows, None)
        unique, self._places = np.unique(keys, return_inverse=True)
        self.columns, self.rows = np.divmod(unique, max(shape[0], 1))
        starts = np.searchsorted(self.columns, np.arange(shape[1] + 1))
        self.sparsity = ca.Sparsity(*shape, starts.tolist(), self.rows.tolist())

    def gather(self, values: list[Array]) -> Array:
        return np.bincount(self._places, np.concatenate(values, None), len(self.rows))


def _triplet(batch: Batch) -> tuple[Array, Array]:
    rows, columns = batch.function.sparsity_out(0).get_triplet()
    return np.array(rows, int), np.array(columns, int)


class BlockNlp:
    """IPOPT sees each variable and constraint divided by its size."""

    def __init__(self, blocks: list[Block], sizes: Array, clock: Clock) -> None:
        self._blocks = blocks
        self._sizes = sizes
        self._clock = clock
        self._ends = np.cumsum([0, *(np.prod(block.shape) for block in blocks)])
        self._row_sizes = self._of_rows("sizes")
        self.undefined_at: Array | None = None  # This is the last point that gave a NaN.
        self._last: dict[str, tuple[bytes, Any]] = {}

        derivatives, curvatures = (
            [_triplet(getattr(block.piece, name)) for block in blocks]
            for name in ("jacobian", "hessian")
        )
        pairs = zip(blocks * 2, derivatives + curvatures, strict=True)
        if (count := sum(len(b.variables) * len(rows) for b, (rows, _) in pairs)) > MAX_NONZEROS:
            raise ValueError(
                f"This problem's derivatives have {count:,} entries, and the limit is "
                f"{MAX_NONZEROS:,}. Use fewer nodes or intervals."
            )
        self._in_objective = [rows == 0 for rows, _ in derivatives]
        rows, columns, in_gradient = [], [], []
        for block, first, (row, column) in zip(blocks, self._ends, derivatives, strict=False):
            starts = first + np.arange(block.shape[0])[:, None] * block.shape[1]
            rows.append(starts + row[row > 0] - 1)
            columns.append(block.variables[:, column[row > 0]])
            in_gradient.append(block.variables[:, column[row == 0]])
        self._in_gradient = np.concatenate(in_gradient, None)
        self._jacobian = _Pattern((int(self._ends[-1]), len(sizes)), rows, columns)
        clock.check()
        both = [b.variables[:, np.array(c)] for b, c in zip(blocks, curvatures, strict=True)]
        rows, columns = [each.min(1) for each in both], [each.max(1) for each in both]
        self._hessian = _Pattern((len(sizes), len(sizes)), rows, columns)

    def _of_rows(self, name: str) -> Array:
        parts = [np.broadcast_to(getattr(block, name), block.shape) for block in self._blocks]
        return np.concatenate(parts, None).astype(float)

    def split_into_blocks(self, rows: Array) -> list[Array]:
        parts = np.split(rows, self._ends[1:-1])
        return [part.reshape(block.shape) for part, block in zip(parts, self._blocks, strict=True)]

    def _evaluate(self, name: str, scaled: Array, factors: Any = None) -> list[Array]:
        if factors is None and self._last.get(name, [None])[0] == scaled.tobytes():
            return list(self._last[name][1])
        z = scaled * self._sizes
        results = []
        for k, block in enumerate(self._blocks):
            extra = [] if factors is None else [factors[k]]
            results += getattr(block.piece, name)(z[block.variables], block.constants, *extra)
        if not all(np.isfinite(result).all() for result in results):
            self.undefined_at = z
        self._last[name] = scaled.tobytes(), results
        return results

    def _values(self, scaled: Array, *_: Array) -> tuple[float, Array]:
        values = self._evaluate("values", scaled)
        terms = (np.sum(b.weights * v[:, 0]) for b, v in zip(self._blocks, values, strict=True))
        return sum(terms), np.concatenate([v[:, 1:] for v in values], None) / self._row_sizes

    def _gradient(self, scaled: Array, *_: Array) -> tuple[float, Array]:
        parts = zip(
            self._blocks, self._evaluate("jacobian", scaled), self._in_objective, strict=True
        )
        derivatives = [
            np.reshape(block.weights, (-1, 1)) * each[:, in_objective]
            for block, each, in_objective in parts
        ]
        gradient = np.bincount(self._in_gradient, np.concatenate(derivatives, None), len(scaled))
        return self._values(scaled)[0], gradient * self._sizes

    def _constraint_jacobian(self, scaled: Array, *_: Array) -> tuple[Array, Array]:
        parts = zip(self._evaluate("jacobian", scaled), self._in_objective, strict=True)
        pattern = self._jacobian
        derivatives = pattern.gather([each[:, ~in_objective] for each, in_objective in parts])
        derivatives = derivatives * self._sizes[pattern.columns] / self._row_sizes[pattern.rows]
        return self._values(scaled)[1], derivatives

    def _curvature(self, scaled: Array, _: Array, share: Array, multipliers: Array) -> list[Array]:
        parts = zip(
            self._blocks, self.split_into_blocks(multipliers / self._row_sizes), strict=True
        )
        factors = [copies(np.reshape(share * b.weights, (-1, 1)), each) for b, each in parts]
        pattern = self._hessian
        entries = pattern.gather(self._evaluate("hessian", scaled, factors))
        return [entries * self._sizes[pattern.rows] * self._sizes[pattern.columns]]

    def solve(self, start: Array, bounds: Array, options: Mapping[str, Any]) -> Outcome:
        """Variables and multipliers are in the problem's own units."""
        driver = Driver(self._clock.deadline)
        count = len(start)
        rows = len(self._row_sizes)
        scalar, vector, column = (ca.Sparsity.dense(size) for size in (1, count, rows))
        derivatives = {
            "grad_f": driver.sparse([count, 0], [scalar, vector], self._gradient),
            "jac_g": driver.sparse(
                [count, 0], [column, self._jacobian.sparsity], self._constraint_jacobian
            ),
            "hess_lag": driver.sparse(
                [count, 0, 1, rows], [self._hessian.sparsity], self._curvature
            ),
            "no_nlp_grad": True,
        }
        x = ca.MX.sym("x", count)
        f, g = driver.sparse([count], [scalar, column], self._values)(x)
        arguments = {
            "x0": start / self._sizes,
            "lbx": bounds[0] / self._sizes,
            "ubx": bounds[1] / self._sizes,
            "lbg": self._of_rows("low"),
            "ubg": self._of_rows("high"),
        }
        nlp = {"x": x, "f": f, "g": g}
        outcome = run_until_deadline(driver, nlp, arguments, options, derivatives)
        variables = (outcome.variables * self._sizes).clip(*bounds)
        multipliers = np.resize(outcome.multipliers, rows) / self._row_sizes
        return replace(outcome, variables=variables, multipliers=multipliers)


def run_until_deadline(
    driver: Driver,
    nlp: Mapping[str, Any],
    arguments: Mapping[str, Any],
    options: Mapping[str, Any],
    derivatives: Mapping[str, Any] | None = None,
) -> Outcome:
    """Run IPOPT. If time runs out within an evaluation, end with the last iterate."""
    latest = arguments["x0"]
    iterations = -1

    def keep(iterate: Array) -> None:
        nonlocal latest, iterations
        latest = iterate
        iterations = iterations + 1

    try:
        return driver.run(nlp, arguments, options, keep, derivatives)
    except OutOfTime:
        return Outcome(latest, np.zeros(0), "time_budget", "", max(iterations, 0))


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
