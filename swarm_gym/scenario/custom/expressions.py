"""Expression graphs of a fixed table of operations, simplified as they are built.

Kernels, the symbolic model and the step test evaluate these. CasADi does not differentiate them,
since it makes 0 × ∞ a NaN: a drag |v| v would have no gradient at rest.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

# How often a value changes: once an episode, once for each pair, or with each axis too.
FIXED, SCALAR, AXIAL = range(3)
MAX_POWER = 32


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A value. Equal expressions are one object, so that each is computed once."""

    operation: str  # It is a key of OPERATIONS, "number" or "input".
    arguments: tuple["Node", ...] = ()
    value: Any = None  # This is a number's value, or an input's label.
    level: int = FIXED
    risky: bool = False  # It may be NaN or infinite where the inputs are not.
    power: int | None = None  # It is r to this power.
    is_squares: bool = False  # It is a sum of squares.

    def __add__(self, other: "Node | float") -> "Node":
        return _add(self, _node(other))

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -other

    def __rsub__(self, other: float) -> "Node":
        return number(other) - self

    def __mul__(self, other: "Node | float") -> "Node":
        return _multiply(self, _node(other))

    def __truediv__(self, other: "Node") -> "Node":
        return self * inverse(other)

    def __neg__(self) -> "Node":
        return self.arguments[0] if self.operation == "neg" else apply("neg", self)

    __radd__, __rmul__ = __add__, __mul__


class Operation(NamedTuple):
    compute: Callable[..., Any]  # This works in NumPy.
    # From the derivative in the result, the result and the arguments: those in the arguments.
    adjoint: Callable[..., Sequence[Node]]
    risky: bool = False


_nodes: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def number(value: float) -> Node:
    value = float(value) + 0.0
    return _nodes.setdefault(repr(value), Node("number", (), value, risky=not math.isfinite(value)))


def symbol(label: str, level: int, power: int | None = None) -> Node:
    return _nodes.setdefault(("input", label), Node("input", (), label, level, power=power))


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


ZERO = number(0)
ONE = number(1)
DISTANCE = symbol("r", SCALAR, 1)
NEARNESS = symbol("1/r", SCALAR, -1)


def apply(operation: str, *arguments: Node) -> Node:
    """An operation of the table, as it stands."""
    entry = OPERATIONS[operation]
    if all(each.operation == "number" for each in arguments):
        with np.errstate(all="ignore"):
            return number(entry.compute(*(np.float64(each.value) for each in arguments)))
    level = max(each.level for each in arguments)
    risky = entry.risky or any(each.risky for each in arguments)
    powers = [each.power for each in arguments if each.power is not None]
    power = sum(powers) if operation == "mul" and len(powers) == 2 else None
    is_squares = (operation == "mul" and arguments[0] is arguments[1]) or (
        operation == "add" and all(each.is_squares for each in arguments)
    )
    node = Node(operation, arguments, None, level, risky, power, is_squares)
    return _nodes.setdefault((operation, *map(id, arguments)), node)


# Signs move outwards, so that a pair's two forces share their work, and factors that do not depend
# on the axis are gathered, so that they are multiplied once.


def _add(a: Node, b: Node) -> Node:
    if ZERO in (a, b):
        return b if a is ZERO else a
    return -(-a + -b) if a.operation == "neg" else apply("add", a, b)


def _multiply(a: Node, b: Node) -> Node:
    if ZERO in (a, b):
        return ZERO
    if ONE in (a, b):
        return b if a is ONE else a
    a, b = (b, a) if a.level > b.level else (a, b)
    if a.operation == "neg":
        return -(-a * b)
    if b.operation == "neg":
        return -(a * -b)
    if _has_slower_factor(b) and a.level < b.level:
        return (a * b.arguments[0]) * b.arguments[1]
    return apply("mul", a, b)


def _has_slower_factor(node: Node) -> bool:
    return node.operation == "mul" and node.arguments[0].level < node.level


def inverse(a: Node) -> Node:
    if a.operation == "neg":
        return -inverse(-a)
    if a.power is not None and abs(a.power) <= MAX_POWER:
        return _whole_power(NEARNESS if a.power > 0 else DISTANCE, abs(a.power))
    return apply("inv", a)


