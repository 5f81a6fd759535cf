"""What a stored formula means: its force as expressions, and where that force jumps.

A range test compares `r` itself with something that only θ decides. A ramp spreads those, as it
does in the built-in models. Any other comparison has no known scale, and stays a jump.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

from swarm_gym.scenario.custom import expressions as e
from swarm_gym.scenario.custom.expressions import AXIAL, DISTANCE, FIXED, NEARNESS, ONE, ZERO, Node
from swarm_gym.scenario.custom.formula import Formula


def vector(label: str) -> tuple[Node, ...]:
    return tuple(e.symbol(f"{label}{axis}", AXIAL) for axis in range(3))


def parameter(index: int) -> Node:
    return e.symbol(f"theta{index}", FIXED)


# d and dv; for an attacker alone, x and v.
OFFSET = vector("d")
SLIP = vector("dv")
SQUARE = e.symbol("r²", e.SCALAR)  # Only range tests read this, so it has no derivative.
RAMP = e.symbol("ramp", FIXED)
_PER_RAMP = Node("inv", (RAMP,))  # It is not risky, since only a ramp that is not zero uses it.

_PLAIN: dict[str, Callable[..., Node]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "sq": lambda a: a * a,
    "twice": lambda a: 2 * a,
    "hypot": lambda a, b: e.apply("sqrt", a * a + b * b),
    "inv": e.inverse,
    "pow": e.power,
}


class Force(NamedTuple):
    """A formula's outputs, and those for the other agent of the pair."""

    components: tuple[Node, ...]
    mirrored: tuple[Node, ...]
    cutoffs: tuple[Node, ...]  # The range tests compare r with these.
    jumps: tuple[Node, ...]  # These decide every other jump.

    @property
    def jumps_elsewhere(self) -> bool:
        """Whether the motion can meet a jump that is not a range test."""
        return any(node.level > FIXED for node in self.jumps)


@lru_cache(maxsize=256)
def force_of(formula: Formula, parameters: tuple[str, ...], ramped: bool) -> Force:
    gate = _ramped_gate if ramped else _sharp_gate
    this, other = _Reading(parameters, gate), _Reading(parameters, gate, -1)
    components, mirrored = this.outputs(formula), other.outputs(formula)
    return Force(components, mirrored, tuple(this.cutoffs), tuple(this.jumps))


def reach_of(formula: Formula, parameters: tuple[str, ...]) -> Node:
    """A distance past which the force is zero, or else infinity."""
    far = _Reading(parameters, lambda *_: ZERO)
    if far.outputs(formula) != (ZERO,) * 3:
        return e.number(math.inf)
    return reduce(lambda a, b: e.apply("fmax", a, b), far.cutoffs, ZERO) + 0.5 * RAMP


def parameters_in(nodes: Iterable[Node], parameters: Sequence[str]) -> list[str]:
    used = set(e.in_order(nodes))
    return [name for index, name in enumerate(parameters) if parameter(index) in used]


def motion_adjoint(seeds: Sequence[tuple[Node, Node]]) -> tuple[list[Node], list[Node]]:
    """The derivatives of Σ seed × component in d, through r too, and in dv."""
    *grads, distance_grad = e.pulled_back(seeds, [*OFFSET, *SLIP, DISTANCE])
    radial = distance_grad * NEARNESS
    return [grad + radial * axis for grad, axis in zip(grads[:3], OFFSET, strict=True)], grads[3:]


def inputs_at(offset: Any, slip: Any, softening: float, theta: Iterable[Any]) -> dict[Node, Any]:
    """The inputs' values, from the three components of d and of dv, in NumPy or CasADi."""
    square = offset[0] ** 2 + offset[1] ** 2 + offset[2] ** 2 + softening**2
    values = {parameter(index): value for index, value in enumerate(theta)}
    for axis in range(3):
        values |= {OFFSET[axis]: offset[axis], SLIP[axis]: slip[axis]}
    return values | {SQUARE: square, DISTANCE: square**0.5, NEARNESS: square**-0.5}


def _sharp_gate(comparison: str, cutoff: Node) -> Node:
    return e.apply(comparison, SQUARE, cutoff * e.apply("fabs", cutoff))


def _ramped_gate(_: str, cutoff: Node) -> Node:
    t = e.apply("fmin", e.apply("fmax", (cutoff - DISTANCE) * _PER_RAMP + 0.5, ZERO), ONE)
    return t * t * (3 - 2 * t)


class _Reading:
    """One pass over a formula. `gate` gives the weight that stands for r < cutoff."""

    def __init__(
        self, parameters: Sequence[str], gate: Callable[[str, Node], Node], direction: int = 1
    ) -> None:
        self.cutoffs: list[Node] = []
        self.jumps: list[Node] = []
        self._parameters = parameters
        self._gate = gate
        self._direction = direction
        self._tests = {ZERO, ONE}  # These values are 0 or 1, or on a ramp between them.

    def outputs(self, formula: Formula) -> tuple[Node, ...]:
        nodes: list[Node] = []
        for name, *rest in formula.steps:
            if name == "number":
                nodes.append(e.number(rest[0]))
            elif name == "theta":
                nodes.append(parameter(self._parameters.index(rest[0])))
            elif name == "r":
                nodes.append(DISTANCE)
            elif name in ("d", "x", "dv", "v"):
                axis = (OFFSET if name in ("d", "x") else SLIP)[rest[0]]
                nodes.append(axis if self._direction > 0 else -axis)
            else:
                nodes.append(self._operation(name, *(nodes[index] for index in rest)))
        return tuple(nodes[index] for index in formula.outputs)

    def _operation(self, name: str, *arguments: Node) -> Node:
        if name == "if_else_zero":
            weight = self._truth(arguments[0])
            return e.where(weight, arguments[1] * weight)
        if name == "sign":
            self.jumps += arguments
            return e.sign(*arguments)
        if name in ("lt", "le", "eq", "ne"):
            test = self._comparison(name, *arguments)
        elif name == "not":
            test = 1 - self._truth(*arguments)
        elif name in ("and", "or") or (name == "mul" and self._tests.issuperset(arguments)):
            a, b = map(self._truth, arguments)
            test = a + b - a * b if name == "or" else a * b
        else:
            return _PLAIN[name](*arguments) if name in _PLAIN else e.apply(name, *arguments)
        self._tests.add(test)
        return test

    def _comparison(self, name: str, a: Node, b: Node) -> Node:
        if name in ("lt", "le") and a is DISTANCE and b.level == FIXED:
            self.cutoffs.append(b)
            return self._gate(name, b)
        if name in ("lt", "le") and b is DISTANCE and a.level == FIXED:
            return 1 - self._comparison("le" if name == "lt" else "lt", b, a)
        self.jumps += [a, b]
        if name in ("lt", "le"):
            return e.apply(name, a, b)
        equal = e.apply("le", a, b) * e.apply("le", b, a)
        return equal if name == "eq" else 1 - equal

    def _truth(self, condition: Node) -> Node:
        return condition if condition in self._tests else self._comparison("ne", condition, ZERO)
