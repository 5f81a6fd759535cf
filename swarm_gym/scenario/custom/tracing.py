"""Calls a user's function once, on CasADi symbols, and lists the operations that it did."""

import math
from collections.abc import Callable, Collection
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import one_of
from swarm_gym.common.symbols import NUMBER_FROM_SYMBOL, UnknownParameter, on_symbols
from swarm_gym.scenario.custom.formula import (
    ARITIES,
    DAMAGE,
    INPUTS,
    Formula,
    check_length,
    signature,
)

_NAMES = {code: name[3:].lower() for name, code in vars(ca).items() if name.startswith("OP_")}
_NAMES[ca.OP_CONSTPOW] = "pow"


class _Theta(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        if not self:
            raise UnknownParameter(f": Unknown parameter {name!r}. The model's prior is empty.")
        try:
            one_of("parameter", name, self)
        except ValueError as error:
            raise UnknownParameter(f": {error}") from None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]  # A default would hide a misspelling.


def trace(term: str, function: Callable[..., Any], parameters: Collection[str]) -> Formula:
    """What it returns has yet to be checked by `read_formula`."""
    inputs = {name: ca.SX.sym(name, 1 if name == "r" else 3) for name in INPUTS[term]}
    theta = {name: ca.SX.sym("theta") for name in parameters}
    copies = [ca.SX(each) for each in inputs.values()]  # It may assign to d[2].
    with on_symbols(term, signature(term)):
        result = _as_symbols(function(*copies, theta["sigma"] if term == DAMAGE else _Theta(theta)))
    _check_shape(term, result)
    symbols = [*inputs.values(), *theta.values()]
    graph = ca.Function("term", symbols, [ca.densify(ca.vec(result))], {"allow_free": True})
    if graph.has_free():
        raise ValueError(f"{term} uses symbols that are not its arguments: {graph.get_free()}.")
    check_length(term, graph.n_instructions() - result.numel())
    values: list[list[tuple[Any, ...]]] = [
        [(name,)] if name == "r" else [(name, axis) for axis in range(3)] for name in inputs
    ]
    return _listed(term, graph, values + [[("theta", name)] for name in theta])


def _check_shape(term: str, result: Any) -> None:
    if term == DAMAGE:
        if not result.is_scalar():
            raise ValueError(f"damage must return one number, but returned shape {result.shape}.")
    elif result.shape not in ((3, 1), (1, 3)):
        got = "a scalar" if result.is_scalar() else f"shape {result.shape}"
        hint = f" Multiply it by a direction, such as {INPUTS[term][0]}." * result.is_scalar()
        raise ValueError(f"{term} must return a 3-vector, but returned {got}.{hint}")


def _as_symbols(value: Any) -> Any:
    if value is None:
        raise TypeError("it returned None")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ca.vertcat(ca.SX(0, 1), *(ca.vec(_as_symbols(part)) for part in value))
    return ca.SX(value)


def _listed(term: str, graph: Any, inputs: list[list[tuple[Any, ...]]]) -> Formula:
    steps: dict[tuple[Any, ...], int] = {}
    registers: dict[int, int] = {}  # CasADi reuses them
    outputs = [0] * graph.numel_out()
    for k in range(graph.n_instructions()):
        name = _NAMES[graph.instruction_id(k)]
        reads, writes = graph.instruction_input(k), graph.instruction_output(k)
        if name == "output":
            outputs[writes[1]] = registers[reads[0]]
            continue
        if name == "input":
            step = inputs[reads[0]][reads[1]]
        elif name == "const":
            step = "number", graph.instruction_constant(k)
            if math.isnan(step[1]):
                raise ValueError(f"{term} {NUMBER_FROM_SYMBOL}")
        elif name in ARITIES:
            step = name, *(registers[read] for read in reads)
        else:
            raise ValueError(
                f"{term} uses {name}, which is not supported. These are: {', '.join(ARITIES)}."
            )
        registers[writes[0]] = steps.setdefault(step, len(steps))
    return Formula(tuple(steps), tuple(outputs))
