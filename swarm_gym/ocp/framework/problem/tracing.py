"""Calling the user's functions on symbols, and reading what they return."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.symbols import NUMBER_FROM_SYMBOL, UnknownParameter, on_symbols
from swarm_gym.ocp.framework.problem.definition import ARGUMENTS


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
