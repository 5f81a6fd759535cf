"""A user's function as it is stored: a list of steps, from a fixed table of operations."""

import math
import reprlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from swarm_gym.common.checks import choices, number, one_of
from swarm_gym.common.symbols import NUMBER_FROM_SYMBOL, UnknownParameter, on_symbols

MAX_STEPS = 1_000
LARGEST_NUMBER = 1e30  # Even float32 holds this.

# The terms, and what each is a function of besides θ.
TERMS = {
    "between_attackers": ("d", "dv", "r"),
    "from_defender": ("d", "dv", "r"),
    "alone": ("x", "v"),
}
DAMAGE = "damage"
INPUTS = TERMS | {DAMAGE: ("r",)}
# A file's key for the outputs, by their number. A term gives a vector, and a damage law a number.
_OUTPUT_KEYS = {3: "force", 1: "value"}

# Under CasADi's names, with the number of arguments.
ARITIES = {
    **dict.fromkeys(["add", "sub", "mul", "div", "pow", "fmin", "fmax", "hypot", "atan2"], 2),
    **dict.fromkeys(["lt", "le", "eq", "ne", "and", "or", "if_else_zero"], 2),
    **dict.fromkeys(["neg", "inv", "sq", "twice", "sqrt", "fabs", "sign", "not"], 1),
    **dict.fromkeys(["exp", "expm1", "log", "log1p", "erf", "sinh", "cosh", "tanh"], 1),
    **dict.fromkeys(["sin", "cos", "tan", "asin", "acos", "atan"], 1),
}

Step: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True, repr=False)
class Formula:
    """A step is an operation and the indices of earlier steps, or else a value.

    The values are ("number", 2.0), ("theta", name), ("r",), and an axis of a vector, as ("d", 0).
    `outputs` has the indices of the steps that are the result.
    """

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __repr__(self) -> str:
        return f"<formula of {len(self.steps)} steps>"

    def to_table(self) -> dict[str, Any]:
        steps = [list(step) for step in self.steps]
        return {"steps": steps, _OUTPUT_KEYS[len(self.outputs)]: list(self.outputs)}


Function: TypeAlias = Callable[..., Any] | Formula | Mapping[str, Any]


def _signature(term: str) -> str:
    return "r, sigma" if term == DAMAGE else ", ".join([*TERMS[term], "theta"])


def read_formula(term: str, content: Function, parameters: Collection[str]) -> Formula:
    """Trace a function, or check a stored formula, which may come from anywhere."""
    content = _trace(term, content, parameters) if callable(content) else content
    content = content.to_table() if isinstance(content, Formula) else content
    count = 1 if term == DAMAGE else 3
    key = _OUTPUT_KEYS[count]
    is_table = isinstance(content, Mapping) and content.keys() == {"steps", key}
    if not (is_table and isinstance(content["steps"], list | tuple)):
        raise ValueError(
            f"{term} must be a function of ({_signature(term)}), or a stored formula "
            f"with lists of steps and {key}, got {reprlib.repr(content)}."
        )
    steps, outputs = content["steps"], content[key]
    _check_length(term, len(steps))
    if not _are_indices(outputs, count, len(steps)):
        raise ValueError(f"The {key} of {term} must list {count} of its steps, got {outputs}.")
    checked = (_checked_step(term, step, index, parameters) for index, step in enumerate(steps))
    return Formula(tuple(checked), tuple(outputs))


def _check_length(term: str, steps: int) -> None:
    if steps > MAX_STEPS:
        raise ValueError(f"{term} has {steps:,} operations, past the limit of {MAX_STEPS:,}.")


def _checked_step(term: str, step: Any, index: int, parameters: Collection[str]) -> Step:
    what = f"Step {index} of {term}"
    match step:
        case ["number", value]:
            return "number", number(what, value, -LARGEST_NUMBER, LARGEST_NUMBER)
        case ["theta", name]:
            return "theta", one_of(f"{term} parameter", name, parameters)
        case [str(name), *reads] if name in ARITIES and _are_indices(reads, ARITIES[name], index):
            return name, *reads
        case ["r"] if "r" in INPUTS[term]:
            return ("r",)
        case [name, int(axis)] if name in INPUTS[term] and name != "r" and 0 <= axis < 3:
            return name, axis
    raise ValueError(f"{what}, {step}, is neither an argument nor an operation on earlier steps.")


def _are_indices(values: Any, count: int, end: int) -> bool:
    listed = isinstance(values, list | tuple) and len(values) == count
    return listed and all(type(value) is int and 0 <= value < end for value in values)


class _Theta(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise UnknownParameter(f": Unknown parameter {name!r}.{choices(name, self)}")

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]  # A default would hide a misspelling.


def _trace(term: str, function: Callable[..., Any], parameters: Collection[str]) -> Formula:
    """Call a function once on CasADi symbols, and list the operations that it did."""
    import casadi as ca  # It is slow to import, and a stored formula needs none.

    def as_symbols(value: Any) -> Any:
        if value is None:
            raise TypeError("it returned None")
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(value, list | tuple):
            return ca.vertcat(ca.SX(0, 1), *(ca.vec(as_symbols(part)) for part in value))
        return ca.SX(value)

    inputs = {name: ca.SX.sym(name, 1 if name == "r" else 3) for name in INPUTS[term]}
    theta = {name: ca.SX.sym("theta") for name in parameters}
    copies = [ca.SX(each) for each in inputs.values()]  # It may assign to d[2].
    with on_symbols(term, _signature(term)):
        result = as_symbols(function(*copies, theta["sigma"] if term == DAMAGE else _Theta(theta)))
    _check_shape(term, result)
    symbols = [*inputs.values(), *theta.values()]
    graph = ca.Function("term", symbols, [ca.densify(ca.vec(result))], {"allow_free": True})
    if graph.has_free():
        raise ValueError(f"{term} uses symbols that are not its arguments: {graph.get_free()}.")
    _check_length(term, graph.n_instructions() - result.numel())
    values: list[list[Step]] = [
        [(name,)] if name == "r" else [(name, axis) for axis in range(3)] for name in inputs
    ]
    values += [[("theta", name)] for name in theta]
    names = {code: name[3:].lower() for name, code in vars(ca).items() if name.startswith("OP_")}
    return _listed(term, graph, values, names | {ca.OP_CONSTPOW: "pow"})


def _check_shape(term: str, result: Any) -> None:
    if term == DAMAGE:
        if not result.is_scalar():
            raise ValueError(f"damage must return one number, but returned shape {result.shape}.")
    elif result.shape not in ((3, 1), (1, 3)):
        got = "a scalar" if result.is_scalar() else f"shape {result.shape}"
        hint = f" Multiply it by a direction, such as {INPUTS[term][0]}." * result.is_scalar()
        raise ValueError(f"{term} must return a 3-vector, but returned {got}.{hint}")


def _listed(term: str, graph: Any, inputs: list[list[Step]], names: dict[int, str]) -> Formula:
    steps: dict[Step, int] = {}
    registers: dict[int, int] = {}  # CasADi reuses them
    outputs = [0] * graph.numel_out()
    for k in range(graph.n_instructions()):
        name = names[graph.instruction_id(k)]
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