def _whole_power(a: Node, exponent: int) -> Node:
    if exponent < 2:
        return a if exponent else ONE
    half = _whole_power(a, exponent // 2)
    return half * half * (a if exponent % 2 else ONE)


def power(a: Node, b: Node) -> Node:
    if b.operation != "number" or not (abs(b.value) <= MAX_POWER and (2 * b.value).is_integer()):
        return apply("pow", a, b)
    base = a if b.value >= 0 else inverse(a)
    if b.value.is_integer():
        return _whole_power(base, int(abs(b.value)))
    return _whole_power(apply("sqrt", base), int(abs(2 * b.value)))


def where(condition: Node, a: Node) -> Node:
    """`a` where the condition is not zero, and zero elsewhere, even if `a` is NaN there."""
    if ZERO in (condition, a):
        return ZERO
    if condition.operation == "number":
        return a
    if a.operation == "neg":
        return -where(condition, -a)
    if _has_slower_factor(a) and condition.level < a.level and not a.arguments[1].risky:
        return where(condition, a.arguments[0]) * a.arguments[1]
    return apply("where", condition, a)


def scaled(factor: Node, a: Node) -> Node:
    """The product, but zero wherever the factor is."""
    return where(factor, factor * a) if a.risky else factor * a


def sign(a: Node) -> Node:
    return apply("lt", ZERO, a) - apply("lt", a, ZERO)


def _smooth(
    compute: Callable[..., Any], *derivatives: Callable[..., Node], risky: bool = False
) -> Operation:
    return Operation(
        compute,
        lambda grad, *at: [scaled(grad, derivative(*at)) for derivative in derivatives],
        risky,
    )


def _either(first: Node, grad: Node) -> list[Node]:
    return [where(first, grad), where(1 - first, grad)]


def _root_derivative(root: Node, a: Node) -> Node:
    """A norm has a kink at zero, where every agent's speed starts, and 0 is a derivative of it."""
    return where(root if a.is_squares else ONE, 0.5 * inverse(root))


def _inverse_root(square: Node) -> Node:
    return inverse(apply("sqrt", square))


_erf = np.vectorize(math.erf, [float])

OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, lambda grad, f, a, b: [grad, grad]),
    "neg": Operation(np.negative, lambda grad, f, a: [-grad]),
    "lt": Operation(lambda a, b: 1.0 * (a < b), lambda *_: [ZERO, ZERO]),
    "le": Operation(lambda a, b: 1.0 * (a <= b), lambda *_: [ZERO, ZERO]),
    "where": Operation(
        lambda c, a: np.where(c != 0, a, 0.0), lambda grad, f, c, a: [ZERO, where(c, grad)]
    ),
    "fmin": Operation(np.fmin, lambda grad, f, a, b: _either(apply("le", a, b), grad)),
    "fmax": Operation(np.fmax, lambda grad, f, a, b: _either(apply("le", b, a), grad)),
    "mul": _smooth(np.multiply, lambda f, a, b: b, lambda f, a, b: a),
    "inv": _smooth(np.reciprocal, lambda f, a: -(f * f), risky=True),
    "fabs": _smooth(np.abs, lambda f, a: sign(a)),
    "sqrt": _smooth(np.sqrt, _root_derivative, risky=True),
    "pow": _smooth(
        np.power,
        lambda f, a, b: b * power(a, b - 1),
        lambda f, a, b: scaled(f, apply("log", a)),
        risky=True,
    ),
    "exp": _smooth(np.exp, lambda f, a: f, risky=True),
    "expm1": _smooth(np.expm1, lambda f, a: f + 1, risky=True),
    "log": _smooth(np.log, lambda f, a: inverse(a), risky=True),
    "log1p": _smooth(np.log1p, lambda f, a: inverse(a + 1), risky=True),
    "erf": _smooth(_erf, lambda f, a: 2 / math.sqrt(math.pi) * apply("exp", -(a * a))),
    "sin": _smooth(np.sin, lambda f, a: apply("cos", a)),
    "cos": _smooth(np.cos, lambda f, a: -apply("sin", a)),
    "tan": _smooth(np.tan, lambda f, a: 1 + f * f),
    "asin": _smooth(np.arcsin, lambda f, a: _inverse_root(1 - a * a), risky=True),
    "acos": _smooth(np.arccos, lambda f, a: -_inverse_root(1 - a * a), risky=True),
    "atan": _smooth(np.arctan, lambda f, a: inverse(1 + a * a)),
    "atan2": _smooth(
        np.arctan2, lambda f, a, b: b / (a * a + b * b), lambda f, a, b: -a / (a * a + b * b)
    ),
    "sinh": _smooth(np.sinh, lambda f, a: apply("cosh", a), risky=True),
    "cosh": _smooth(np.cosh, lambda f, a: apply("sinh", a), risky=True),
    "tanh": _smooth(np.tanh, lambda f, a: 1 - f * f),
}


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """Every node that the outputs need, each after its arguments."""
    done: dict[Node, None] = {}
    waiting = list(outputs)[::-1]
    while waiting:
        if missing := [each for each in waiting[-1].arguments if each not in done]:
            waiting += missing[::-1]
        else:
            done[waiting.pop()] = None
    return list(done)


def pulled_back(seeds: Sequence[tuple[Node, Node]], inputs: Iterable[Node]) -> list[Node]:
    """The derivative of Σ seed × output in each input, for pairs (output, seed)."""
    grads: dict[Node, Node] = {}
    for output, seed in seeds:
        grads[output] = grads.get(output, ZERO) + seed
    for node in reversed(in_order(grads)):
        if node.arguments:
            changes = OPERATIONS[node.operation].adjoint(grads[node], node, *node.arguments)
            for argument, change in zip(node.arguments, changes, strict=True):
                grads[argument] = grads.get(argument, ZERO) + change
    through_nearness = grads.get(NEARNESS, ZERO) * (NEARNESS * NEARNESS)
    grads[DISTANCE] = grads.get(DISTANCE, ZERO) - through_nearness
    return [grads.get(each, ZERO) for each in inputs]


def _in_numpy(node: Node, *arguments: Any) -> Any:
    if node.operation == "number":
        return np.float64(node.value)
    return OPERATIONS[node.operation].compute(*arguments)


def evaluate(
    outputs: Sequence[Node], given: Mapping[Node, Any], compute: Callable[..., Any] = _in_numpy
) -> list[Any]:
    """The outputs' values, with `compute(node, *its arguments' values)` for what is not given."""
    values = dict(given)
    with np.errstate(all="ignore"):
        for node in in_order(outputs):
            if node not in values:
                values[node] = compute(node, *(values[each] for each in node.arguments))
    return [values[output] for output in outputs]
