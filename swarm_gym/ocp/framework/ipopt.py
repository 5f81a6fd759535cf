"""The one way that IPOPT is run: with a deadline, Ctrl-C, and honest statuses."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array

_MAX_NONZEROS = 30_000_000
_STATUSES = {
    "Solve_Succeeded": "converged",
    "Solved_To_Acceptable_Level": "acceptable",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "Maximum_WallTime_Exceeded": "time_budget",
    "Search_Direction_Becomes_Too_Small": "stalled",
    "Error_In_Step_Computation": "stalled",
    "Restoration_Failed": "stalled",
    "Infeasible_Problem_Detected": "infeasible",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    variables: Array
    multipliers: Array
    status: str
    ipopt_status: str
    iterations: int


class _PythonFunction(ca.Callback):
    def __init__(
        self, inputs: list[Any], output: Any, function: Callable[[Array], Any], jacobian: Any = None
    ) -> None:
        super().__init__()
        self._inputs = inputs
        self._output = output
        self._function = function
        self._jacobian = jacobian
        self.construct("python", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._output

    def eval(self, arguments: list[Any]) -> list[Any]:
        return [self._function(arguments[0].full().ravel())]

    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def get_jacobian(self, name: str, inames: Any, onames: Any, options: Any) -> Any:
        inputs = [ca.MX.sym("x", self._inputs[0]), ca.MX.sym("f")]
        return ca.Function(name, inputs, [self._jacobian(*inputs)], inames, onames, options)


def _remembering_last(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    cached = lru_cache(1)(lambda key: function(np.frombuffer(key).copy()))
    return lambda x: cached(x.tobytes())


class Driver:
    """CasADi swallows exceptions from Python callbacks, so they are held here and raised again."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._failure: BaseException | None = None
        self._alive: list[Any] = []  # CasADi does not own Python callbacks

    def _guarded(self, function: Callable[[Any], Any], fallback: Any) -> Callable[[Any], Any]:
        def guarded(x: Any) -> Any:
            if self._failure is None:
                try:
                    return function(x)
                except BaseException as error:  # noqa: BLE001 (raised again by `run`)
                    self._failure = error
            return fallback

        return guarded

    def external(self, size: int, evaluate: Callable[[Array], tuple[float, Array]]) -> Any:
        """A CasADi function from a Python one that returns a value and its gradient."""
        both = _remembering_last(evaluate)
        vector = ca.Sparsity.dense(size)
        scalar = ca.Sparsity.scalar()
        gradient = self._guarded(lambda x: both(x)[1].reshape(1, -1), np.zeros((1, size)))
        jacobian = _PythonFunction([vector, scalar], vector.T, gradient)
        value = self._guarded(lambda x: both(x)[0], math.nan)
        self._alive += [jacobian, _PythonFunction([vector], scalar, value, jacobian)]
        return self._alive[-1]

    @contextmanager
    def _holding_interrupts(self) -> Iterator[None]:
        def hold(number: int, frame: Any) -> None:
            try:
                handlers[number](number, frame)
            except BaseException as error:  # noqa: BLE001 (raised again by `run`)
                self._failure = error

        handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    handlers[number] = handler
                    signal.signal(number, hold)
        try:
            yield
        finally:
            for each, handler in handlers.items():
                signal.signal(each, handler)

    def run(
        self,
        nlp: Mapping[str, Any],
        arguments: Mapping[str, Any],
        options: Mapping[str, Any],
        on_iterate: Callable[[Array], None] = lambda _: None,
        derivatives: Mapping[str, Any] | None = None,
    ) -> Outcome:
        """`nlp`, `arguments` and ready-made `derivatives` are CasADi's, and `options` IPOPT's."""

        def should_stop(x: Array) -> int:
            on_iterate(x)
            return int(time.monotonic() > self._deadline)

        inputs = [ca.Sparsity(0, 0)] * ca.nlpsol_n_out()
        inputs[0] = ca.Sparsity.dense(nlp["x"].numel())
        watcher = _PythonFunction(inputs, ca.Sparsity.scalar(), self._guarded(should_stop, 1))
        # With no file name, IPOPT does not read an ipopt.opt in the working directory.
        ipopt = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "option_file_name": ""}
        if self._deadline < math.inf:  # CasADi 3.7.0 skips the watcher in the restoration phase
            ipopt["max_wall_time"] = max(self._deadline - time.monotonic(), 1e-9)
        most = min(options.get("max_iter", 3000), 2**31 - 1)  # IPOPT counts in 32 bits.
        settings = {
            **(derivatives or {}),
            "ipopt": {**ipopt, **options, "max_iter": most},
            "iteration_callback": watcher,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        with self._holding_interrupts():
            solver = ca.nlpsol("solver", "ipopt", dict(nlp), settings)
            result = solver(**arguments)
        if self._failure is not None:
            raise self._failure
        stats = solver.stats()
        reported = stats["return_status"]
        variables, multipliers = (result[key].full().ravel() for key in ("x", "lam_g"))
        late = time.monotonic() > self._deadline
        status = "time_budget" if late else _STATUSES.get(reported, "failed")
        return Outcome(variables, multipliers, status, reported, stats.get("iter_count", 0))


class Piece:
    """A term of the objective and then some constraints, from variables and constants."""

    def __init__(self, variables: Any, constants: Any, outputs: Any) -> None:
        self._inputs = [variables, constants]
        self._outputs = outputs
        self.values = ca.Function("values", self._inputs, [ca.densify(outputs)])

    @cached_property
    def jacobian(self) -> Any:
        return ca.Function("slopes", self._inputs, [ca.jacobian(self._outputs, self._inputs[0])])

    @cached_property
    def hessian(self) -> Any:
        factors = type(self._outputs).sym("factors", self._outputs.numel())
        hessian = ca.hessian(ca.dot(factors, self._outputs), self._inputs[0])[0]
        return ca.Function("curves", [*self._inputs, factors], [hessian])

    @property
    def entries(self) -> int:
        return int(self.jacobian.nnz_out() + self.hessian.sparsity_out(0).nnz_upper())


@dataclass(frozen=True, eq=False)
class Block:
    """Copies of a piece. `sizes`, `equal` and `high` broadcast to (copies, constraints)."""

    piece: Piece
    variables: Array  # (copies, the piece's variables): indices
    constants: Array
    weights: Any  # Each copy has this weight in the objective.
    sizes: Any = 1.0
    equal: Any = False  # Such a row is held above -high too.
    high: Any = 0.0

    def table(self) -> Array:
        """(4, outputs of all copies): the weight, size, `equal` and `high` of each."""
        table = np.zeros((4, len(self.variables), self.piece.values.nnz_out()))
        table[0, :, 0] = self.weights
        table[1, :, 1:], table[2, :, 1:], table[3, :, 1:] = self.sizes, self.equal, self.high
        return table.reshape(4, -1)

    def mapped(self, function: Any, z: Any, *others: Any) -> Any:
        """One of the piece's functions at each copy, side by side."""
        count = len(self.variables)
        inputs = z[self.variables.ravel().tolist()], _column(self.constants), *others
        outputs = function.map(count)(*(ca.reshape(a, a.numel() // count, count) for a in inputs))
        # CasADi leaves out an output that is always zero.
        return ca.project(outputs, ca.repmat(function.sparsity_out(0), 1, count))

    def diagonal(self, function: Any, z: Any, *others: Any) -> Any:
        """The same, along the diagonal of a matrix."""
        pattern = ca.kron(ca.Sparsity.diag(len(self.variables)), function.sparsity_out(0))
        return ca.sparsity_cast(self.mapped(function, z, *others), pattern)


def copies(*arrays: Any) -> Array:
    """Broadcast all but the last axes, join the last, and give one row for each copy."""
    arrays = tuple(np.atleast_1d(array) for array in arrays)
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    joined = np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], -1)
    return joined.reshape(int(np.prod(shape)), joined.shape[-1])


class BlockNlp:
    """An NLP of many copies of a few pieces. IPOPT sees each variable and row divided by its size.

    Each piece is differentiated once. To differentiate the whole NLP takes CasADi twice as long.
    """

    def __init__(self, blocks: list[Block], sizes: Array) -> None:
        if (count := sum(len(b.variables) * b.piece.entries for b in blocks)) > _MAX_NONZEROS:
            raise ValueError(
                f"This problem's derivatives have {count:,} entries, and the limit is "
                f"{_MAX_NONZEROS:,}. Use fewer nodes or intervals."
            )
        self._sizes = sizes
        self._alive: list[Any] = []
        self.undefined_at: Array | None = None  # This is the last point that gave a NaN.
        tables = [block.table() for block in blocks]
        weights, row_sizes, equal, high = np.hstack(tables)
        rows = np.flatnonzero(row_sizes)
        self._row_sizes = row_sizes[rows]
        self._row_bounds = {"lbg": np.where(equal, -high, -np.inf)[rows], "ubg": high[rows]}
        # These take IPOPT's variables to the copies' inputs, and their outputs to its rows.
        used = np.concatenate([block.variables for block in blocks], None)
        to_inputs = _picking(used, sizes[used], len(sizes))
        to_rows = _picking(rows, 1 / self._row_sizes, len(weights))
        to_objective = ca.sparsify(_column(weights).T)

        x, none = ca.MX.sym("x", len(sizes)), ca.MX.sym("p", 0)
        share, multipliers = ca.MX.sym("share"), ca.MX.sym("multipliers", len(rows))
        ends = np.cumsum([0, *(table.shape[1] for table in tables)]).tolist()
        factors = ca.vertsplit(ca.densify(to_objective.T * share + to_rows.T @ multipliers), ends)
        z = x * _column(sizes)
        values = self._once(x, ca.veccat(*(b.mapped(b.piece.values, z) for b in blocks)))
        slopes = ca.diagcat(*(b.diagonal(b.piece.jacobian, z) for b in blocks))
        jacobian = self._once(x, slopes @ to_inputs)
        curves = (b.diagonal(b.piece.hessian, z, f) for b, f in zip(blocks, factors, strict=True))
        hessian = ca.triu(to_inputs.T @ (ca.diagcat(*curves) @ to_inputs))
        self._nlp = {"x": x, "f": ca.densify(to_objective @ values), "g": to_rows @ values}
        self._derivatives = {  # IPOPT never asks these for the values, which come first.
            "grad_f": ca.Function("grad_f", [x, none], [0, ca.densify(to_objective @ jacobian).T]),
            "jac_g": ca.Function("jac_g", [x, none], [ca.MX(len(rows), 1), to_rows @ jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, none, share, multipliers], [hessian]),
            "no_nlp_grad": True,
        }

    def _once(self, x: Any, expression: Any) -> Any:
        """IPOPT asks for the objective and the constraints apart, but one evaluation gives both."""
        function = ca.Function("once", [x], [expression])

        @_remembering_last
        def evaluate(scaled: Array) -> Any:
            if not (values := function(_column(scaled))).is_regular():
                self.undefined_at = scaled * self._sizes
            return values

        self._alive.append(_PythonFunction([x.sparsity()], expression.sparsity(), evaluate))
        return self._alive[-1](x)

    def solve(
        self, start: Array, bounds: Array, options: Mapping[str, Any], deadline: float = math.inf
    ) -> Outcome:
        """Variables and multipliers are in the problem's own units."""
        low, high = bounds / self._sizes
        arguments = {"x0": start / self._sizes, "lbx": low, "ubx": high} | self._row_bounds
        arguments = {name: _column(values) for name, values in arguments.items()}
        found = Driver(deadline).run(self._nlp, arguments, options, derivatives=self._derivatives)
        variables = (found.variables * self._sizes).clip(*bounds)
        return replace(found, variables=variables, multipliers=found.multipliers / self._row_sizes)


def _column(array: Array) -> Any:
    return ca.DM(array.astype(float).ravel().tolist())  # CasADi reads a list faster than an array.


def _picking(columns: Array, factors: Array, width: int) -> Any:
    """A sparse matrix with one entry in each row."""
    pattern = ca.Sparsity(width, len(columns), list(range(len(columns) + 1)), columns.tolist())
    return ca.DM(pattern, _column(factors)).T
