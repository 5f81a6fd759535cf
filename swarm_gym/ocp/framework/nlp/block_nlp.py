"""An NLP made of many copies of a few small functions, with derivatives put together here.

CasADi could differentiate the whole, but neither that nor one evaluation of it can be stopped at
a deadline, and its time and memory grow with the number of copies.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.deadline import Clock, OutOfTime
from swarm_gym.ocp.framework.nlp.ipopt import Driver, Outcome
from swarm_gym.ocp.framework.problem.batches import Batch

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
