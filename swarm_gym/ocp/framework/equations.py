"""A `Problem` as CasADi functions."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array, whole
from swarm_gym.common.symbols import NUMBER_FROM_SYMBOL, UnknownParameter, on_symbols
from swarm_gym.ocp.framework.deadline import Batch, Clock
from swarm_gym.ocp.framework.definition import ARGUMENTS, Problem

_JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}


class Term:
    """A cost or some constraints, as a function of (x, u, t, θ)."""

    def __init__(
        self, symbols: list[Any], rows: Sequence[tuple[str, Any, bool]], clock: Clock
    ) -> None:
        """Each row has the name of the user's function, an expression, and if it is an equality."""
        self.names = [name for name, _, _ in rows]
        self.is_equality = np.array([equal for _, _, equal in rows], bool)
        self.expression = ca.vertcat(ca.SX(0, 1), *(row for _, row, _ in rows))
        self.function = ca.Function("term", symbols, [self.expression])
        self.values = Batch(self.function, clock)
        variables = ca.vertcat(*symbols[:2])
        sizes = ca.SX.sym("sizes", variables.numel())
        sensitivity = ca.densify(ca.fabs(ca.jacobian(self.expression, variables)) @ sizes)
        # How far each row moves, to first order, when states and controls move by `sizes`.
        self.sensitivity = Batch(
            ca.Function("sensitivity", [*symbols, sizes], [sensitivity]), clock
        )

    def __len__(self) -> int:
        return len(self.names)

    def excess(self, values: Array) -> Array:
        """By how much each row is broken."""
        return np.where(self.is_equality, np.abs(values), values.clip(0))


class Equations:
    """The user's functions, traced once. `parameters` names the columns of θ."""

    def __init__(self, problem: Problem, parameters: Sequence[str], clock: Clock) -> None:
        self.problem = problem
        self.parameters = list(parameters)
        self.clock = clock
        p = ca.SX.sym("theta", len(parameters))
        t = ca.SX.sym("t")
        theta = Theta(zip(parameters, p.elements(), strict=True))
        start = trace("initial_state", problem.initial_state, theta)
        self.states = whole("The number of states from initial_state", start.numel())
        self.controls = problem.bounds.shape[1]
        x, u = ca.SX.sym("x", self.states), ca.SX.sym("u", self.controls)
        self.symbols = [x, u, t, p]
        self.traced = {"initial_state": start}

        timed = [t] if takes_time(problem.dynamics) else []
        flow = self._trace("dynamics", self.states, x, u, theta, *timed)
        running = self._trace("running_cost", 1, x, u, t, theta)
        terminal = self._trace("terminal_cost", 1, x, theta)
        self.start = Batch(ca.Function("start", [p], [start]), clock)
        self.rates = ca.Function("rates", self.symbols, [flow, running])
        self.running = self._term([("running_cost", running, False)])
        self.terminal = self._term([("terminal_cost", terminal, False)])

        self.target = self._term(
            self._rows("terminal_constraint", x, theta) + self._rows("terminal_equality", x, theta)
        )
        on_control = self._rows("control_constraint", u)
        on_path: list[tuple[str, Any, bool]] = []
        for row in self._rows("path_constraint", x, u, t, theta):
            (on_path if ca.depends_on(row[1], ca.vertcat(x, t, p)) else on_control).append(row)
        self.admissible = self._term(on_control)
        self.path = self._term(on_path)
        if self.path.is_equality.any():
            raise ValueError(
                "path_constraint holds `==`, which a control that is held over each interval "
                "cannot keep at all times. Give two inequalities, or eliminate a variable."
            )
        # The path's rows that hold the control itself.
        self.mixed = np.flatnonzero([ca.depends_on(row, u) for _, row, _ in on_path])
        self._refuse_unused(p)

        costate = ca.SX.sym("costate", self.states)
        weight = ca.SX.sym("weight")
        weighted = ca.dot(costate, flow) + weight * running
        inputs = [*self.symbols, costate, weight]
        self.hamiltonian = Batch(ca.Function("hamiltonian", inputs, [weighted]), clock)

    def _trace(self, name: str, size: int | None, *arguments: Any) -> Any:
        if not (function := getattr(self.problem, name)):
            return ca.SX.zeros(size or 0)
        column = self.traced[name] = trace(name, function, *arguments)
        if size not in (None, column.numel()):
            raise ValueError(f"{name} must return {size} value(s), got {column.numel()}.")
        return column

    def _rows(self, name: str, *arguments: Any) -> list[tuple[str, Any, bool]]:
        column = self._trace(name, None, *arguments)
        rows = constraint_rows(name, column, ca.vertcat(*self.symbols[:2]))
        self.traced[name] = ca.vertcat(ca.SX(0, 1), *(row for row, _ in rows))
        return [(name, row, equal) for row, equal in rows]

    def _term(self, rows: list[tuple[str, Any, bool]]) -> Term:
        return Term(self.symbols, rows, self.clock)

    def _refuse_unused(self, p: Any) -> None:
        everything = ca.vertcat(*self.traced.values())
        for name, symbol in zip(self.parameters, p.elements(), strict=True):
            if name not in self.problem.priors and not ca.depends_on(everything, symbol):
                raise ValueError(f"samples has {name!r}, which the problem does not use.")

    def batch(self, expression: Any) -> Batch:
        """An expression as a function of (x, u, t, θ)."""
        return Batch(ca.Function("batch", self.symbols, [ca.densify(expression)]), self.clock)

    @property
    def constrains_states(self) -> bool:
        return bool(self.path or self.target)

    @cached_property
    def can_jump(self) -> bool:
        """Whether the dynamics or the running cost hold an operation that is not continuous."""
        count = self.rates.n_instructions()
        return any(self.rates.instruction_id(k) in _JUMPS for k in range(count))

    @cached_property
    def linearised(self) -> Batch:
        """∂f/∂x times a direction."""
        x = self.symbols[0]
        direction = ca.SX.sym("direction", self.states)
        product = ca.densify(ca.jtimes(self.traced["dynamics"], x, direction))
        return Batch(ca.Function("linearised", [*self.symbols, direction], [product]), self.clock)


class Theta(dict[str, Any]):
    """The parameters' symbols."""

    def __missing__(self, name: str) -> Any:
        raise UnknownParameter(f" uses theta[{name!r}], but the prior has only {list(self)}.")


def takes_time(dynamics: Callable[..., Any]) -> bool:
    """Whether a fourth argument is time. One such as `k=2` only binds a constant."""
    try:
        parameters = inspect.signature(dynamics).parameters.values()
    except (TypeError, ValueError):
        return False
    fourth = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][3:4]
    return any(p.default is p.empty or p.name in ("t", "time") for p in fourth)


def trace(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """What the user's function `name` returns for symbols, as a dense column."""
    with on_symbols(name, ARGUMENTS[name] + ", t" * (name == "dynamics" and len(arguments) == 4)):
        column = _column(function(*arguments))
    graph = ca.Function("graph", ca.symvar(column), [column])
    constants = (k for k in range(graph.n_instructions()) if graph.instruction_id(k) == ca.OP_CONST)
    if any(math.isnan(graph.instruction_constant(k)) for k in constants):
        raise ValueError(f"{name} {NUMBER_FROM_SYMBOL}")
    return column


def _column(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim:
        value = list(value.ravel(order="F"))
    if isinstance(value, list | tuple):
        return ca.vertcat(ca.SX(0, 1), *map(_column, value))
    if value is None:
        raise TypeError("it returned None")
    return ca.densify(ca.vec(ca.SX(value)))


def constraint_rows(name: str, column: Any, variables: Any) -> list[tuple[Any, bool]]:
    """Each constraint as an expression, and whether that must be zero rather than at most zero."""
    rows = [row for element in column.elements() for row in _obeyed(name, element)]
    for row, _ in rows:
        if row.is_constant() and float(row) > 0:
            raise ValueError(
                f"{name} holds the constant {float(row):g}, which no control can change. "
                "A comparison that is always true becomes 1; leave it out."
            )
        if ca.depends_on(row, variables) and ca.gradient(row, variables).is_zero():
            raise ValueError(
                f"{name} holds a value that only jumps, as `!=`, logic_or and arithmetic on a "
                "comparison do, so no solver can follow it. Return a <= b, a >= b or a == b."
            )
    return rows


def _obeyed(name: str, element: Any) -> Iterator[tuple[Any, bool]]:
    if element.is_op(ca.OP_AND) and all(_is_comparison(element.dep(side)) for side in (0, 1)):
        yield from _obeyed(name, element.dep(0))
        yield from _obeyed(name, element.dep(1))
    elif element.is_op(ca.OP_LE) or element.is_op(ca.OP_LT) or element.is_op(ca.OP_EQ):
        if _is_comparison(element.dep(0)) or _is_comparison(element.dep(1)):
            raise ValueError(f"{name} compares a comparison. List them one by one.")
        if element.is_op(ca.OP_EQ) or not (
            _is(element.dep(0), -math.inf) or _is(element.dep(1), math.inf)
        ):
            yield element.dep(0) - element.dep(1), element.is_op(ca.OP_EQ)
    elif _is_comparison(element):
        raise ValueError(
            f"{name} holds `!=`, logic_or or logic_not, which no solver can follow. "
            "Return a <= b, a >= b or a == b."
        )
    else:
        yield element, name == "terminal_equality"


def _is(element: Any, value: float) -> bool:
    return bool(element.is_constant() and float(element) == value)


def _is_comparison(element: Any) -> bool:
    operations = ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT
    return any(element.is_op(operation) for operation in operations)
